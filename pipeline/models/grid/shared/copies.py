"""Batches whose readings are copies of one, as from a cache or a fixed seed."""

from dataclasses import replace

import numpy as np

from pipeline.models.grid.batches import BatchTotals
from pipeline.numerics.checks import Flags

_FEWEST_ITEMS = 3


def constant(batches: BatchTotals) -> Flags:
    """Which batches have several readings, all the same."""
    return (batches.freedom > 0) & (batches.squares <= batches.units * (1e-12 * batches.mean) ** 2)


def are_copies(batches: BatchTotals) -> bool:
    """Whether most items that have read differently did so only from one batch to another."""
    same, totals = constant(batches), batches.totals
    varied = totals.squares > totals.spent * (1e-12 * totals.mean) ** 2
    several = batches.summed(batches.freedom > 0)
    # With fewer readings than this, independent ones would often fall so by chance.
    telling = varied & (several > 0) & (batches.counts > 1) & (totals.spent >= batches.counts + 2)
    # A mean without its spread may hide readings that differ.
    telling &= batches.summed(batches.units > 1) == several
    only_between = np.count_nonzero(telling & (batches.summed(same) == several))
    return bool(
        only_between >= min(_FEWEST_ITEMS, batches.n) and only_between > 0.7 * telling.sum()
    )


def might_be_copies(batches: BatchTotals) -> bool:
    """Whether no batch varies, and no item has yet had the second one that would show why."""
    return bool(batches.counts.max(initial=0) == 1 and constant(batches).all())


def without_copies(batches: BatchTotals) -> BatchTotals:
    """With each constant batch counted as one reading."""
    same = constant(batches)
    units, freedom = np.where(same, 1.0, batches.units), np.where(same, 0.0, batches.freedom)
    return replace(batches, units=units, freedom=freedom)
