"""The likelihood of any one family, for which each item's units and their sum say everything."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.likelihoods.interface import BatchLikelihood, Evidence, Family, Selection
from pipeline.models.grid.likelihoods.transforms import Transform
from pipeline.models.grid.readings import Totals
from pipeline.numerics.checks import Floats, Integers


class SumLikelihood(Protocol):
    """What a posterior needs of a family."""

    @property
    def transform(self) -> Transform: ...

    def variances(self, means: Floats) -> Floats:
        """Of one reading."""

    def errors(self, units: Floats, means: Floats) -> Floats:
        """The standard error in position of a mean of this many readings. It is never 0."""

    def log_likelihood(self, units: Floats, sums: Floats, means: Floats) -> Floats:
        """As in `Family`."""


class SumFamily(Family, SumLikelihood, Protocol):
    """One that serves the lattice too."""


@dataclass(frozen=True, eq=False)
class Sums:
    """The `Evidence` of a family's readings."""

    family: SumLikelihood
    units: Floats
    mean: Floats

    def __getitem__(self, rows: Selection) -> Self:
        return replace(self, units=self.units[rows], mean=self.mean[rows])

    @property
    def transform(self) -> Transform:
        return self.family.transform

    @cached_property
    def errors(self) -> Floats:
        return self.family.errors(np.maximum(self.units, 1e-12), self.mean)

    @property
    def saturations(self) -> Floats:
        return np.full(self.units.size, np.inf)

    def reach(self, scores: Floats) -> Floats:
        return self.errors[:, None] * scores

    def log_likelihood(self, means: Floats, edges: Floats | None = None) -> Floats:
        return self.family.log_likelihood(self.units, self.units * self.mean, means)

    def distinct(self) -> tuple[Self, Integers]:
        # Single precision lets equal sums meet, though their means were rounded differently.
        sums = self.units * self.mean
        keys = self.units + 1j * np.where(np.abs(sums) < 1e4, sums.astype(np.float32), sums)
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        return self[first], codes

    def noise(self, means: Floats) -> Floats:
        return self.family.variances(means)


@dataclass(frozen=True)
class OneFamily:
    """Most of a `KnownLikelihood`. A subclass adds `items` and `resampled`."""

    family: SumFamily

    @property
    def transform(self) -> Transform:
        return self.family.transform

    def evidence(self, totals: Totals) -> Sums:
        return Sums(self.family, totals.spent, totals.mean)

    def batched(self, batches: BatchTotals, shifts: Floats | None = None) -> BatchLikelihood | None:
        return None

    def knows_noise(self, totals: Totals) -> bool:
        return True

    def fixed(self, evidence: Evidence, n: int, mean: float) -> Self:
        return self

    def least_error(self, mean: float) -> float:
        return float(self.family.errors(np.ones(1), np.array([mean]))[0])

    def classes(
        self, totals: Totals, boundaries: tuple[float, ...]
    ) -> Iterator[tuple[Family, Integers, Floats]]:
        yield self.family, np.arange(totals.spent.size), totals.mean
