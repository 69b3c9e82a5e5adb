"""The evidence of continuous readings, whose variance is itself in doubt."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaln

from pipeline.models.grid.likelihoods.interface import Selection
from pipeline.models.grid.likelihoods.variance_function import VarianceFunction
from pipeline.numerics.checks import Floats, Integers

_MOST_FREEDOM = 3000.0  # Such a t is as good as Gaussian, and single precision suffices for it.


@dataclass(frozen=True, eq=False)
class Averages:
    """An item's likelihood is a mixture of Student's t parts, in the residuals of `transform`.

    Attributes:
        centres, variances, shares: each part's, by [item, part]. A variance is that of the centre
            times the units, where V is 1.
        freedoms: the degrees of freedom that an item's parts have in common.
        dispersion: φ, the variance of one reading within its batch, where V is 1.
    """

    transform: VarianceFunction
    units: Floats
    centres: Floats
    variances: Floats
    shares: Floats
    freedoms: Floats
    dispersion: Floats
    saturations: Floats

    def __getitem__(self, rows: Selection) -> Self:
        arrays = (getattr(self, field.name)[rows] for field in fields(self)[1:])
        return type(self)(self.transform, *arrays)

    @cached_property
    def mean(self) -> Floats:
        first = self.centres[:, 0]
        mean: Floats = first + (self.shares * (self.centres - first[:, None])).sum(axis=1)
        return mean

    @cached_property
    def variance(self) -> Floats:
        """With `freedom`, the single part that is most like an item's mixture."""
        variance: Floats = np.exp((self.shares * np.log(self.variances)).sum(axis=1))
        return variance

    @cached_property
    def freedom(self) -> Floats:
        gaps = np.log(self.variances / self.variance[:, None])
        freedom: Floats = np.maximum(
            1 / (1 / self.freedoms + (self.shares * gaps**2).sum(axis=1) / 2), 1
        )
        return freedom

    @cached_property
    def errors(self) -> Floats:
        plain = np.sqrt(self.variance / np.maximum(self.units, 1e-100))
        return self.transform.unit_errors(self.mean, plain)

    def reach(self, scores: Floats) -> Floats:
        freedom = self.freedom[:, None]
        stretched = np.sqrt(freedom * np.expm1(scores**2 / (freedom - 0.5)))
        return self.errors[:, None] * np.sign(scores) * stretched

    def log_likelihood(self, means: Floats, edges: Floats | None = None) -> Floats:
        variances, is_mixed = self.variances.T[..., None], self.shares.shape[1] > 1
        freedoms = np.minimum(self.freedoms, _MOST_FREEDOM if is_mixed else math.inf)[:, None]
        parts = self.transform.residuals(self.centres.T[..., None], means) ** 2
        parts *= self.units[:, None] / freedoms / variances
        if is_mixed:  # Most of a large experiment's time goes here, and this is thrice as fast.
            parts = np.log(1 + np.minimum(parts, 1e38, out=parts).astype(np.float32))
        else:
            np.log1p(parts, out=parts)
        parts *= (-(freedoms + 1) / 2).astype(parts.dtype)
        parts -= (np.log(variances / self.variance[:, None]) / 2).astype(parts.dtype)
        if edges is not None:
            self._fill_narrow(parts, self.transform.position(edges))
        parts += np.log(np.maximum(self.shares.T[..., None], 1e-300)).astype(parts.dtype)
        logs: Floats = parts[0]
        if is_mixed:
            logs = parts.max(axis=0)
            logs += np.log(np.exp(np.maximum(parts - logs, -50)).sum(axis=0))
        return logs + (self.units > 0)[:, None] * self.transform.log_peaks(means)

    def distinct(self) -> tuple[Self, Integers]:
        return self, np.arange(self.units.size)

    def noise(self, means: Floats) -> Floats:
        return self.dispersion * self.transform.variances(means)

    def _fill_narrow(self, parts: Floats, edges: Floats) -> None:
        """A part that is far narrower than its cell has nearly all of its likelihood inside."""
        centres = self.transform.position(self.centres.T)
        cells = np.clip(np.searchsorted(edges, centres) - 1, 0, edges.size - 2)
        widths = edges[cells + 1] - edges[cells]
        errors = self.errors * np.sqrt(self.variances.T / self.variance)
        narrow = np.nonzero(
            (edges[0] <= centres) & (centres <= edges[-1]) & (errors < 0.3 * widths)
        )
        half = np.minimum(self.freedoms[narrow[1]], 1e4) / 2
        area = np.log(2 * math.pi * half) / 2 + gammaln(half) - gammaln(half + 0.5)
        parts[*narrow, cells[narrow]] = area + np.log(self.errors[narrow[1]] / widths[narrow])
