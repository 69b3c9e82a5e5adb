"""Redrawing recorded readings a batch at a time, so that they share errors as they really did."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.models.interface import array_bytes
from pipeline.models.recording import Recording
from pipeline.models.state import Batches, Measured, State
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.streams import Key, generator
from pipeline.numerics.unit_sampler import UnitSampler


@dataclass(frozen=True, eq=False)
class RecordedBatches:
    """A stage draws one of an item's batches, and a further one whenever that is used up.

    Batches are drawn in proportion to their size. They and their readings are put back.
    """

    recording: Recording

    def read(self, units: Integers, random: np.random.Generator) -> Measured:
        item, batch, taken = self._batches_for(units, random)
        firsts, sizes, names = (each[batch] for each in self._batches)
        drawn = np.repeat(np.arange(batch.size), taken)
        places = firsts[drawn] + random.integers(sizes[drawn])
        entries = np.searchsorted(self._ends, places, side="right")
        # An entry that summarises several readings stands for a Gaussian with their spread.
        values = random.normal(self.recording.values[entries], self._spreads[entries])
        batches = Batches(item, names, taken * 1.0, *_summed(drawn, values, taken))
        return Measured(*_summed(item[drawn], values, units), batches)

    def unit_sampler(self, key: Key) -> UnitSampler:
        """A policy that looks after every unit has a new batch for each."""
        own = self.recording
        return UnitSampler.with_replacement(
            key, own.lengths, own.values, self._sizes.astype(np.float64), self._spreads
        )

    def _batches_for(self, units: Integers, random: np.random.Generator) -> Integers:
        """By drawn batch, in the items' order: its item, its number, and the units to read."""
        firsts, sizes, _ = self._batches
        counts, left, found = self.recording.counts, units.copy(), [np.empty((3, 0), np.int64)]
        starts = np.cumsum(counts) - counts
        while (items := np.flatnonzero(left)).size:
            places = starts[items] + random.integers(counts[items])
            batches = np.searchsorted(firsts, places, side="right") - 1
            found.append(np.array([items, batches, np.minimum(left[items], sizes[batches])]))
            left[items] -= found[-1][2]
        columns = np.hstack(found)
        return columns[:, np.argsort(columns[0], kind="stable")]

    @cached_property
    def _batches(self) -> tuple[Integers, Integers, Integers]:
        """Each one's first reading among all the readings, its size, and its name."""
        assert self.recording.batches is not None
        new = np.diff(self.recording.batches, prepend=0) != 0
        new[self.recording.starts] = True
        firsts = (self._ends - self._sizes)[new]
        return firsts, np.diff(firsts, append=self._ends[-1]), self.recording.batches[new]

    @cached_property
    def _sizes(self) -> Integers:
        own = self.recording
        return np.ones(own.values.size, np.int64) if own.units is None else own.units

    @cached_property
    def _ends(self) -> Integers:
        return np.cumsum(self._sizes)

    @cached_property
    def _spreads(self) -> Floats:
        squares = self.recording.squares
        return np.sqrt((0.0 if squares is None else squares) / self._sizes)


class BatchDraw:
    """A `Draw` of a labelled recording's items."""

    def __init__(self, key: Key, recording: Recording) -> None:
        self.key, self.truth, self._items = key, recording.labels, RecordedBatches(recording)

    @property
    def nbytes(self) -> int:
        return array_bytes(self._items, self._items.recording)

    def read(self, state: State, units: Floats) -> Measured:
        random = generator((*self.key, state.stages_used))
        return self._items.read(np.rint(units).astype(np.int64), random)

    def unit_sampler(self) -> UnitSampler:
        return self._items.unit_sampler(self.key)


def _summed(index: Integers, values: Floats, units: Integers) -> tuple[Floats, Floats, Floats]:
    means = np.bincount(index, values, units.size) / np.where(units > 0, units, np.nan)
    squares = np.bincount(index, (values - means[index]) ** 2, units.size).astype(np.float64)
    return means, squares, np.maximum(units - 1.0, 0)
