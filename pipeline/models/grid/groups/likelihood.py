"""A likelihood as a user writes it, and the built-in ones in the same form."""

from typing import Any, Protocol

import numpy as np
from scipy import stats

from pipeline.numerics.checks import Floats, Integers


class Likelihood(Protocol):
    """How a test's independent readings depend on its mean.

    The total of a test's readings must be sufficient for that mean, as it is for Poisson,
    binomial, negative binomial, gamma, inverse Gaussian and Gaussian readings.
    """

    def total(self, mean: Floats, units: Integers) -> Any:
        """The frozen SciPy distribution of the sum of `units` readings that each have this mean.

        The two arrays broadcast, as in `scipy.stats.gamma(units, scale=mean)`.
        """


class BuiltIn(Likelihood, Protocol):
    def draw(self, mean: Floats, units: Integers, random: np.random.Generator) -> Any:
        """What `total(mean, units).rvs` gives. Freezing a distribution takes longer than this."""


class Poisson(BuiltIn):
    def total(self, mean: Floats, units: Integers) -> Any:
        return stats.poisson(units * mean)

    def draw(self, mean: Floats, units: Integers, random: np.random.Generator) -> Any:
        return random.poisson(units * mean)


class Exponential(BuiltIn):
    def total(self, mean: Floats, units: Integers) -> Any:
        return stats.gamma(units, scale=mean)

    def draw(self, mean: Floats, units: Integers, random: np.random.Generator) -> Any:
        return random.standard_gamma(units) * mean


class Bernoulli(BuiltIn):
    def total(self, mean: Floats, units: Integers) -> Any:
        return stats.binom(units, mean)

    def draw(self, mean: Floats, units: Integers, random: np.random.Generator) -> Any:
        return random.binomial(units, mean)
