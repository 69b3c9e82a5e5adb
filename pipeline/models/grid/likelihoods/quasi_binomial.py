"""Continuous readings that spread between two ends, as scores with partial credit do.

Their batches are often wholly at an end, which a density describes badly. So each reading counts
as 1/φ Bernoulli trials, which gives it the right variance at every mean.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.likelihoods.tilted import BERNOULLI
from pipeline.models.grid.likelihoods.transforms import Arcsine
from pipeline.numerics.checks import Floats
from pipeline.numerics.links import Support

_LEAST_DISPERSION = 0.15  # Below this, most readings are off the ends.


@dataclass(frozen=True)
class QuasiBinomial:
    """A `ConjugateFamily`. The `dispersion` φ is 1 if every reading is at an end."""

    low: float
    width: float
    dispersion: float

    @classmethod
    def fitted(cls, batches: BatchTotals, support: Support) -> Self | None:
        """By the method of moments, or None if the readings are not of this sort."""
        (low, high), within = (
            support,
            (batches.units, batches.mean, batches.squares, batches.freedom),
        )
        units, mean, squares, freedom = within if batches.shows_noise else batches.totals
        # These have expectations in proportion to φ and to 1 − φ.
        seen = float((squares * units / np.maximum(freedom, 1)).sum())
        unseen = float((units * (mean - low) * (high - mean) - squares)[freedom > 0].sum())
        dispersion = seen / (seen + max(unseen, 0)) if seen else 0.0
        return cls(low, high - low, dispersion) if dispersion > _LEAST_DISPERSION else None

    @property
    def transform(self) -> Arcsine:
        return Arcsine(self.low, self.width)

    @property
    def support(self) -> Support:
        return self.low, self.low + self.width

    def variances(self, means: Floats) -> Floats:
        return self.dispersion * np.maximum(self.transform.stretch(means), 0) / 4

    def errors(self, units: Floats, means: Floats) -> Floats:
        return np.sqrt(self.dispersion / units) / 2

    def log_likelihood(self, units: Floats, sums: Floats, means: Floats) -> Floats:
        return BERNOULLI.log_likelihood(*self._trials(units, sums), (means - self.low) / self.width)

    def log_normaliser(self, weights: Floats, sums: Floats) -> Floats:
        return BERNOULLI.log_normaliser(*self._trials(weights, sums))

    def own_share(self, ratio: float) -> float:
        return 1 / (1 + ratio * self.dispersion)

    def _trials(self, units: Floats, sums: Floats) -> tuple[Floats, Floats]:
        """And their successes."""
        return units / self.dispersion, (sums - units * self.low) / self.width / self.dispersion
