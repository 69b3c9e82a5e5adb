"""Recorded replicates, which models are fitted to and replays read from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from pipeline.numerics.checks import Flags, Floats, Integers

if TYPE_CHECKING:
    from pipeline.tables.readings import Readings


@dataclass(frozen=True, eq=False)
class Recording:
    """Labelled items and their entries, laid end to end. `lengths` counts each item's entries.

    An entry is one replicate, unless there are `units`. It is then the mean of that many, with
    `squares` of deviation among them, so that a tally is never expanded. `batches` has a code
    for each entry's batch, in which an item's entries are then sorted.
    """

    values: Floats
    lengths: Integers
    labels: Flags
    units: Integers | None = None
    squares: Floats | None = None
    batches: Integers | None = None

    @classmethod
    def of(
        cls,
        readings: "Readings",
        labels: Flags,
        noise_var: float | None = None,
        whole: bool = False,
    ) -> Self:
        """A summary without an sd gets `noise_var`, or else the variance of the other readings.

        With `whole`, readings are whole numbers, and a summary is taken as the two nearest.
        """
        if (split := readings.units != np.rint(readings.units)).any():
            fault = "units must be whole here, where they count replicates. Round them."
            raise readings.error(int(split.argmax()), fault)
        columns = np.arange(readings.index.size), readings.value, readings.units, readings.squares
        rows, values, units, squares = _as_runs(*columns[:3]) if whole else columns
        index = readings.index[rows]
        order, lengths, batches = np.argsort(index, kind="stable"), np.bincount(index), None
        if has_batches(readings):
            order = np.lexsort((readings.batch[rows], index))
            batches = readings.batch[rows][order]
        if (units == 1).all():
            return cls(values[order], lengths, labels, batches=batches)
        unknown, sizes = np.isnan(squares[order]), units[order].astype(np.int64)
        known = cls(values[order], lengths, labels, sizes, np.nan_to_num(squares[order]), batches)
        if not unknown.any():
            return known
        freedom = np.where(unknown, 1, sizes).sum() - lengths.size
        if noise_var is None and not freedom:
            raise readings.error(
                int(order[unknown.argmax()]),
                "each item has one mean, which says nothing of the noise. Add a column `sd`, or "
                "give the replicates.",
            )
        variance = noise_var or known.statistics()[2].sum() / freedom
        filled = np.where(unknown, variance * (sizes - 1), squares[order])
        return replace(known, squares=filled)

    @cached_property
    def starts(self) -> Integers:
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def counts(self) -> Integers:
        """Each item's replicates."""
        return self.lengths if self.units is None else np.add.reduceat(self.units, self.starts)

    @property
    def contents(self) -> tuple[np.ndarray, ...]:
        columns = self.values, self.lengths, self.labels, self.units, self.squares, self.batches
        return tuple(column for column in columns if column is not None)

    def subset(self, items: Integers) -> "Recording":
        lengths = self.lengths[items]
        shifts = self.starts[items] - (np.cumsum(lengths) - lengths)
        entries = np.repeat(shifts, lengths) + np.arange(lengths.sum())
        return Recording(
            self.values[entries],
            lengths,
            self.labels[items],
            None if self.units is None else self.units[entries],
            None if self.squares is None else self.squares[entries],
            None if self.batches is None else self.batches[entries],
        )

    def statistics(self) -> tuple[Integers, Floats, Floats]:
        """Each item's count, mean and sum of squared deviations."""
        units = 1 if self.units is None else self.units
        within = 0 if self.squares is None else self.squares
        means = np.add.reduceat(units * self.values, self.starts) / self.counts
        deviations = self.values - np.repeat(means, self.lengths)
        return self.counts, means, np.add.reduceat(units * deviations**2 + within, self.starts)


def has_batches(readings: "Readings") -> bool:
    """Whether some item has two named batches, and some batch has two readings of an item."""
    if readings.batch.max() < 0:
        return False
    pairs = np.unique(readings.index * (readings.batch.max() + 2) + readings.batch).size
    return bool(np.unique(readings.index).size < pairs < readings.units.sum())


def _as_runs(
    index: Integers, values: Floats, units: Floats
) -> tuple[Integers, Floats, Floats, Floats]:
    lower = np.floor(values)
    higher = np.rint((values - lower) * units)
    counts = np.column_stack([units - higher, higher]).ravel()
    runs = np.repeat(index, 2), np.column_stack([lower, lower + 1]).ravel(), counts, 0 * counts
    kept = counts > 0
    return runs[0][kept], runs[1][kept], runs[2][kept], runs[3][kept]
