"""The evidence of continuous readings, whose variance is itself in doubt."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaln

from pipeline.models.grid.likelihoods.interface import Selection
from pipeline.models.grid.likelihoods.transforms import Identity
from pipeline.numerics.checks import Floats, Integers


@dataclass(frozen=True, eq=False)
class Averages:
    """The variance of an item's readings is a mixture of scaled inverse χ² parts.

    Attributes:
        variances, shares: each part's scale and chance, by [item, part].
        freedoms: the degrees of freedom that an item's parts have in common.
    """

    units: Floats
    mean: Floats
    variances: Floats
    shares: Floats
    freedoms: Floats
    transform = Identity()

    def __getitem__(self, rows: Selection) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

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

    @property
    def errors(self) -> Floats:
        return np.sqrt(self.variance / np.maximum(self.units, 1e-100))

    def reach(self, scores: Floats) -> Floats:
        """By [row, score]: the offsets in position that are as unlikely as these normal scores."""
        freedom = self.freedom[:, None]
        stretched = np.sqrt(freedom * np.expm1(scores**2 / (freedom - 0.5)))
        return self.errors[:, None] * np.sign(scores) * stretched

    def log_likelihood(self, means: Floats, edges: Floats | None = None) -> Floats:
        """The t likelihood by [row, mean]. With `edges`, no item falls between two cells."""
        parts = self._parts(means)
        logs: Floats = parts[0]
        if len(parts) > 1:
            logs = parts.max(axis=0)
            logs += np.log(np.exp(np.maximum(parts - logs, -50)).sum(axis=0))
        if edges is not None:
            # An item far narrower than its cell has nearly all of its likelihood inside.
            cells = np.clip(np.searchsorted(edges, self.mean) - 1, 0, edges.size - 2)
            errors, widths = self.errors, edges[cells + 1] - edges[cells]
            inside = (edges[0] <= self.mean) & (self.mean <= edges[-1])
            narrow = np.flatnonzero(inside & (errors < 0.3 * widths))
            half = np.minimum(self.freedoms[narrow], 1e4) / 2
            area = np.log(2 * math.pi * half) / 2 + gammaln(half) - gammaln(half + 0.5)
            logs[narrow, cells[narrow]] = area + np.log(errors[narrow] / widths[narrow])
        return logs

    def _parts(self, means: Floats) -> Floats:
        """Each part's log-likelihood times its share, by [part, row, mean]."""
        variances, freedoms = self.variances.T[..., None], self.freedoms[:, None]
        logs: Floats = (means - self.mean[:, None]) ** 2 * (
            self.units[:, None] / freedoms / variances
        )
        np.log1p(logs, out=logs)
        logs *= -(freedoms + 1) / 2
        logs += np.log(np.maximum(self.shares.T[..., None], 1e-300))
        logs -= np.log(variances / self.variance[:, None]) / 2
        return logs

    def distinct(self) -> tuple[Self, Integers]:
        return self, np.arange(self.units.size)

    def noise(self, means: Floats) -> Floats:
        return self.variance
