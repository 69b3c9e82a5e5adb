"""`top` and `bottom`: which items have the highest means, or the lowest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.models.grid.questions.moving import MovingBoundary
from pipeline.numerics.checks import Flags, Floats


@dataclass(frozen=True)
class Top(MovingBoundary):
    """`end` is "top" or "bottom". Items that tie for the last place have equal chances of it."""

    end: str
    k: int

    @property
    def list_length(self) -> int:
        return self.k

    @property
    def sign(self) -> int:
        return -1 if self.end == "top" else 1

    @property
    def keys(self) -> dict[str, Any]:
        return {self.end: self.k}

    def boundary(self, depths: Floats, counts: Floats) -> float:
        """Midway across any gap between the last that is listed and the next."""
        return float(np.interp(self.k + np.array([-0.1, 0.1]), counts, depths).mean())

    def cutoffs(self, depths: Floats) -> Floats:
        if (k := self.k) == depths.shape[1]:
            return np.full(depths.shape, np.inf)
        last, following = np.partition(depths, [k - 1, k], axis=1)[:, k - 1 : k + 1].T[..., None]
        cutoffs: Floats = np.where(depths <= last, following, last)
        return cutoffs

    def answers(self, means: Floats) -> Flags:
        # Policies break ties by position, so the truth must not.
        lots = np.random.default_rng(0).random(means.size)
        yes = np.zeros(means.size, bool)
        yes[np.lexsort((lots, self.sign * means))[: self.k]] = True
        return yes

    def __str__(self) -> str:
        return f"in the {self.end} {self.k:,}"
