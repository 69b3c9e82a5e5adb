"""`kind: rating`, and `kind: binary`, which is a rating from 0 to 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.likelihoods.batch_sums import ConjugateBatches
from pipeline.models.grid.likelihoods.frequencies import fit_family, tilted
from pipeline.models.grid.likelihoods.items import DiscreteItems, TiltedItems
from pipeline.models.grid.likelihoods.sums import OneFamily
from pipeline.models.grid.likelihoods.tilted import Tilted
from pipeline.models.grid.readings import PlainRows, ReadingRows, is_run
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.streams import Key, generator


@dataclass(frozen=True)
class Ratings(OneFamily):
    family: Tilted

    @classmethod
    def for_readings(
        cls, kind: Kind, tables: Sequence[ReadingRows], boundaries: tuple[float, ...]
    ) -> Self:
        low, high = map(int, kind.support)
        return cls(fit_family(low, high, tables))

    @classmethod
    def for_replay(cls, kind: Kind, rows: PlainRows, boundaries: tuple[float, ...]) -> Self:
        return cls.for_readings(kind, [rows], boundaries)

    @classmethod
    def for_simulation(
        cls,
        kind: Kind,
        n: int,
        boundaries: tuple[float, ...],
        frequencies: tuple[float, ...] | None,
        noise_spread: float | None,
    ) -> Self:
        low, high = map(int, kind.support)
        return cls(tilted(low, np.log(frequencies or [1.0] * (high - low + 1))))

    def batched(self, batches: BatchTotals, shifts: Floats | None = None) -> ConjugateBatches:
        return ConjugateBatches(self.family, batches)

    def items(self, means: Floats) -> TiltedItems:
        return TiltedItems.of(self.family, means)

    def resampled(self, rows: PlainRows, key: Key) -> tuple[DiscreteItems, Integers]:
        family, run, n = self.family, is_run(rows), int(rows.index.max()) + 1
        counts = np.zeros((n, family.width + 1))
        ratings = (rows.value[run] - family.low).astype(np.int64)
        np.add.at(counts, (rows.index[run], ratings), rows.units[run])
        summaries = family.probabilities(rows.value[~run]) * rows.units[~run, None]
        np.add.at(counts, rows.index[~run], summaries)
        # Policies break ties by position, so no item may keep a place that could favour it.
        order = generator(key).permutation(n)
        return DiscreteItems(family.low, (counts / counts.sum(axis=1, keepdims=True))[order]), order

    def blind(self) -> Self:
        """Every policy in a study is told the ratings' frequencies."""
        return self
