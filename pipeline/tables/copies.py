"""Finding readings that two sources share, which would count twice.

Yes/no readings and ratings agree by nature, so rows are copies only where chance cannot explain
how many of them agree. Comparing readings, not bytes, finds a copy that was sorted or converted.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.tables.cells import Flags, Floats, Integers

_LEAST_SURPRISE = 7  # −ln of the chance of so many agreements
_LEAST_UNUSUAL = 20  # readings other than the commonest, before a whole run of them is a copy


class Log(NamedTuple):
    """One source's entries that were not lost. Codes mean the same in every log."""

    item: Integers
    stage: Integers
    value: Floats
    units: Floats
    reading: Integers  # a code for the value and its units, in the order of the values
    row: Integers  # a code for the item and the reading


def repeated_stage(earlier: Log, later: Log) -> int | None:
    """The first stage that has just the same readings in both."""
    for stage in np.intersect1d(earlier.stage, later.stage).tolist():
        old, new = earlier.row[earlier.stage == stage], later.row[now := later.stage == stage]
        yes, no = (np.count_nonzero(later.value[now] == value) for value in (1, 0))
        may_be_chance = yes + no == new.size and min(yes, no) < _LEAST_UNUSUAL
        if old.size == new.size and not may_be_chance and (np.sort(old) == np.sort(new)).all():
            return int(stage)
    return None


def copied(earlier: Log, later: Log, by_stage: bool) -> Flags:
    """The later log's readings that seem to be copies of the earlier one's."""
    stages = max(earlier.stage.max(), later.stage.max()) + 1
    old, new = (log.row * stages + log.stage * by_stage for log in (earlier, later))
    shorter = min(earlier, later, key=lambda log: log.row.size)
    size = shorter.row.size
    # However coarse the readings are, a log that grew begins with its own earlier export.
    if (old[:size] == new[:size]).all() and size - _counts(shorter.reading).max() >= _LEAST_UNUSUAL:
        return np.arange(new.size) < size

    shared = np.isin(new, old)
    count, nothing = int(shared.sum()), np.zeros(new.size, dtype=bool)
    if count < 0.2 * size:
        return nothing
    # How often two readings of one log are equal: any two, or two of an item.
    equal = _pairs(_counts(earlier.reading)) + _pairs(_counts(later.reading))
    in_items = _pairs(_counts(earlier.item)) + _pairs(_counts(later.item))
    equal_in_items = _pairs(_counts(earlier.row)) + _pairs(_counts(later.row))
    pairs = _pairs(np.array([old.size, new.size]))
    chance = max((equal + 1) / (pairs + 1), equal_in_items / max(in_items, 1))
    rivals = np.bincount(earlier.item, minlength=later.item.max() + 1)[later.item]
    expected = float((1 - (1 - min(chance, 1)) ** rivals).sum())
    if chance > 0.1 or count <= 2 * expected:
        return nothing
    # Without replicates to show how often an item repeats itself, nearly all must agree.
    replicates = sum(_pairs(_counts(log.item[log.units == 1])) for log in (earlier, later))
    if replicates < size / 2 and count < 0.9 * min(size, int(np.count_nonzero(rivals))):
        return nothing
    # Agreement by chance comes with many readings that are one step from an earlier one.
    levels = max(earlier.reading.max(), later.reading.max()) + 2
    before, now = (log.item * levels + log.reading for log in (earlier, later))
    near_misses = np.isin(now[~shared], np.concatenate([before - 1, before + 1])).sum()
    surprise = count * math.log(count / expected) - count + expected  # Chernoff's bound
    return shared if surprise > _LEAST_SURPRISE and 3 * near_misses <= count else nothing


def _counts(codes: Integers) -> Integers:
    return np.unique(codes, return_counts=True)[1].astype(np.int64)


def _pairs(counts: Integers) -> float:
    return float(counts @ (counts - 1.0)) / 2
