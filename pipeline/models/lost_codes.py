"""Noticing numbers such as −999, which stand for a lost reading and would pass for a real one."""

import re
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pipeline.tables.readings import Readings

_FAR = 20  # Times the range of the middle 80% of the other readings.


def is_code(value: float) -> bool:
    return bool(re.fullmatch(r"-?9{2,}(\.9+)?|-?8{3,}|-32768|32767|65535", f"{value:.10g}"))


def remedy_for(value: float) -> str:
    return f"If it marks a lost reading, say so with `missing: [{value:.10g}]`"


def notice_codes(readings: "Readings") -> None:
    """For where no prior says what is possible, and only the other readings do."""
    if "extreme_values" in readings.keys.accept:
        return
    values = readings.value[~np.isnan(readings.value)]
    for value in filter(is_code, {values.min(initial=np.inf), values.max(initial=-np.inf)}):
        if (others := values[values != value]).size:
            low, high = np.quantile(others, [0.1, 0.9])
            if max(low - value, value - high) > _FAR * (high - low):
                keys, position = readings.keys, int((readings.value == value).argmax())
                choices = {"a lost reading": keys.line("missing", [f"{value:.10g}"])}
                choices["a real reading"] = keys.line("accept", ["extreme_values"])
                message = f"the value {value:.10g} is far from all others. Say what it is:"
                raise readings.error(position, message, choices)
