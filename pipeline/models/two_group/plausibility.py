"""Whether users' readings could have come from the two groups."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from pipeline.common.errors import InputWarning
from pipeline.models.lost_codes import is_code, remedy_for
from pipeline.numerics.checks import Floats

if TYPE_CHECKING:
    from pipeline.models.two_group.model import TwoGroups
    from pipeline.tables.readings import Readings

# In standard deviations from the nearer group. Real tails are heavier than a Gaussian's.
_IMPOSSIBLE, _UNLIKELY_FOR_MOST, _TOO_ALIKE = 10, 3, 0.05
_FEW = 4


def notice_yes_or_no(readings: "Readings") -> bool:
    """Warns if all the readings are 0 or 1, and returns whether they are."""
    kept = ~np.isnan(readings.value)
    values, units = readings.value[kept], readings.units[kept]
    found = bool(((values == 0) | (values == 1)).all() and units.sum() >= 2 * _FEW)
    if found:
        warnings.warn(
            "every reading is 0 or 1, and two Gaussian groups promise too few errors on those. "
            "Ask a threshold question instead: `kind: binary` with `above: 0.5`, say, or with a "
            "labelled pilot (in a study, model=threshold)",
            InputWarning,
            stacklevel=2,
        )
    return found


def check_plausible(model: "TwoGroups", readings: "Readings") -> None:
    """Refuses a lost reading's code and a stage on another scale, and warns of lesser doubts."""
    if notice_yes_or_no(readings):
        return
    _, mu0, mu1, var0, var1 = model.columns[:, 0 if model.homogeneous else readings.index]
    value, noise = readings.value, model.noise_var / readings.units
    distance: Floats = np.minimum(
        np.abs(value - mu0) / np.sqrt(var0 + noise), np.abs(value - mu1) / np.sqrt(var1 + noise)
    )

    def fault(position: int) -> str:
        return (
            f"neither group could have given the value {value[position]:.10g}, which is "
            f"{distance[position]:,.0f} standard deviations from the nearer"
        )

    impossible = np.flatnonzero(distance > _IMPOSSIBLE)
    for code in filter(is_code, np.unique(value[impossible])[[0, -1]] if impossible.size else ()):
        position = int(impossible[(value[impossible] == code).argmax()])
        raise readings.error(position, f"{fault(position)}. {remedy_for(code)}.")
    rescale = "If they are not on the prior's scale, convert them, or fit the prior to them."
    for stage in np.flatnonzero(np.bincount(readings.stage)):
        rows = np.flatnonzero((readings.stage == stage) & ~np.isnan(value))
        if rows.size < _FEW:
            continue
        far = distance[rows] > _IMPOSSIBLE
        if far.mean() > 0.5:
            position = int(rows[far.argmax()])
            raise readings.error(position, f"{fault(position)}, like most of its stage. {rescale}")
        if (distance[rows] > _UNLIKELY_FOR_MOST).mean() > 0.5:
            message = "most readings of this stage are far from both groups."
            readings.refuse_unless_accepted("scale", rows[0], f"{message} {rescale}")
        elif rows.size >= 5 * _FEW and 0 < value[rows].var() < _TOO_ALIKE**2 * noise[rows].mean():
            message = "the readings of this stage vary far less than noise_var says."
            readings.refuse_unless_accepted("scale", rows[0], f"{message} {rescale}")
    if impossible.size:
        position, more = int(impossible[0]), impossible.size - 1
        readings.warn(
            position,
            f"{fault(position)}{f' (and {more:,} more like it)' * bool(more)}, so that item's "
            f"probability means little. {remedy_for(value[position])}; if it is real, widen the "
            "prior.",
        )
