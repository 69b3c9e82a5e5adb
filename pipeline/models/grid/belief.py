"""The posterior: each item's odds of a yes, and an estimate of its mean."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.evidence import Counts, Evidence, chunks, log_odds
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
class ThresholdBelief:
    """The `distribution` of means, known or learnt, and each item's `evidence`."""

    distribution: Distribution
    evidence: Evidence

    @cached_property
    def log_odds(self) -> Floats:
        with one_thread:
            return log_odds(self.evidence, self.distribution)

    @one_thread
    def estimates(self) -> Estimates:
        rows, codes = self.evidence.distinct()
        found = np.empty((3, rows.units.size))
        for part in chunks(rows.units.size):
            found[:, part] = self._estimates(rows[part])
        if isinstance(rows, Counts):  # A spike's cell stands for the end of the scale itself.
            found = found.round(9)
        return Estimates(*found[:, codes])

    def _estimates(self, rows: Evidence) -> Floats:
        means, edges, weights = (
            getattr(self.distribution, name) for name in ("means", "edges", "weights")
        )
        if edges is None:
            order = np.argsort(means)
            atoms = means[order]
            return _summary(rows, atoms, atoms, atoms, weights[order])
        places, centres = rows.position(edges), rows.position(rows.mean)
        # Beside a boundary cells are tiny, so the widest within reach is the one that counts.
        reach = np.clip(centres[:, None] + rows.reach(np.arange(-2.0, 3)), places[0], places[-1])
        cells = np.clip(np.searchsorted(places, reach) - 1, 0, means.size - 1)
        sharp = rows.errors < _SHARP * np.diff(places)[cells].max(axis=1)
        sharp &= (places[0] <= centres) & (centres <= places[-1])
        found = np.empty((3, sharp.size))
        found[:, ~sharp] = _summary(rows[~sharp], means, edges[:-1], edges[1:], weights)
        own = np.clip(centres[sharp, None] + rows[sharp].reach(_SCORES), places[0], places[-1])
        shares = np.diff(np.interp(own, places, np.cumsum([0, *weights])), axis=1)
        middles, own = rows.mean_at((own[:, :-1] + own[:, 1:]) / 2), rows.mean_at(own)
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
