"""How the variance of a continuous reading depends on its item's mean.

Times vary more when they are long, and scores that pile up at 0 vary less near it. A reading's
variance is taken to be φ·V(mean), where V is common to all the items and φ is each one's own.

The likelihood then goes by the Anscombe residual, (u(reading) − u(mean))/V(mean)^⅙ with
u = ∫V^−⅓, which is nearly Gaussian even where readings are skewed. So an item that has only read 0
is as uncertain as V says between 0 and the threshold, though its readings do not vary.
Readings that have no end have no reason to be skewed, and are taken as Gaussian.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pipeline.models.grid.likelihoods.transforms import Identity, Transform
from pipeline.models.grid.readings import Totals
from pipeline.numerics.checks import Flags, Floats


class VarianceFunction(Transform, Protocol):
    """As a transform it is u."""

    @property
    def support(self) -> tuple[float, float]: ...

    @property
    def piles(self) -> tuple[float, ...]:
        """The ends at which readings pile up."""

    def variances(self, means: Floats) -> Floats:
        """V."""

    def residuals(self, readings: Floats, means: Floats) -> Floats: ...

    def log_peaks(self, means: Floats) -> Floats:
        """The log-likelihood of each mean where its residual is 0, up to a constant."""

    def unit_errors(self, means: Floats, errors: Floats) -> Floats:
        """The standard errors in position of means whose errors would be these if V were 1."""

    def standardised(self, totals: Totals) -> tuple[Floats, Floats]:
        """The sums of squares over V, and the degrees of freedom that they are worth for φ."""


@dataclass(frozen=True)
class Constant(Identity):
    support = (-math.inf, math.inf)
    piles = ()

    def variances(self, means: Floats) -> Floats:
        return np.ones(means.shape)

    def residuals(self, readings: Floats, means: Floats) -> Floats:
        return means - readings

    def log_peaks(self, means: Floats) -> Floats:
        return np.zeros(means.shape)

    def unit_errors(self, means: Floats, errors: Floats) -> Floats:
        return errors

    def standardised(self, totals: Totals) -> tuple[Floats, Floats]:
        return totals.squares, totals.freedom


@dataclass(frozen=True, eq=False)
class Tabulated:
    """log V at these `means`, and constant beyond them. The typical φ is about 1."""

    support: tuple[float, float]
    piles: tuple[float, ...]
    means: Floats
    logs: Floats

    @property
    def ends(self) -> tuple[float, float]:
        low, high = np.where(np.isfinite(self.support), self._table[1][[0, -1]], self.support)
        return float(low), float(high)

    def position(self, means: Floats) -> Floats:
        return np.interp(means, *self._table)

    def mean_at(self, positions: Floats) -> Floats:
        means, table = self._table
        return np.interp(positions, table, means)

    def stretch(self, means: Floats) -> Floats:
        return self.variances(means) ** (2 / 3)

    def variances(self, means: Floats) -> Floats:
        return np.exp(np.interp(means, self.means, self.logs))

    def residuals(self, readings: Floats, means: Floats) -> Floats:
        return (self.position(means) - self.position(readings)) / self.variances(means) ** (1 / 6)

    def log_peaks(self, means: Floats) -> Floats:
        return np.zeros(means.shape)

    def unit_errors(self, means: Floats, errors: Floats) -> Floats:
        # V vanishes at an end, so it is taken a standard error inside.
        (low, high), positions = self.ends, self.position(means)
        found = errors * math.exp(np.median(self.logs) / 6)
        for _ in range(4):
            margins = np.minimum(found, (high - low) / 2)
            inside = self.mean_at(np.clip(positions, low + margins, high - margins))
            found = errors * self.variances(inside) ** (1 / 6)
        return found

    def standardised(self, totals: Totals) -> tuple[Floats, Floats]:
        """Skewed readings show their variance less well, and few of them understate it."""
        variances, slopes = self.variances(totals.mean), np.gradient(self.logs, self.means)
        slope = np.interp(totals.mean, self.means, slopes)
        power = np.interp(totals.mean, self.means, np.gradient(slopes, self.means))
        # V″/2 and a quarter of the squared skewness. Both are 1 for exponential readings.
        curvature = np.clip(variances * (slope**2 + power) / 2, 0, variances * slope**2 / 2)
        freedom = (
            totals.freedom / (1 + variances * slope**2 / 4) * inside(totals.mean, self.support)
        )
        each = totals.squares / np.maximum(totals.freedom, 1) / variances
        return freedom * each * (
            1 + np.minimum(curvature / np.maximum(totals.spent, 1), 1)
        ), freedom

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """Means and their positions, out to each end or else very far."""
        reach = 1e12 * (self.means[-1] - self.means[0])
        ends = np.clip([self.means[0] - reach, self.means[-1] + reach], *self.support)
        means = np.concatenate([ends[:1], self.means, ends[1:]])
        steps = np.diff(means) / self.variances((means[:-1] + means[1:]) / 2) ** (1 / 3)
        # Summed outwards from the middle, where the digits are needed.
        middle = steps.size // 2
        below = -np.cumsum(steps[:middle][::-1])[::-1]
        return means, np.concatenate([below, [0], np.cumsum(steps[middle:])])


class Symmetric(Tabulated):
    """For readings without an end."""

    def residuals(self, readings: Floats, means: Floats) -> Floats:
        return (means - readings) / np.sqrt(self.variances(means))

    def log_peaks(self, means: Floats) -> Floats:
        return -np.interp(means, self.means, self.logs) / 2


def inside(means: Floats, support: tuple[float, float]) -> Flags:
    """Whether each is off the ends, by more than the rounding of a mean."""
    low, high = (
        end + side * 1e-13 * abs(end) if math.isfinite(end) else end
        for end, side in zip(support, (1, -1), strict=True)
    )
    return (means > low) & (means < high)
