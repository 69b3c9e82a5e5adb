"""Sources that hold the same readings, which would count twice.

Yes/no readings and ratings agree by nature, so rows are copies only where chance cannot explain
how many of them agree.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError
from pipeline.tables.cells import Flags, Floats, Integers, first
from pipeline.tables.sources import Source
from pipeline.tables.table import Place

_LEAST_SURPRISE = 7  # −ln of the chance of so many agreements
_LEAST_UNUSUAL = 20  # readings other than the commonest, before a whole run of them is a copy


class Part(NamedTuple):
    """One source's entries."""

    place: Place  # with a row for each
    item: Integers
    stage: Integers
    value: Floats
    units: Floats
    has_stages: bool  # or else they follow from the order of the files

    def without_lost(self) -> "Part":
        kept = ~np.isnan(self.value)
        place = replace(self.place, rows=self.place.rows[kept])
        item, stage, value = self.item[kept], self.stage[kept], self.value[kept]
        return Part(place, item, stage, value, self.units[kept], self.has_stages)


def refuse_repeated_paths(sources: Sequence[Source]) -> None:
    seen = set()
    for source in sources:
        if isinstance(source, str | os.PathLike):
            path = os.path.realpath(Path(source).expanduser())
            if path in seen:
                raise InputError(
                    f"{os.fspath(source)}: the same file is given twice. Give it once."
                )
            seen.add(path)


def notice_copies(parts: Sequence[Part]) -> None:
    """Comparing readings, not bytes, also catches a copy that was sorted, converted or extended."""
    if len(parts) < 2:
        return
    hashed = [_Hashed(part) for part in map(Part.without_lost, parts) if len(part.place)]
    noticed = set()
    for earlier, later in combinations(hashed, 2):
        by_stage = earlier.part.has_stages and later.part.has_stages
        if by_stage:
            if not earlier.stages & later.stages:
                continue
            _refuse_repeated_stages(earlier, later)
        if id(later) not in noticed and (shared := _copied(earlier, later, by_stage)).any():
            noticed.add(id(later))
            later.part.place.warn(
                first(shared),
                f"{shared.sum():,} of these {shared.size:,} readings are also in "
                f"{earlier.part.place.name}, and count twice. Was one log exported twice? Then "
                "give only the later export.",
            )


def _hash(*columns: np.ndarray) -> Integers:
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return pd.util.hash_pandas_object(frame, index=False).to_numpy().view(np.int64)


class _Hashed:
    def __init__(self, part: Part) -> None:
        self.part = part
        self.stages = set(np.unique(part.stage).tolist())
        self.reading = _hash(part.value, part.units)
        self.row = _hash(part.item, self.reading)
        self.sorted_rows = np.sort(self.row)
        counts = np.unique(self.reading, return_counts=True)[1]
        self.unusual = self.reading.size - int(counts.max())
        # Pairs of readings: those that are equal, and all.
        self.pairs = _pairs(counts), _pairs(np.array([self.reading.size]))
        equal_in_items = _pairs(np.unique(self.row, return_counts=True)[1])
        self.pairs_in_items = equal_in_items, _pairs(np.bincount(part.item))


def _pairs(counts: np.ndarray) -> float:
    return float(counts @ (counts - 1.0)) / 2


def _refuse_repeated_stages(earlier: _Hashed, later: _Hashed) -> None:
    for stage in sorted(earlier.stages & later.stages):
        before, now = earlier.part.stage == stage, later.part.stage == stage
        if before.sum() != now.sum():
            continue
        values = later.part.value[now]
        yes, no = np.count_nonzero(values == 1), np.count_nonzero(values == 0)
        may_be_chance = yes + no == values.size and min(yes, no) < _LEAST_UNUSUAL
        if not may_be_chance and (np.sort(earlier.row[before]) == np.sort(later.row[now])).all():
            raise later.part.place.error(
                first(now),
                f"stage {stage} has the same readings as in {earlier.part.place.name}, so they "
                "would count twice. Give them once, or in one file if both are real.",
            )


def _copied(earlier: _Hashed, later: _Hashed, by_stage: bool) -> Flags:
    """The later source's readings that seem to be copies of the earlier one's."""
    old, new = earlier.row, later.row
    if by_stage:
        old, new = _hash(old, earlier.part.stage), _hash(new, later.part.stage)
    shorter = min(earlier, later, key=lambda each: each.row.size)
    size = shorter.row.size
    # However coarse the readings are, a log that grew begins with its own earlier export.
    if shorter.unusual >= _LEAST_UNUSUAL and (old[:size] == new[:size]).all():
        return np.arange(new.size) < size

    nothing = np.zeros(new.size, dtype=bool)
    chance = _chance_of_agreeing(earlier, later)
    if chance > 0.1:
        return nothing
    # A sample rules out most pairs, of which many files make a great number.
    step = size // 1000 + 1
    if step * _are_in(earlier.sorted_rows, later.sorted_rows[::step]).sum() < 0.1 * size:
        return nothing
    shared = _are_in(np.sort(old), new)
    count = int(shared.sum())
    rivals = np.bincount(earlier.part.item, minlength=later.part.item.max() + 1)[later.part.item]
    expected = float((1 - (1 - chance) ** rivals).sum())
    if count <= 2 * expected or count < 0.2 * size:
        return nothing
    # Without replicates to show how often an item repeats itself, nearly all must agree.
    has_replicates = earlier.pairs_in_items[1] + later.pairs_in_items[1] >= size / 2
    if not has_replicates and count < 0.9 * min(size, int(np.count_nonzero(rivals))):
        return nothing
    if 3 * _near_misses(earlier.part, later.part, ~shared) > count:
        return nothing
    surprise = count * math.log(count / expected) - count + expected  # Chernoff's bound
    return shared if surprise > _LEAST_SURPRISE else nothing


def _are_in(ordered: Integers, hashes: Integers) -> Flags:
    nearest = ordered[np.searchsorted(ordered, hashes).clip(max=ordered.size - 1)]
    return np.asarray(nearest == hashes)


def _near_misses(earlier: Part, later: Part, among: Flags) -> int:
    """Later readings one step from an earlier one of their item. Agreement by chance has many."""
    levels = np.unique(np.concatenate([earlier.value, later.value]))
    old, new = (
        part.item * (levels.size + 1) + np.searchsorted(levels, part.value)
        for part in (earlier, later)
    )
    return int(np.isin(new[among], np.concatenate([old - 1, old + 1])).sum())


def _chance_of_agreeing(*sources: _Hashed) -> float:
    """How often two readings of one source are equal: any two, or two of an item."""
    equal, pairs = np.sum([each.pairs for each in sources], axis=0)
    equal_in_items, pairs_in_items = np.sum([each.pairs_in_items for each in sources], axis=0)
    return float(max((equal + 1) / (pairs + 1), equal_in_items / max(pairs_in_items, 1)))
