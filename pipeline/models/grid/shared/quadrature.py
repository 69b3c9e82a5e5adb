"""Nodes of each item's own, for integrating its likelihood however narrow that is."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pipeline.models.grid.likelihoods.interface import Evidence
from pipeline.numerics.checks import Floats

_NODES = 28


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Nodes are close at an item's mean, and further apart in proportion to the distance from it.

    Attributes:
        means: by [item, node].
        bounds: the positions between an item's nodes, with the two ends.
        edges: the positions of the edges of the cells on which the prior lies.
        places: where each edge falls among an item's `bounds`, as a fractional index.
    """

    means: Floats
    bounds: Floats
    edges: Floats
    places: Floats

    @classmethod
    def around(cls, evidence: Evidence, edges: Floats) -> Self:
        transform = evidence.transform
        edges = transform.position(edges)
        centres = np.clip(transform.position(evidence.mean), edges[0], edges[-1])[:, None]
        widths = evidence.errors[:, None]
        warped = np.arcsinh((edges - centres) / widths)
        first, length = warped[:, :1], warped[:, -1:] - warped[:, :1]
        points = centres + widths * np.sinh(first + length * np.linspace(0, 1, 2 * _NODES + 1))
        means = transform.mean_at(points[:, 1::2])
        return cls(means, points[:, ::2], edges, (warped - first) * (_NODES / length))

    def masses(self, weights: Floats) -> Floats:
        """By [item, node]: the prior's weight there, given its weights by cell."""
        below = np.interp(self.bounds, self.edges, np.cumsum([0, *weights]))
        masses: Floats = np.maximum(np.diff(below, axis=1), 1e-30)
        return masses

    def by_cell(self, likelihoods: Floats) -> Floats:
        """From likelihoods by [item, node] to their averages by [item, cell]."""
        areas = np.cumsum(likelihoods * np.diff(self.bounds, axis=1), axis=1)
        nodes = np.minimum(self.places.astype(np.int64), _NODES - 1)

        def at_edges(values: Floats) -> Floats:
            return np.take_along_axis(values, nodes, axis=1)

        below = at_edges(areas) - at_edges(likelihoods) * (
            at_edges(self.bounds[:, 1:]) - self.edges
        )
        averages: Floats = np.diff(below, axis=1) / np.diff(self.edges)
        np.maximum(averages, 1e-12 * averages.max(axis=1, keepdims=True), out=averages)
        return averages
