"""The states of the dynamic program: levels of units, and at each the sums still in doubt.

Values are kept multiplied by the chance of their state, relative to its likelihood at the likeliest
boundary. The step between two levels then does not depend on the distribution of means.
"""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.models.grid.axis import nearest
from pipeline.models.grid.likelihoods.interface import Family
from pipeline.models.grid.planners.whole_units import levels_up_to
from pipeline.numerics.checks import Floats, Integers


class Resolution(NamedTuple):
    growth: float  # From one level to the next.
    spacing: float  # Between sums, in standard deviations.
    price_step: float  # Between log prices.


class _LevelNodes(NamedTuple):
    sums: Floats
    strides: Floats
    at_boundaries: Floats  # Log-likelihoods by [sum, boundary].


class Lattice:
    """Nodes are numbered level by level; `starts` has the first of each, and then their count."""

    def __init__(
        self, family: Family, boundaries: tuple[float, ...], top: int, resolution: Resolution
    ) -> None:
        self.family, self.boundaries = family, boundaries
        levels = levels_up_to(top, resolution.growth)
        setting = family, boundaries, resolution.spacing
        layers = [_level_nodes(*setting, units) for units in levels]
        self.links = [_link(*setting, *step) for step in pairwise(levels)]
        self.levels = np.array(levels, dtype=np.float64)
        sizes = [layer.sums.size for layer in layers]
        self.starts = [0, *np.cumsum(sizes).tolist()]
        self.level_of = np.repeat(np.arange(len(levels)), sizes)
        self.sums, self._strides, at_boundaries = map(np.concatenate, zip(*layers, strict=True))
        self._scales = at_boundaries.max(axis=1)

    def weigh(self, means: Floats, weights: Floats) -> Floats:
        """Σ weight × likelihood at each node, for each row of `weights`."""
        logs = self.family.log_likelihood(self.levels[self.level_of], self.sums, means)
        logs -= self._scales[:, None]
        # The floor keeps clear of subnormal numbers, which are slow.
        likelihood: Floats = np.exp(np.maximum(logs, -500, out=logs), out=logs)
        return weights @ likelihood.T

    def locate(self, spent: Floats, mean: Floats) -> Integers:
        """Each item's node, or −1 if it is not in doubt.

        Between levels, it is the nearest level's node as many standard errors from the boundary.
        """
        level = np.searchsorted((self.levels[:-1] + self.levels[1:]) / 2, spent)
        units, boundary = self.levels[level], nearest(self.boundaries, mean)
        sums = units * boundary + (mean - boundary) * np.sqrt(spent * units)
        # Complex numbers sort by their real part first.
        edges = self.level_of + 1j * (self.sums - self._strides / 2)
        nodes = np.searchsorted(edges, level + 1j * sums, side="right") - 1
        inside = (self.level_of[nodes] == level) & (sums <= (self.sums + self._strides)[nodes])
        return np.where(inside, nodes, -1)


@lru_cache(maxsize=1024)
def _level_nodes(
    family: Family, boundaries: tuple[float, ...], spacing: float, units: int
) -> _LevelNodes:
    sums, strides = np.zeros(1), np.ones(1)
    if units:
        spread = spacing * math.sqrt(units)
        bands: list[tuple[float, float, float, float]] = []
        for boundary in boundaries:
            low, high = family.band(units, boundary)
            anchor, stride = units * boundary, spread * math.sqrt(family.variance_at(boundary))
            if bands and low <= bands[-1][1]:
                low, _, anchor, finest = bands.pop()
                stride = min(stride, finest)
            bands.append((low, high, anchor, stride))
        nodes = [family.nodes(*band) for band in bands]
        sums = np.concatenate([each for each, _ in nodes])
        strides = np.concatenate([np.full(each.size, float(stride)) for each, stride in nodes])
    logs = family.log_likelihood(np.full(sums.size, float(units)), sums, np.array(boundaries))
    return _LevelNodes(sums, strides, logs)


@lru_cache(maxsize=1024)
def _link(
    family: Family, boundaries: tuple[float, ...], spacing: float, before: int, after: int
) -> Floats:
    """By [later node, earlier node]: what takes values at one level to their expectation below."""
    earlier, later = (_level_nodes(family, boundaries, spacing, units) for units in (before, after))
    shares = np.exp(earlier.at_boundaries - earlier.at_boundaries.max(axis=1, keepdims=True))
    likeliest = later.at_boundaries.argmax(axis=1)
    link = np.empty((later.sums.size, earlier.sums.size))
    for which, stride in set(zip(likeliest.tolist(), later.strides.tolist(), strict=True)):
        rows = (likeliest == which) & (later.strides == stride)
        gains = later.sums[rows, None] - earlier.sums
        link[rows] = family.chances(after - before, boundaries[which], gains, stride)
        link[rows] *= shares[:, which]
    link[np.abs(link) < 1e-30] = 0
    return link
