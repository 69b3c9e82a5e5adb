"""`bh`: the list that Benjamini and Hochberg's (1995) procedure gives on exact p-values.

A reading is one draw of a Monte Carlo test, so an item's mean is its p-value.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.models.grid.questions.moving import MovingBoundary
from pipeline.numerics.checks import Flags, Floats


@dataclass(frozen=True)
class BenjaminiHochberg(MovingBoundary):
    level: float

    @property
    def list_length(self) -> None:
        return None

    @property
    def likely_boundaries(self) -> tuple[float, ...]:
        """That of a list with a fifth of the items."""
        return (self.level / 5,)

    @property
    def sign(self) -> int:
        return 1

    @property
    def keys(self) -> dict[str, Any]:
        return {"bh": self.level}

    def boundary(self, depths: Floats, counts: Floats) -> float:
        limits = self._limits(round(counts[-1]))
        enough = np.interp(limits, depths, counts) + 0.5 >= np.arange(1, limits.size + 1)
        return float(limits[np.flatnonzero(enough).max(initial=0)])

    def cutoffs(self, depths: Floats) -> Floats:
        """An item is listed if it is within the limit of the list that it would be on at 0."""
        limits, cutoffs = self._limits(depths.shape[1]), np.empty(depths.shape)
        ranks = np.arange(1, limits.size + 1)
        for values, found in zip(depths, cutoffs, strict=True):
            limits_passed = np.minimum(np.ceil(values / limits[0]) - 1, ranks.size).clip(0)
            passed = limits_passed.astype(np.int64)
            within = np.cumsum(np.bincount(passed, minlength=ranks.size + 1))[:-1]
            length = ranks[within >= ranks].max(initial=0)
            # At 0, an item would also count towards each limit that it is now past.
            with_one_more = np.maximum.accumulate(np.r_[0, ranks * (within + 1 >= ranks)])
            found[:] = limits[np.maximum(with_one_more[passed], length) - 1]
        return cutoffs

    def answers(self, means: Floats) -> Flags:
        limits = self._limits(means.size)
        return means <= float(limits[np.sort(means) <= limits].max(initial=-1))

    def _limits(self, n: int) -> Floats:
        """The most that the p-value of each rank may be."""
        return self.level * np.arange(1, n + 1) / n

    def __str__(self) -> str:
        return f"significant by Benjamini-Hochberg at {self.level:g}"
