"""Sharing units in given proportions, under caps and in whole numbers."""

import math

import numpy as np

from pipeline.numerics.checks import Floats

_A_FEW = 256


def whole_part(amount: float) -> float:
    """Round down, forgiving the rounding error of a product such as 0.29 × 100."""
    return float(math.floor(amount + 1e-9 * min(max(amount, 1), 1e6)))


def any_units(units: Floats) -> bool:
    """Mostly the first few tests settle it, which saves a pass over all of them."""
    return bool(units[0] > 0 or units[units[:_A_FEW].argmax()] > 0 or units[units.argmax()] > 0)


def spread(total: float, weights: Floats, room: Floats | None, whole: bool) -> Floats:
    """Share `total` in proportion to `weights`. What exceeds a test's `room` goes to the others.

    Less is spent only when every test with a weight is full.
    """
    if whole:
        total = whole_part(total)
    if total <= 0 or not weights.any():
        return np.zeros(weights.size)
    units: Floats = weights * (total / weights.sum())
    if room is not None and (units > room).any():
        units = _fill(total, weights, room)
    return _round(units, total) if whole else units


def _fill(total: float, weights: Floats, room: Floats) -> Floats:
    wanted = np.flatnonzero(weights)
    order = wanted[np.argsort(room[wanted] / weights[wanted], kind="stable")]
    full_before = np.concatenate(([0], np.cumsum(room[order])[:-1]))
    levels = (total - full_before) / np.cumsum(weights[order][::-1])[::-1]
    has_room = levels * weights[order] <= room[order]
    if not has_room.any():
        return np.where(weights > 0, room, 0.0)
    return np.minimum(float(levels[has_room.argmax()]) * weights, room)


def _round(units: Floats, total: float) -> Floats:
    """Largest remainders first; among equal ones, the earlier test."""
    rounded = np.floor(units + 1e-9)
    missing = int(min(total, round(units.sum())) - rounded.sum())
    if missing > 0:
        remainders = units - rounded
        least = np.sort(remainders)[-min(missing, units.size)]
        chosen = remainders > least
        chosen[np.flatnonzero(remainders == least)[: missing - np.count_nonzero(chosen)]] = True
        rounded += chosen
    return rounded
