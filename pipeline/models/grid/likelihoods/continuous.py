"""`kind: continuous`: readings that may be any number, and whose noise differs between items."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from pipeline.common.errors import InputError
from pipeline.models.grid.axis import nearest
from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.likelihoods.averages import Averages
from pipeline.models.grid.likelihoods.batch_averages import NoisyBatches
from pipeline.models.grid.likelihoods.batch_sums import ConjugateBatches
from pipeline.models.grid.likelihoods.gaussian import Gaussian
from pipeline.models.grid.likelihoods.interface import (
    BatchLikelihood,
    Evidence,
    Family,
    Likelihood,
    Sharing,
)
from pipeline.models.grid.likelihoods.items import GaussianItems, RecordedItems
from pipeline.models.grid.likelihoods.noise import CERTAIN, fit_noise
from pipeline.models.grid.likelihoods.quasi_binomial import QuasiBinomial
from pipeline.models.grid.likelihoods.transforms import Identity
from pipeline.models.grid.likelihoods.variance_fit import (
    Ends,
    ends_of,
    fit_variance_function,
)
from pipeline.models.grid.likelihoods.variance_function import Constant
from pipeline.models.grid.planners.whole_units import scattered
from pipeline.models.grid.readings import PlainRows, ReadingRows, Totals
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.links import Support, shifted
from pipeline.numerics.streams import Key

_CLASS_RATIO = 2.5  # Between the variances of neighbouring classes.
_MOST_CLASS_STEPS = 5


@dataclass(frozen=True)
class Continuous:
    """The noise is learnt from replicates. `noise_var` serves until there are some."""

    noise_var: float | None
    boundaries: tuple[float, ...]
    ends: Ends | None = None  # If they are known beforehand.

    @classmethod
    def for_readings(
        cls, kind: Kind, tables: Sequence[ReadingRows], boundaries: tuple[float, ...]
    ) -> Self:
        return cls(kind.noise_var, boundaries)

    @classmethod
    def for_replay(cls, kind: Kind, rows: PlainRows, boundaries: tuple[float, ...]) -> "KnownNoise":
        totals = Totals.of(rows)
        variances = totals.squares / totals.spent
        if not variances.any():
            raise InputError(
                "no item has two different readings, so a replay has no noise to draw from; give "
                "replicates, or an `sd` column"
            )
        least = 1e-4 * variances.mean()
        return KnownNoise(np.maximum(variances, least), cls(kind.noise_var, boundaries))

    @classmethod
    def for_simulation(
        cls,
        kind: Kind,
        n: int,
        boundaries: tuple[float, ...],
        frequencies: tuple[float, ...] | None,
        noise_spread: float | None,
    ) -> "KnownNoise":
        assert kind.noise_var is not None
        ranks = np.argsort(np.argsort(scattered(np.arange(n))))
        variances = kind.noise_var * np.exp(2 * (noise_spread or 0) * ndtri((ranks + 0.5) / n))
        return KnownNoise(variances, cls(kind.noise_var, boundaries))

    def evidence(self, totals: Totals) -> Evidence:
        batches = BatchTotals.whole(totals)
        return self.batched(batches).evidence(Sharing.none(batches))

    def batched(self, batches: BatchTotals, shifts: Floats | None = None) -> BatchLikelihood:
        ends = self.ends or ends_of(batches, self.boundaries)
        if all(ends.piled) and (family := QuasiBinomial.fitted(batches, ends.support)):
            return ConjugateBatches(family, batches)
        function = fit_variance_function(replicates_of(batches, None, ends.support), ends)
        replicates = replicates_of(batches, shifts, function.support)
        if shifts is not None:
            function = fit_variance_function(replicates, ends._replace(support=function.support))
        size = float(np.abs([np.median(replicates.mean), *self.boundaries]).max()) or 1.0
        squares, freedom = function.standardised(replicates)
        # Where V is learnt, a given variance could be for any mean.
        guess, size = (self.noise_var, size) if function == Constant() else (None, 1.0)
        noise = fit_noise(squares, freedom, guess, size)
        if noise is None:
            raise InputError(
                "no item has two readings apart, nor an `sd` beside its mean, so their noise is "
                "unknown; give one of those, or `noise_var`, the variance of one reading"
            )
        within = function.standardised(batches.within)
        return NoisyBatches(function, noise, batches, *within, batches.shows_noise)

    def knows_noise(self, totals: Totals) -> bool:
        return self.noise_var is not None or bool(totals.freedom.any())

    def fixed(self, evidence: Evidence, n: int, mean: float) -> "KnownNoise":
        return KnownNoise(_typical(evidence, n, mean), self)


@dataclass(frozen=True, eq=False)
class KnownNoise:
    """Gaussian readings, with each item's `variances` told. `learning` is what is left without."""

    variances: Floats
    learning: Likelihood
    transform = Identity()

    def evidence(self, totals: Totals) -> Averages:
        ones = np.ones(totals.spent.size)
        parts = totals.mean[:, None], self.variances[:, None], ones[:, None]
        return Averages(
            Constant(), totals.spent, *parts, CERTAIN * ones, self.variances, np.inf * ones
        )

    def batched(self, batches: BatchTotals, shifts: Floats | None = None) -> None:
        return None

    def knows_noise(self, totals: Totals) -> bool:
        return True

    def fixed(self, evidence: Evidence, n: int, mean: float) -> "KnownNoise":
        return KnownNoise(_typical(evidence, n, mean), self.learning)

    def least_error(self, mean: float) -> float:
        return math.sqrt(self.variances.min())

    def items(self, means: Floats) -> GaussianItems:
        return GaussianItems(means, self.variances)

    def resampled(self, rows: PlainRows, key: Key) -> tuple[RecordedItems, Integers]:
        """Items keep their places, by which `optimal` knows their noise."""
        return RecordedItems(rows), np.arange(self.variances.size)

    def classes(
        self, totals: Totals, boundaries: tuple[float, ...]
    ) -> Iterator[tuple[Family, Integers, Floats]]:
        """Items of similar noise share a plan. Each is placed so as to be just as much in doubt."""
        own = self.evidence(totals)
        boundary, logs = nearest(boundaries, own.mean), np.log(own.variance)
        t = (own.mean - boundary) / own.errors
        scores = np.sign(t) * np.sqrt((own.freedom - 0.5) * np.log1p(t * t / own.freedom))
        steps = np.rint((logs - np.median(logs)) / math.log(_CLASS_RATIO))
        steps = np.clip(steps, -_MOST_CLASS_STEPS, _MOST_CLASS_STEPS)
        for step in np.unique(steps):
            items = np.flatnonzero(steps == step)
            variance = math.exp(logs[items].mean())
            errors = np.sqrt(variance / np.maximum(own.units[items], 1e-100))
            yield Gaussian(variance), items, boundary[items] + scores[items] * errors

    def blind(self) -> Likelihood:
        return self.learning


def replicates_of(batches: BatchTotals, shifts: Floats | None, support: Support) -> Totals:
    """The spread that shows one reading's noise: within batches, unless there is hardly any."""
    if batches.shows_noise:
        return batches.within
    if shifts is None:
        return batches.totals
    return replace(batches, mean=shifted(batches.mean, -shifts, support)).totals


def _typical(evidence: Evidence, n: int, mean: float) -> Floats:
    """`n` evenly spaced quantiles of the measured items' variances at this mean."""
    variances = evidence.noise(np.full(evidence.units.size, mean))
    seen = np.sort(variances[evidence.units > 0] if evidence.units.any() else variances)
    typical: Floats = seen[((np.arange(n) + 0.5) * seen.size / n).astype(int)]
    return typical
