"""The posterior of a question whose boundary moves with the items' means.

Given the other items' means, an item is a yes exactly if its own is past some *cutoff*. Its
probability is therefore its posterior tail at that cutoff, averaged over draws of the others.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import logit, ndtri

from pipeline.models.grid.belief import GridBelief
from pipeline.models.grid.likelihoods.integrals import chunks, likelihood
from pipeline.models.grid.planners.doubts import Doubts
from pipeline.models.grid.region import Region
from pipeline.numerics.checks import Flags, Floats, Integers
from pipeline.numerics.threads import one_thread

_MOST_PASSES = 4
_SETTLED = 0.15  # A boundary's last move, in standard errors of the best-measured item.
_DRAWS = 100
_FEWEST_VALUES, _MOST_VALUES = 40_000, 8_000_000  # Over all the draws and items.
_SURE = 1e-7  # Nearer to 1, single precision cannot tell probabilities apart.


class MovingBoundary(ABC):
    """Most of a `Question`. A *depth* is a mean times `sign`, so a yes is always a low depth."""

    boundaries: tuple[float, ...] = ()

    @property
    def likely_boundaries(self) -> tuple[float, ...]:
        return ()

    @property
    @abstractmethod
    def list_length(self) -> int | None: ...

    @property
    @abstractmethod
    def keys(self) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def sign(self) -> int: ...

    @abstractmethod
    def boundary(self, depths: Floats, counts: Floats) -> float:
        """The depth that parts the answers, if `counts` items are expected below each of these."""

    @abstractmethod
    def cutoffs(self, depths: Floats) -> Floats:
        """By [draw, item]: the depth below which an item is a yes, given the others'."""

    @abstractmethod
    def answers(self, means: Floats) -> Flags: ...

    def pooled(self, copies: int) -> "Pooled":
        return Pooled(self, copies)

    def region_among(self, means: Floats, counts: Floats) -> Region:
        order = np.argsort(depths := self.sign * means, kind="stable")
        below = np.cumsum(counts[order]) - counts[order] / 2
        edges = np.concatenate([depths[order[:1]], depths[order], depths[order[-1:]]])
        return self._region(self.sign * self.boundary(edges, np.r_[0, below, counts.sum()]))

    def belief(self, given: Callable[[Region], GridBelief]) -> "MovingBelief":
        """Cells close in on a boundary, so it is placed again until they are fine where it is."""
        belief = MovingBelief.of(given(Region()), self)
        for _ in range(_MOST_PASSES):
            boundary, known = belief.likely_boundary(), belief.region.boundaries
            places = belief.evidence.transform.position(np.array([boundary, *known]))
            if known and abs(places[0] - places[1]) < _SETTLED * belief.evidence.errors.min():
                break
            belief = MovingBelief.of(given(self._region(boundary)), self)
        return belief

    def _region(self, boundary: float) -> Region:
        return Region("below" if self.sign > 0 else "above", (boundary,))


@dataclass(frozen=True)
class Pooled(MovingBoundary):
    """The `question`, asked apart in several sets of items. Neighbours are in different sets."""

    question: MovingBoundary
    copies: int

    @property
    def list_length(self) -> int | None:
        return self.question.list_length and self.question.list_length * self.copies

    @property
    def keys(self) -> dict[str, Any]:
        return self.question.keys

    @property
    def sign(self) -> int:
        return self.question.sign

    def boundary(self, depths: Floats, counts: Floats) -> float:
        return self.question.boundary(depths, counts / self.copies)

    def cutoffs(self, depths: Floats) -> Floats:
        sets = (depths[:, first :: self.copies] for first in range(self.copies))
        return np.stack([self.question.cutoffs(each) for each in sets], -1).reshape(depths.shape)

    def answers(self, means: Floats) -> Flags:
        sets = means.reshape(-1, self.copies).T
        return np.stack([self.question.answers(each) for each in sets], -1).ravel()


@dataclass(frozen=True, eq=False, kw_only=True)
class MovingBelief(GridBelief):
    """`region` is where the boundary is likely to be. The odds allow for the doubt about it."""

    question: MovingBoundary

    @classmethod
    def of(cls, belief: GridBelief, question: MovingBoundary) -> Self:
        return cls(*(getattr(belief, field.name) for field in fields(belief)), question=question)

    @cached_property
    def log_odds(self) -> Floats:
        tails, rows = self._tails
        rows_in_order, edges = np.sort(rows), self._edges
        cutoffs = self.question.cutoffs(_draws(tails, rows_in_order, edges))
        places = np.interp(cutoffs, edges, np.arange(edges.size))
        cells = np.minimum(places.astype(np.int64), edges.size - 2)
        lower, upper = tails[rows_in_order, cells], tails[rows_in_order, cells + 1]
        chances = (lower + (places - cells) * (upper - lower)).mean(axis=0)
        # Items with the same readings get the same probability.
        chances = np.bincount(rows_in_order, chances) / np.bincount(rows)
        odds: Floats = logit(np.clip(chances, 1e-300, 1 - _SURE))[rows]
        return odds

    def doubts(self, miss_cost: float) -> Doubts:
        scores = -np.sign(self.log_odds) * ndtri(np.exp(-np.logaddexp(0, np.abs(self.log_odds))))
        return super().doubts(miss_cost)._replace(scores=scores)

    def likely_boundary(self) -> float:
        (tails, rows), question, evidence = self._tails, self.question, self.evidence
        counts = np.bincount(rows).astype(tails.dtype) @ tails
        mean = question.sign * question.boundary(self._edges, counts.astype(np.float64))
        # Where many items tie at an end of the scale, those just short of it are the ones to find.
        low, high = evidence.transform.ends
        margin = min(evidence.errors.min() / 2, (high - low) / 10, 0.1)
        place = np.clip(evidence.transform.position(np.array([mean])), low + margin, high - margin)
        return float(evidence.transform.mean_at(place)[0])

    @cached_property
    def _edges(self) -> Floats:
        """The depths between the cells, in rising order."""
        means, edges = self.distribution.means, self.distribution.edges
        if edges is None:
            edges = np.concatenate([means[:1], (means[:-1] + means[1:]) / 2, means[-1:]])
        return (self.question.sign * edges)[:: self.question.sign]

    @cached_property
    @one_thread
    def _tails(self) -> tuple[Floats, Integers]:
        """By [row, edge], the chance of a depth below the edge; and each item's row."""
        known, (distinct, rows) = self.distribution, self.evidence.distinct()
        tails = np.zeros((distinct.units.size, known.means.size + 1), np.float32)
        for part in chunks(len(tails)):
            weights = likelihood(distinct[part], known.means, known.edges) * known.weights
            sums = np.cumsum(weights[:, :: self.question.sign], axis=1)
            tails[part, 1:] = sums / sums[:, -1:]
        return tails, rows  # type: ignore[return-value]


def _draws(tails: Floats, rows: Integers, edges: Floats) -> Floats:
    """Depths by [draw, item]: a Latin hypercube, which is the same for the same readings."""
    count = min(max(_DRAWS, _FEWEST_VALUES // rows.size), _MOST_VALUES // rows.size)
    random, depths = np.random.default_rng(0), np.empty((rows.size, count))
    for part in chunks(rows.size):
        own = tails[rows[part]].astype(np.float64)
        # Each item's chances are moved to a range of their own, so one search serves them all.
        starts = 2.0 * np.arange(len(own))[:, None]
        chances = (np.arange(count) + random.random((len(own), 1))) / count
        depths[part] = np.interp(starts + chances, (starts + own).ravel(), np.tile(edges, len(own)))
    return random.permuted(depths, axis=1, out=depths).T
