"""`kind: count`: whole numbers from 0, with no upper end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.likelihoods.batch_sums import ConjugateBatches
from pipeline.models.grid.likelihoods.continuous import Continuous, replicates_of
from pipeline.models.grid.likelihoods.interface import (
    BatchLikelihood,
    Evidence,
    KnownLikelihood,
    Likelihood,
)
from pipeline.models.grid.likelihoods.items import PoissonItems, RecordedItems
from pipeline.models.grid.likelihoods.poisson import Poisson
from pipeline.models.grid.likelihoods.sums import OneFamily
from pipeline.models.grid.likelihoods.variance_fit import Ends
from pipeline.models.grid.readings import PlainRows, ReadingRows, Totals
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.streams import Key

_ENDS = Ends((0.0, math.inf), (True, False))
_DISPERSED = Continuous(None, (), _ENDS)
# Learnt noise suits Poisson counts too, at a small cost, so a hint of more noise is enough.
_DISPERSION_SCORES = (-4.0, 2.0)


@dataclass(frozen=True)
class PoissonCounts(OneFamily):
    family: Poisson = field(default_factory=Poisson)

    def batched(self, batches: BatchTotals, shifts: Floats | None = None) -> ConjugateBatches:
        return ConjugateBatches(self.family, batches)

    def items(self, means: Floats) -> PoissonItems:
        return PoissonItems(means)

    def resampled(self, rows: PlainRows, key: Key) -> tuple[RecordedItems, Integers]:
        return RecordedItems(rows), np.arange(rows.index.max() + 1)

    def blind(self) -> "Counts":
        return Counts()


@dataclass(frozen=True)
class Counts:
    """Poisson, unless the items' replicates say otherwise. Then their noise is learnt."""

    def evidence(self, totals: Totals) -> Evidence:
        return _suiting(totals).evidence(totals)

    def batched(self, batches: BatchTotals, shifts: Floats | None = None) -> BatchLikelihood | None:
        return _suiting(replicates_of(batches, shifts, _ENDS.support)).batched(batches, shifts)

    def knows_noise(self, totals: Totals) -> bool:
        return True

    def fixed(self, evidence: Evidence, n: int, mean: float) -> KnownLikelihood:
        if evidence.transform == Poisson.transform:
            return PoissonCounts()
        return _DISPERSED.fixed(evidence, n, mean)

    @classmethod
    def for_readings(
        cls, kind: Kind, tables: Sequence[ReadingRows], boundaries: tuple[float, ...]
    ) -> Self:
        return cls()

    @staticmethod
    def for_replay(kind: Kind, rows: PlainRows, boundaries: tuple[float, ...]) -> PoissonCounts:
        return PoissonCounts()

    @staticmethod
    def for_simulation(
        kind: Kind,
        n: int,
        boundaries: tuple[float, ...],
        frequencies: tuple[float, ...] | None,
        noise_spread: float | None,
    ) -> PoissonCounts:
        return PoissonCounts()


def _suiting(totals: Totals) -> Likelihood:
    """By Pearson's statistic, whose moments for Poisson counts are known, given their total."""
    some = (totals.freedom > 0) & (totals.spent * totals.mean > 1.5)
    spent, mean, squares, freedom = (each[some] for each in totals)
    excess, variance = (squares / mean - freedom).sum(), 2 * freedom @ (1 - 1 / (spent * mean))
    low, high = np.array(_DISPERSION_SCORES) * math.sqrt(variance)
    return PoissonCounts() if low <= excess <= high else _DISPERSED
