"""Signs that users' readings are not what the question takes them for. Each could be innocent."""

from typing import TYPE_CHECKING

import numpy as np

from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.likelihoods.frequencies import FEWEST_PAIRS
from pipeline.models.grid.question import Question
from pipeline.models.grid.readings import Totals
from pipeline.models.lost_codes import notice_codes
from pipeline.numerics.checks import Floats

if TYPE_CHECKING:
    from pipeline.tables.readings import Readings

_ENOUGH = 20  # Readings whose range says where further ones should fall.


def notice_doubts(
    kind: Kind, question: Question, readings: "Readings", pilot: "Readings | None" = None
) -> None:
    """`pilot` is only compared with."""
    rows = np.flatnonzero(~np.isnan(readings.value))
    if not rows.size:
        return
    if kind.scale is None:
        notice_codes(readings, question.boundaries)
    if kind.whole:
        if kind.scale is not None and kind.scale[1] - kind.scale[0] > 1 and pilot is None:
            _notice_unknown_spread(readings)
        return
    values = readings.value[rows]
    if _mostly_far(np.array(question.boundaries), values):
        readings.warn(
            rows[0],
            f"the readings run from {values.min():.4g} to {values.max():.4g}, nowhere near the "
            f"question, {question}. Are both on one scale?",
        )
    else:
        _notice_another_scale(readings, np.empty(0) if pilot is None else pilot.value)


def _notice_unknown_spread(readings: "Readings") -> None:
    bare = np.isnan(readings.squares) & ~np.isnan(readings.value)
    is_most = 2 * readings.units[bare].sum() > readings.units.sum()
    if is_most and Totals.of(readings).freedom.sum() < FEWEST_PAIRS:
        readings.warn(
            int(bare.argmax()),
            "means alone do not show how far an item's ratings spread, so the expected errors "
            "are a guess. Give each row's `sd`, or the `counts` of each rating.",
        )


def _notice_another_scale(readings: "Readings", earlier: Floats) -> None:
    earlier = earlier[~np.isnan(earlier)]
    for stage in np.flatnonzero(np.bincount(readings.stage)):
        rows = np.flatnonzero((readings.stage == stage) & ~np.isnan(readings.value))
        if _mostly_far(readings.value[rows], earlier):
            readings.refuse_unless_accepted(
                "scale",
                rows[0],
                "most readings of this stage are far from the pilot's or earlier stages', which "
                f"run from {earlier.min():.4g} to {earlier.max():.4g}. Are they on another scale? "
                "Then convert them.",
            )
            return
        earlier = np.concatenate([earlier, readings.value[rows]])


def _mostly_far(values: Floats, known: Floats) -> bool:
    """Whether most are outside the range of `known`, by more than its width."""
    if known.size < _ENOUGH or not values.size or not (width := np.ptp(known)):
        return False
    return bool(np.mean((values < known.min() - width) | (values > known.max() + width)) > 0.5)
