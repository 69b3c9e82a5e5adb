"""The posterior: each item's odds of a yes, and an estimate of its mean."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pipeline.models.grid.axis import nearest
from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.likelihoods.integrals import chunks, integrals
from pipeline.models.grid.likelihoods.interface import Evidence
from pipeline.models.grid.planners.doubts import Doubts, sides
from pipeline.models.grid.region import Region
from pipeline.models.grid.shared.findings import Findings
from pipeline.numerics.checks import Floats
from pipeline.numerics.threads import one_thread

_TAILS = (0.05, 0.95)
_SCORES = np.linspace(-7, 7, 113)
_SHARP = 3.0  # An item whose error is under this many cells gets finer cells of its own.


class Estimates(NamedTuple):
    """Each item's posterior mean, and the ends of its central 90% interval."""

    estimate: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class GridBelief:
    """The `distribution` of means, split by the `region`, and each item's `evidence`."""

    region: Region
    distribution: Distribution
    evidence: Evidence
    findings: Findings | None = None  # What the evidence allows for.

    @cached_property
    def log_odds(self) -> Floats:
        known = self.distribution
        if known.boundaries:
            sums = self._sides_at_any_cost[:, :2]
        else:
            sums = self._integrals(np.array([known.null, known.alternative]).T)
        logs = np.log(np.maximum(sums, 1e-300))
        odds: Floats = logs[:, 1] - logs[:, 0]
        return odds

    def loss(self, miss_cost: float) -> float:
        """What to expect of deciding now."""
        return float(np.minimum(expit(-self.log_odds), miss_cost * expit(self.log_odds)).sum())

    def expectations(self, values: Floats) -> Floats:
        """By [item, column]: the posterior mean of `values`, which are by [cell, column]."""
        weights = self.distribution.weights[:, None]
        sums = self._integrals(np.hstack([weights, weights * values]))
        return sums[:, 1:] / np.maximum(sums[:, :1], 1e-300)

    def doubts(self, miss_cost: float) -> Doubts:
        """What a planner needs. Only where labels overlap does that depend on the miss cost."""
        if self.distribution.boundaries:
            return self._doubts_at_any_cost
        return self._doubts(self.expectations(self._sides(miss_cost)), miss_cost)

    @cached_property
    def _doubts_at_any_cost(self) -> Doubts:
        sums = self._sides_at_any_cost
        return self._doubts(sums / np.maximum(sums[:, :1] + sums[:, 1:2], 1e-300), 1.0)

    @cached_property
    def _sides_at_any_cost(self) -> Floats:
        """One pass over the items serves both the odds and the planner."""
        return self._integrals(self.distribution.weights[:, None] * self._sides(1.0))

    def _sides(self, miss_cost: float) -> Floats:
        known, transform = self.distribution, self.evidence.transform
        gains = (miss_cost * known.alternative - known.null) / np.maximum(known.weights, 1e-300)
        places = transform.position(known.means)
        crossings = transform.position(np.array(known.crossings(miss_cost)))
        return sides(gains, np.abs(places - nearest(tuple(crossings), places)), miss_cost)

    def _doubts(self, moments: Floats, miss_cost: float) -> Doubts:
        evidence = self.evidence
        boundary = nearest(self.distribution.crossings(miss_cost), evidence.mean)
        noise = evidence.noise(boundary) / evidence.transform.stretch(boundary)
        limits = noise, evidence.saturations
        limits = limits if self.findings is None else self.findings.for_planning(*limits)
        return Doubts.of(moments, *limits)

    @one_thread
    def _integrals(self, weights: Floats) -> Floats:
        return integrals(self.evidence, self.distribution.means, self.distribution.edges, weights)

    @one_thread
    def estimates(self) -> Estimates:
        rows, codes = self.evidence.distinct()
        found = np.empty((3, rows.units.size))
        for part in chunks(rows.units.size):
            found[:, part] = self._estimates(rows[part])
        if np.isfinite(rows.transform.ends).any():
            # A spike's cell stands for the end of the scale itself, which rounding shows.
            found = found.round(9 - math.floor(math.log10(np.abs(self.distribution.means).max())))
        return Estimates(*found[:, codes])

    def _estimates(self, rows: Evidence) -> Floats:
        means, edges, weights = (
            getattr(self.distribution, name) for name in ("means", "edges", "weights")
        )
        if edges is None:
            order = np.argsort(means)
            atoms = means[order]
            return _summary(rows, atoms, atoms, atoms, weights[order])
        places, centres = rows.transform.position(edges), rows.transform.position(rows.mean)
        # Beside a boundary cells are tiny, so the widest within reach is the one that counts.
        reach = np.clip(centres[:, None] + rows.reach(np.arange(-2.0, 3)), places[0], places[-1])
        cells = np.clip(np.searchsorted(places, reach) - 1, 0, means.size - 1)
        sharp = rows.errors < _SHARP * np.diff(places)[cells].max(axis=1)
        sharp &= (places[0] <= centres) & (centres <= places[-1])
        found = np.empty((3, sharp.size))
        found[:, ~sharp] = _summary(rows[~sharp], means, edges[:-1], edges[1:], weights)
        own = np.clip(centres[sharp, None] + rows[sharp].reach(_SCORES), places[0], places[-1])
        shares = np.diff(np.interp(own, places, np.cumsum([0, *weights])), axis=1)
        middles, own = (
            rows.transform.mean_at((own[:, :-1] + own[:, 1:]) / 2),
            rows.transform.mean_at(own),
        )
        found[:, sharp] = _summary(rows[sharp], middles, own[:, :-1], own[:, 1:], shares)
        return found


def _summary(rows: Evidence, means: Floats, lows: Floats, highs: Floats, prior: Floats) -> Floats:
    """The posterior mean and tail quantiles, given cells that are shared or are each row's own."""
    logs = rows.log_likelihood(means) + np.log(np.maximum(prior, 1e-300))
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    chances /= chances.sum(axis=1, keepdims=True)
    below, found = np.cumsum(chances, axis=1), [(chances * means).sum(axis=1)]
    for tail in _TAILS:
        cell = np.arange(len(below)), (below < tail).sum(axis=1)
        low, high = (np.broadcast_to(ends, below.shape)[cell] for ends in (lows, highs))
        found.append(high - (high - low) * (below[cell] - tail) / chances[cell])
    return np.array(found)
