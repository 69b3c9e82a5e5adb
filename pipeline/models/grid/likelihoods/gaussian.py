"""The Gaussian family, as the lattice needs it."""

import math
from dataclasses import dataclass

import numpy as np

from pipeline.models.grid.likelihoods.nodes import REACH, real_nodes
from pipeline.numerics.checks import Floats


@dataclass(frozen=True)
class Gaussian:
    variance: float

    def variance_at(self, mean: float) -> float:
        return self.variance

    def log_likelihood(self, units: Floats, sums: Floats, means: Floats) -> Floats:
        gaps = sums[:, None] - units[:, None] * means
        return gaps * gaps * (-0.5 / self.variance / np.maximum(units, 1))[:, None]

    def band(self, units: int, boundary: float) -> tuple[float, float]:
        reach = REACH * math.sqrt(units * self.variance)
        return units * boundary - reach, units * boundary + reach

    def nodes(self, low: float, high: float, anchor: float, stride: float) -> tuple[Floats, float]:
        return real_nodes(low, high, anchor, stride)

    def chances(self, units: int, mean: float, gains: Floats, stride: float) -> Floats:
        variance = units * self.variance
        density = np.exp(-0.5 * (gains - units * mean) ** 2 / variance)
        return density * (stride / math.sqrt(2 * math.pi * variance))
