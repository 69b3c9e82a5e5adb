"""Noticing numbers such as −999, which stand for a lost reading and would pass for a real one."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pipeline.numerics.checks import Floats

if TYPE_CHECKING:
    from pipeline.tables.readings import Readings

_FAR = 20  # Times the range of the middle 80% of the other readings.
_WILD, _ABSURD = 30, 1e6  # Times as far from the median as the next value.
_MOST_CODES = 5  # An instrument may have one for each fault.


def is_code(value: float) -> bool:
    return bool(re.fullmatch(r"-?9{2,}(\.9+)?|-?8{3,}|-32768|32767|65535", f"{value:.10g}"))


def remedy_for(value: float) -> str:
    return f"If it marks a lost reading, say so with `missing: [{value:.10g}]`"


def notice_codes(readings: "Readings", usual: Sequence[float] = ()) -> None:
    """Refuses a code or a wild reading, where only the other readings say what is possible.

    `usual` are further values that would be no surprise, such as a threshold.
    """
    if "extreme_values" in readings.keys.accept:
        return
    values = readings.value[~np.isnan(readings.value)]
    if values.size and (value := _far_code(values) or _wild(readings, values, usual)):
        keys, position = readings.keys, int((readings.value == value).argmax())
        choices = {"a lost reading": keys.line("missing", [f"{value:.10g}"])}
        choices["a real reading"] = keys.line("accept", ["extreme_values"])
        message = f"the value {value:.10g} is far from all others. Say what it is:"
        raise readings.error(position, message, choices)


def _far_code(values: Floats) -> float | None:
    for value in filter(is_code, (values.min(), values.max())):
        if (others := values[values != value]).size:
            low, high = np.quantile(others, [0.1, 0.9])
            if max(low - value, value - high) > _FAR * (high - low):
                return float(value)
    return None


def _wild(readings: "Readings", values: Floats, usual: Sequence[float]) -> float | None:
    """One beyond a wide gap. An item whose readings are all far out needs a much wider one."""
    middle, distinct = np.quantile(values, 0.5, method="lower"), np.union1d(values, usual)
    order = np.argsort(-np.abs(distinct - middle), kind="stable")[: _MOST_CODES + 1]
    value, distances = float(distinct[order[0]]), np.abs(distinct[order] - middle)
    if (distances := distances[distances > 0]).size < 2 or value in usual:
        return None
    least = np.abs(np.subtract([0, *usual], middle)).max()  # Or rounding errors would make a gap.
    if (distances[:-1] > _ABSURD * np.maximum(distances[1:], least)).any():
        return value
    item = readings.index[(readings.value == value).argmax()]
    own = readings.value[(readings.index == item) & ~np.isnan(readings.value)]
    is_alone = distinct.size > _MOST_CODES and distances[0] > _WILD * distances[1]
    return value if is_alone and (own != value).any() else None
