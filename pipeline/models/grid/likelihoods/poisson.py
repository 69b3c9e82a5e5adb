"""The Poisson family, as the lattice and the posterior need it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from pipeline.models.grid.likelihoods.nodes import REACH, shared_out, whole_nodes
from pipeline.models.grid.likelihoods.transforms import SquareRoot
from pipeline.numerics.checks import Floats


@dataclass(frozen=True)
class Poisson:
    transform = SquareRoot()
    support = (0.0, math.inf)

    def variances(self, means: Floats) -> Floats:
        return means

    def variance_at(self, mean: float) -> float:
        return mean

    def errors(self, units: Floats, means: Floats) -> Floats:
        return 0.5 / np.sqrt(units)

    def log_likelihood(self, units: Floats, sums: Floats, means: Floats) -> Floats:
        return sums[:, None] * np.log(np.maximum(means, 1e-13)) - units[:, None] * means

    def own_share(self, ratio: float) -> float:
        return 1.0

    def log_normaliser(self, weights: Floats, sums: Floats) -> Floats:
        logs: Floats = gammaln(np.maximum(sums, 1e-13 * weights)) - sums * np.log(weights)
        return logs

    def band(self, units: int, boundary: float) -> tuple[float, float]:
        centre = units * boundary
        low, high = centre - REACH * math.sqrt(centre), (math.sqrt(centre) + REACH / 2) ** 2
        return max(math.floor(low), 0), math.ceil(high)

    def nodes(self, low: float, high: float, anchor: float, stride: float) -> tuple[Floats, float]:
        return whole_nodes(low, high, anchor, stride)

    def chances(self, units: int, mean: float, gains: Floats, stride: float) -> Floats:
        reach = 8 * (math.sqrt(units * mean) + 2) + 2 * stride
        size = 2 ** math.ceil(math.log2(2 * reach))
        spectrum = np.exp(units * mean * np.expm1(-2j * math.pi * np.fft.rfftfreq(size)))
        chances = shared_out(spectrum, stride)[np.rint(gains).astype(np.int64) % size]
        return np.where(np.abs(gains - units * mean) < reach, chances, 0)
