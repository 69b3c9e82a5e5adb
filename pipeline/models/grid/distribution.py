"""A distribution of the items' true means, on a grid, split by the answer to the question."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pipeline.models.grid.region import Region
from pipeline.numerics.checks import Floats


@dataclass(frozen=True, eq=False)
class Distribution:
    """The weights of `null` and `alternative` sum to 1 together. With labels, they may overlap.

    Attributes:
        boundaries: those of the question, or () with labels.
        edges: the ends of the cells over which weights are spread, or None if they are atoms.
        tied: the share of the items that were learnt to lie exactly on a boundary.
    """

    means: Floats
    null: Floats
    alternative: Floats
    boundaries: tuple[float, ...]
    edges: Floats | None = None
    tied: float = 0.0

    @cached_property
    def weights(self) -> Floats:
        return self.null + self.alternative

    @property
    def share(self) -> float:
        """The chance of a yes."""
        return min(float(self.alternative.sum()), 1.0)

    def by(self, region: Region) -> "Distribution":
        """The same weights, split by another region."""
        yes = region.answers(self.means)
        null, alternative = self.weights * ~yes, self.weights * yes
        return Distribution(self.means, null, alternative, region.boundaries, self.edges)

    def with_share(self, share: float) -> "Distribution":
        """The same distribution for each answer, with another chance of a yes."""
        null = self.null * ((1 - share) / self.null.sum())
        alternative = self.alternative * (share / self.alternative.sum())
        return replace(self, null=null, alternative=alternative)

    def quantiles(self, n: int) -> Floats:
        """The means at the middles of `n` equal shares."""
        below, levels = np.cumsum(self.weights), (np.arange(n) + 0.5) / n
        if self.edges is None:
            return self.means[np.searchsorted(below / below[-1], levels)]
        return np.interp(levels, np.r_[0, below / below[-1]], self.edges)

    def crossings(self, miss_cost: float) -> tuple[float, ...]:
        """The means at which the best decision changes, for an item whose mean is known."""
        if self.boundaries:
            return self.boundaries
        called = miss_cost * self.alternative > self.null
        changes = np.flatnonzero(called[1:] != called[:-1])
        if not changes.size:  # No reading can change a decision, so any place will do.
            changes = np.array([self.means.size // 2])
        return tuple(((self.means[changes] + self.means[changes + 1]) / 2).tolist())
