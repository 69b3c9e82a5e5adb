"""A likelihood's `total`, in the form that the posterior and the lattice need.

If the total s of u independent readings is sufficient for their mean m, their log-likelihood is
η(m)·s − u·A(m), plus a term without m. So the density of one reading at two points gives it for
every s and u, and SciPy, which is slow, need not be asked about each test.
"""

import math
import pkgutil
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from pipeline.common.usercode.shipping import Serialized
from pipeline.models.grid.groups.likelihood import BuiltIn, Likelihood
from pipeline.models.grid.likelihoods.nodes import REACH, real_nodes, shared_out, whole_nodes
from pipeline.models.grid.likelihoods.transforms import Identity
from pipeline.numerics.checks import Floats, Integers

_BINS_TO_A_STRIDE = 16
_FARTHEST = 200  # Standard deviations from the mean, beyond which a total is taken never to fall.
_NUDGE = 1e-13  # Towards the reference, for a mean such as 0 at which readings cannot vary.


class Reading(NamedTuple):
    """Of one reading: whether it is a whole number, its support, and two values that it takes."""

    is_whole: bool
    low: float
    high: float
    points: tuple[float, float]


@dataclass(frozen=True)
class ExponentialFamily:
    """A `SumFamily`. It is a small value, and what is computed from it is kept by the process.

    Attributes:
        source: the dotted name of a built-in likelihood, or a user's code.
        reference: any mean at which readings vary.
    """

    source: str | Serialized
    reference: float
    transform = Identity()

    def total(self, means: ArrayLike, units: ArrayLike) -> Any:
        """The frozen distribution of the sum of `units` readings."""
        # Copies, in case a user's code changes its arguments.
        return _loaded(self.source).total(np.array(means, np.float64), np.array(units, np.int64))

    def draw(self, means: Floats, units: Integers, random: np.random.Generator) -> Any:
        """A total for each test."""
        if isinstance(self.source, str):
            return cast(BuiltIn, _loaded(self.source)).draw(means, units, random)
        return self.total(means, units).rvs(random_state=random)

    @property
    def reading(self) -> Reading:
        return _reading(self)

    def variances(self, means: Floats) -> Floats:
        return np.asarray(self.total(means, 1).var(), np.float64)

    def variance_at(self, mean: float) -> float:
        return _variance_at(self, mean)

    def errors(self, units: Floats, means: Floats) -> Floats:
        return np.sqrt(self.variances(self._varying(means)) / units)

    def coefficients(self, means: Floats) -> Floats:
        """η and −A at each mean, each up to a constant."""
        return _coefficients(self, means.tobytes()).reshape(2, *means.shape)

    def log_likelihood(self, units: Floats, sums: Floats, means: Floats) -> Floats:
        (of_sum, of_units), reading = self.coefficients(means), self.reading
        # The lattice has nodes just outside the support, to interpolate up to its ends.
        if math.isfinite(reading.low):
            sums = np.maximum(sums, units * reading.low)
        if math.isfinite(reading.high):
            sums = np.minimum(sums, units * reading.high)
        if means.ndim == 1:
            logs: Floats = np.array([sums, units]).T @ np.array([of_sum, of_units])
            return logs
        return np.asarray(sums[:, None] * of_sum + units[:, None] * of_units)

    def between(self, lower: Floats, upper: Floats) -> Floats:
        """The mean reading that favours neither of two means."""
        (sum_lower, units_lower), (sum_upper, units_upper) = map(self.coefficients, (lower, upper))
        with np.errstate(divide="ignore", invalid="ignore"):
            found = (units_lower - units_upper) / (sum_upper - sum_lower)
        # Rounding spoils that for means which nearly meet.
        return np.where((lower < found) & (found < upper), found, (lower + upper) / 2)

    def band(self, units: int, boundary: float) -> tuple[float, float]:
        low, high = self.total(boundary, units).ppf(ndtr([-REACH, REACH]))
        return float(low), float(high)

    def nodes(self, low: float, high: float, anchor: float, stride: float) -> tuple[Floats, float]:
        if not self.reading.is_whole:
            return real_nodes(low - 2 * stride, high + 2 * stride, anchor, stride)
        margin = 2 * math.floor(stride) if stride >= 2 else 0
        return whole_nodes(low - margin, high + margin, anchor, stride)

    def chances(self, units: int, mean: float, gains: Floats, stride: float) -> Floats:
        """From the chances of narrow bins, since a density may jump or have a pole."""
        width = stride / _BINS_TO_A_STRIDE
        if self.reading.is_whole:
            width = math.floor(width) | 1  # Odd, so that a bin is centred on a whole number.
        reach = _FARTHEST * math.sqrt(units * self.variance_at(mean))
        low, high = np.clip([gains.min(), gains.max()], units * mean - reach, units * mean + reach)
        first = math.floor((low - 4 * stride) / width)
        size = 2 ** math.ceil(math.log2((high - low + 8 * stride) / width + 2))
        centres = (first + np.arange(size + 1.0)) * width
        masses = np.diff(self.total(mean, units).cdf(centres - width / 2))
        weights = shared_out(np.fft.rfft(masses), stride / width)
        return np.interp(gains, centres[:-1], weights, 0, 0)

    def _varying(self, means: Floats) -> Floats:
        is_constant = self.variances(means) == 0
        return np.where(is_constant, means + _NUDGE * (self.reference - means), means)


def log_density(total: Any, sums: Floats) -> Floats:
    logs: Floats = total.logpmf(sums) if is_discrete(total) else total.logpdf(sums)
    return logs


def is_discrete(total: Any) -> bool:
    return hasattr(getattr(total, "dist", total), "pmf")


@lru_cache(maxsize=16)
def _loaded(source: str | Serialized) -> Likelihood:
    loaded = pkgutil.resolve_name(source)() if isinstance(source, str) else source.load()
    return cast(Likelihood, loaded)


@lru_cache(maxsize=16)
def _reading(family: ExponentialFamily) -> Reading:
    one = family.total(family.reference, 1)
    (low, high), (first, second) = map(float, one.support()), map(float, one.ppf([0.25, 0.75]))
    if first == second:  # One whole number has most of the chance.
        first, second = (first, first + 1) if first < high else (first - 1, first)
    return Reading(is_discrete(one), low, high, (first, second))


@lru_cache(maxsize=256)
def _variance_at(family: ExponentialFamily, mean: float) -> float:
    return float(family.variances(family._varying(np.array(mean))))


@lru_cache(maxsize=64)
def _coefficients(family: ExponentialFamily, packed_means: bytes) -> Floats:
    first, second = family.reading.points
    one = family.total(family._varying(np.frombuffer(packed_means)), 1)
    at_first, at_second = log_density(one, np.array([[first], [second]]))
    slope = (at_second - at_first) / (second - first)
    return np.array([slope, at_first - first * slope])
