"""Finding readings that two sources share, which would count twice.

Yes/no readings and ratings agree by nature, so rows are copies only where chance cannot explain
how many of them agree. Comparing readings, not bytes, finds a copy that was sorted or converted.
"""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from pipeline.tables.cells import Flags, first

_LEAST_SURPRISE = 7  # −ln of the chance of so many agreements
_LEAST_UNUSUAL = 20  # readings other than the commonest, before a whole run of them is a copy


def copies(entries: pd.DataFrame, has_stages: list[bool]) -> Iterator[tuple[int, int, str]]:
    """For each source that repeats an earlier one: its first such entry, the other, and the sign.

    `entries` has the columns source, item, stage, value and units.
    """
    entries = entries.dropna()
    entries = entries.assign(reading=entries.groupby(["value", "units"]).ngroup())  # in their order
    entries = entries.assign(row=entries.groupby(["item", "reading"], sort=False).ngroup())
    for old, new in combinations((log for _, log in entries.groupby("source")), 2):
        by_stage = all(has_stages[log["source"].iloc[0]] for log in (old, new))
        stages = sorted({*old["stage"].unique()} & {*new["stage"].unique()}) if by_stage else []
        for stage in stages:
            earlier, later = old[old["stage"] == stage], new[new["stage"] == stage]
            yes, no = (later["value"].eq(value).sum() for value in (1, 0))
            may_be_chance = yes + no == len(later) and min(yes, no) < _LEAST_UNUSUAL
            if not may_be_chance and np.array_equal(np.sort(earlier["row"]), np.sort(later["row"])):
                yield later.index[0], old.index[0], f"stage {stage} has the same readings as"
        if (len(stages) or not by_stage) and (shared := _copied(old, new, by_stage)).any():
            sign = f"{shared.sum():,} of these {shared.size:,} readings are also"
            yield new.index[first(shared)], old.index[0], sign


def _copied(earlier: pd.DataFrame, later: pd.DataFrame, by_stage: bool) -> Flags:
    """The later log's readings that seem to be copies of the earlier one's."""
    logs, size = (earlier, later), min(len(earlier), len(later))
    stages = max(log["stage"].max() for log in logs) + 1
    old, new = ((log["row"] * stages + log["stage"] * by_stage).to_numpy() for log in logs)
    # However coarse the readings are, a log that grew begins with its own earlier export.
    unusual = size - np.bincount(later["reading"].iloc[:size]).max()
    if (old[:size] == new[:size]).all() and unusual >= _LEAST_UNUSUAL:
        return np.arange(new.size) < size

    shared = np.isin(new, old)
    count, nothing = int(shared.sum()), np.zeros(new.size, dtype=bool)
    if count < 0.2 * size:
        return nothing
    # How often two readings of one log are equal: any two, or two of an item.
    of_any = (_pairs("reading", *logs) + 1) / (_pairs("source", *logs) + 1)
    chance = max(of_any, _pairs("row", *logs) / max(_pairs("item", *logs), 1))
    rivals = np.bincount(earlier["item"], minlength=later["item"].max() + 1)[later["item"]]
    expected = float((1 - (1 - min(chance, 1)) ** rivals).sum())
    if chance > 0.1 or count <= 2 * expected:
        return nothing
    # Without replicates to show how often an item repeats itself, nearly all must agree.
    replicates = _pairs("item", *(log[log["units"] == 1] for log in logs))
    if replicates < size / 2 and count < 0.9 * min(size, int(np.count_nonzero(rivals))):
        return nothing
    # Agreement by chance comes with many readings that are one step from an earlier one.
    levels = max(log["reading"].max() for log in logs) + 2
    before, now = ((log["item"] * levels + log["reading"]).to_numpy() for log in logs)
    near_misses = np.isin(now[~shared], np.concatenate([before - 1, before + 1])).sum()
    surprise = count * math.log(count / expected) - count + expected  # Chernoff's bound
    return shared if surprise > _LEAST_SURPRISE and 3 * near_misses <= count else nothing


def _pairs(column: str, *logs: pd.DataFrame) -> float:
    """How many pairs of entries within a log agree in the column."""
    counts = np.concatenate([np.bincount(log[column]) for log in logs])
    return float(counts @ (counts - 1.0)) / 2
