"""From a mean to its *position* on an axis along which readings are about equally noisy.

Cells are laid out, and distances from a boundary are measured, on that axis.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pipeline.numerics.checks import Floats


class Transform(Protocol):
    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest position, which may be infinite."""

    def position(self, means: Floats) -> Floats: ...

    def mean_at(self, positions: Floats) -> Floats: ...

    def stretch(self, means: Floats) -> Floats:
        """The square of the mean's rate of change with the position."""


@dataclass(frozen=True)
class Identity:
    ends: tuple[float, float] = (-math.inf, math.inf)

    def position(self, means: Floats) -> Floats:
        return means

    def mean_at(self, positions: Floats) -> Floats:
        return positions

    def stretch(self, means: Floats) -> Floats:
        return np.ones(means.shape)


@dataclass(frozen=True)
class Arcsine:
    """For means from `low` to `low + width`."""

    low: float
    width: float
    ends = (0.0, math.pi / 2)

    def position(self, means: Floats) -> Floats:
        return np.arcsin(np.sqrt(np.clip((means - self.low) / self.width, 0, 1)))

    def mean_at(self, positions: Floats) -> Floats:
        means: Floats = self.low + self.width * np.sin(positions) ** 2
        return means

    def stretch(self, means: Floats) -> Floats:
        return 4 * (means - self.low) * (self.low + self.width - means)


@dataclass(frozen=True)
class SquareRoot:
    """For means from 0 up."""

    ends = (0.0, math.inf)

    def position(self, means: Floats) -> Floats:
        return np.sqrt(np.maximum(means, 0))

    def mean_at(self, positions: Floats) -> Floats:
        return positions * positions

    def stretch(self, means: Floats) -> Floats:
        return 4 * means
