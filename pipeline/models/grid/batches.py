"""Readings summed up by batch: those of one item that were taken together, and may err together."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pipeline.models.grid.readings import PlainRows, Totals
from pipeline.models.state import Batches, State
from pipeline.numerics.checks import Flags, Floats, Integers

NO_STAGE = NO_NAME = -1
_LEAST_WITHIN = 0.1  # Of all the degrees of freedom.


@dataclass(frozen=True, eq=False)
class BatchTotals:
    """A row a batch, in the order of the `n` items. The totals are as in `State`.

    Attributes:
        stage: from 0. A pilot's batches have `NO_STAGE`.
        name: a code for the batch's name, which other items may share, or `NO_NAME`.
    """

    n: int
    item: Integers
    stage: Integers
    name: Integers
    units: Floats
    mean: Floats
    squares: Floats
    freedom: Floats

    @classmethod
    def at(cls, state: State) -> "BatchTotals":
        """A stage is one batch for each item, unless it says otherwise."""
        parts = [cls.whole(Totals(*np.zeros((4, state.n))))]
        for stage, (units, shown) in enumerate(zip(state.units, state.measured, strict=True)):
            spread = (
                0 * units if each is None else each for each in (shown.squares, shown.freedom)
            )
            parts.append(
                cls.whole(Totals(units, shown.readings, *spread), stage)
                if shown.batches is None
                else cls.of(shown.batches, state.n, stage)
            )
        return _together(state.n, parts)

    @classmethod
    def of(cls, batches: Batches, n: int, stage: int = NO_STAGE) -> Self:
        return cls(n, batches.item, np.full(batches.item.size, stage), *batches[1:])

    @classmethod
    def whole(cls, totals: Totals, stage: int = NO_STAGE) -> Self:
        """One batch for each measured item."""
        item = np.flatnonzero(totals.spent > 0)
        batches = Batches(item, np.full(item.size, NO_NAME), *(each[item] for each in totals))
        return cls.of(batches, totals.spent.size, stage)

    def followed_by(self, others: "BatchTotals") -> "BatchTotals":
        return _together(self.n + others.n, [self, replace(others, item=others.item + self.n)])

    @cached_property
    def counts(self) -> Integers:
        """Of each item's batches."""
        return np.bincount(self.item, minlength=self.n)

    def rows_of(self, items: Integers) -> Integers:
        """Those of these items, one item's after another's."""
        counts = self.counts[items]
        gaps = self._starts[items] - (np.cumsum(counts) - counts)
        rows: Integers = np.repeat(gaps, counts) + np.arange(counts.sum())
        return rows

    def of_items(self, items: Integers) -> "BatchTotals":
        rows, numbers = self.rows_of(items), np.repeat(np.arange(items.size), self.counts[items])
        return BatchTotals(items.size, numbers, *(each[rows] for each in self._columns[1:]))

    @cached_property
    def firsts(self) -> Integers:
        """The row of each measured item's first batch."""
        return self._starts[self.counts > 0]

    def only(self, rows: Integers) -> "BatchTotals":
        return BatchTotals(self.n, *(each[rows] for each in self._columns))

    def summed(self, values: Floats | Flags) -> Floats:
        """From values by [batch, …] to sums by [item, …]."""
        sums, measured = np.zeros((self.n, *values.shape[1:])), self.counts > 0
        sums[measured] = np.add.reduceat(values, self.firsts, dtype=np.float64)
        return sums

    @cached_property
    def totals(self) -> Totals:
        """By item, as if there were no batches."""
        return self._pooled(self.item, self.n)

    @cached_property
    def within(self) -> Totals:
        """By item, with only the spread inside its batches."""
        spread = self.summed(self.squares), self.summed(self.freedom)
        return Totals(self.totals.spent, self.totals.mean, *spread)

    @property
    def shows_noise(self) -> bool:
        """Whether the batches have enough spread inside them to learn the noise from."""
        return bool(self.freedom.sum() > _LEAST_WITHIN * self.totals.freedom.sum())

    @cached_property
    def by_stage(self) -> "BatchTotals":
        """With each item's batches in one stage merged."""
        new = (np.diff(self.item, prepend=-1) != 0) | (np.diff(self.stage, prepend=-2) != 0)
        if new.all():
            return self
        totals = self._pooled(np.cumsum(new) - 1, int(new.sum()))
        nameless = np.full(totals.spent.size, NO_NAME)
        return BatchTotals(self.n, self.item[new], self.stage[new], nameless, *totals)

    def _pooled(self, codes: Integers, count: int) -> Totals:
        def total(values: Floats) -> Floats:
            return np.bincount(codes, values, count).astype(np.float64)

        units = total(self.units)
        mean = total(self.units * self.mean) / np.where(units > 0, units, 1)
        squares = total(self.squares + self.units * (self.mean - mean[codes]) ** 2)
        return Totals(units, mean, squares, total(self.freedom + 1) - (units > 0))

    @cached_property
    def _starts(self) -> Integers:
        return np.cumsum(self.counts) - self.counts

    @property
    def _columns(self) -> tuple[np.ndarray, ...]:
        return self.item, self.stage, self.name, self.units, self.mean, self.squares, self.freedom


def batch_numbers(rows: PlainRows, *labels: Integers) -> Integers:
    """For each row, a number from 0 for its item and labels together, in the items' order."""
    keys = rows.index
    for label in labels:
        keys = np.unique(keys * (label.max(initial=0) + 2) + label + 1, return_inverse=True)[1]
    return keys


def batches_of(rows: PlainRows, names: Integers, calls: Integers) -> Batches:
    """A batch for each item, name and call among one stage's rows, of which none was lost."""
    numbers = batch_numbers(rows, names, calls)
    totals = Totals.of(rows._replace(index=numbers))
    item, name = np.zeros((2, totals.spent.size), np.int64)
    item[numbers], name[numbers] = rows.index, names
    # Codes follow the order of the files' rows, and the order of a sum must not.
    order = np.lexsort((totals.squares, totals.mean, totals.spent, item))
    return Batches(item[order], name[order], *(column[order] for column in totals))


def _together(n: int, parts: list[BatchTotals]) -> BatchTotals:
    columns = [np.concatenate(each) for each in zip(*(p._columns for p in parts), strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return BatchTotals(n, *(column[order] for column in columns))
