"""Cells for the items' means: fine where the items are, and finer still towards each boundary."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.numerics.checks import Flags, Floats

_FEWEST, _GAP = 6, 5.0


class Focus(NamedTuple):
    """Detail is even within `width` of `centre`, and beyond that falls with the distance."""

    centre: float
    width: float


@dataclass(frozen=True)
class Axis:
    """Positions from `low` to `high`, and a smooth warp that stretches them around each focus."""

    low: float
    high: float
    foci: tuple[Focus, ...]

    def warp(self, positions: Floats) -> Floats:
        """From 0 at `low` to `length` at `high`."""
        warped: Floats = _stretched(positions, self.foci) - self._origin
        return warped / len(self.foci)

    @property
    def length(self) -> float:
        return float(self.warp(np.array([self.high]))[0])

    @property
    def _origin(self) -> float:
        return float(_stretched(np.array([self.low]), self.foci)[0])

    def edges(
        self, count: int, boundaries: tuple[float, ...], finest: float, per_e_fold: float
    ) -> Floats:
        """About `count` cells that are even in the warp, and an edge at each boundary.

        Further cells close in on each boundary, `per_e_fold` to each factor e, down to `finest`.
        """
        closing = tuple(Focus(boundary, finest * per_e_fold) for boundary in boundaries)
        stops = np.array([self.low, *boundaries, self.high])
        samples = [stops]
        for centre, width in self.foci + closing:
            first, last = (math.asinh((end - centre) / width) for end in (self.low, self.high))
            samples.append(centre + width * np.sinh(np.linspace(first, last, 160)[1:-1]))
        positions = np.sort(np.concatenate(samples))
        cells = self.warp(positions) * (count / self.length)
        cells += per_e_fold * _stretched(positions, closing)
        marks = cells[np.searchsorted(positions, stops)]
        wanted = [np.linspace(a, b, max(round(b - a), 2) + 1)[1:-1] for a, b in pairwise(marks)]
        return np.unique(
            np.concatenate([stops, np.interp(np.concatenate(wanted), cells, positions)])
        )


def isolated(distances: Floats) -> Flags:
    """Which few are several times as large as all the rest."""
    if distances.size < _FEWEST:
        return np.zeros(distances.size, bool)
    most = max(distances.size // 200, 1 + (distances.size >= 50))
    far: Flags = distances > _GAP * np.partition(distances, -most - 1)[-most - 1]
    return far


def nearest(boundaries: tuple[float, ...], means: Floats) -> Floats:
    """The boundary that each mean is nearest to."""
    places = np.array(boundaries)
    return places[np.searchsorted((places[:-1] + places[1:]) / 2, means)]


def _stretched(positions: Floats, foci: tuple[Focus, ...]) -> Floats:
    total = np.zeros(positions.shape)
    for centre, width in foci:
        total += np.arcsinh((positions - centre) / width)
    return total
