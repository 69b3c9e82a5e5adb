"""Learning the distribution of the items' means from their readings.

What an item was given depends only on earlier readings, so the likelihood needs no correction.
"""

import math

import numpy as np

from pipeline.models.grid.cells import Axis, Focus
from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.evidence import Counts, Evidence, likelihood, thinned
from pipeline.models.grid.question import Question
from pipeline.models.grid.splines import Deconvolution, cubic_basis
from pipeline.numerics.checks import Flags, Floats

_CELLS, _CELLS_WITH_LABELS, _CELLS_PER_E_FOLD = 60, 120, 3.5
_FINEST = 3e-4  # In standard deviations of one reading, so that cells resolve a million units.
_MARGIN = 3.0  # In standard errors, beyond the continuous means that were seen.
_SPLINES = 24
_MOST_ROWS = 400
_SPIKE_WIDTH, _SPIKE_WEIGHT = 1e-6, 0.005
_TIES_AT_FIRST = 0.05
# Ties are believed past one of these: (log Bayes factor, share of the items, count of them). Smooth
# bells seldom pass them. The more ties there would be, the more it costs to miss them.
_BARS_FOR_TIES = ((1.5, 0.05, 10), (0.2, 0.5, 40))
_UNSEEN_ITEMS = 2.0  # Spread evenly, so that no mean is ever ruled out.


class Grid:
    """Cells and splines to suit some items' readings.

    On a bounded scale, the first and last cells are spikes: many items never pass, or never fail.
    """

    def __init__(self, evidence: Evidence, boundaries: tuple[float, ...]) -> None:
        places = tuple(evidence.position(np.array(boundaries)).tolist())
        axis, finest = _axis(evidence, places)
        count = _CELLS if boundaries else _CELLS_WITH_LABELS
        edges = axis.edges(count, places, finest, _CELLS_PER_E_FOLD)
        self._spikes = 2 * isinstance(evidence, Counts)
        if self._spikes:
            width = min(_SPIKE_WIDTH, np.diff(edges).min() / 2)
            edges = np.insert(edges, [1, -1], [width, axis.high - width])
        centres = (edges[:-1] + edges[1:]) / 2
        self.edges, self.means = evidence.mean_at(edges), evidence.mean_at(centres)
        self.flat = np.diff(axis.warp(edges))
        self.flat /= self.flat.sum()
        self._basis = cubic_basis(axis.warp(centres) / axis.length, _SPLINES)
        if self._spikes:
            self.flat[[0, -1]] = _SPIKE_WEIGHT
            self.flat /= self.flat.sum()
            ends = np.arange(centres.size)[:, None] == [0, centres.size - 1]
            self._basis = np.hstack([self._basis, ends])

    def deconvolution(self, evidence: Evidence) -> Deconvolution:
        rows, counts = thinned(evidence, self.edges, _MOST_ROWS)
        chances = likelihood(rows, self.means, self.edges)
        return Deconvolution(chances, counts, self._basis, np.log(self.flat), self._spikes)

    def expected_items(self, evidence: Evidence) -> Floats:
        """How many of these items each cell is thought to hold."""
        weights = self.flat
        if evidence.units.size:
            weights = self.deconvolution(evidence).averaged().weights
        return self.with_unseen(evidence, weights)

    def with_unseen(self, evidence: Evidence, weights: Floats) -> Floats:
        return _UNSEEN_ITEMS * self.flat + evidence.units.size * weights


def learn(question: Question, evidence: Evidence) -> Distribution:
    measured = evidence[evidence.units > 0]
    grid = Grid(measured, question.boundaries)
    yes, weights, tied = question.answers(grid.means), grid.flat, 0.0
    if measured.units.size:
        weights, tied = _with_any_ties(grid.deconvolution(measured), yes)
    weights = grid.with_unseen(measured, weights)
    weights /= weights.sum()
    null, alternative = weights * ~yes, weights * yes
    return Distribution(grid.means, null, alternative, question.boundaries, grid.edges, tied)


def _with_any_ties(deconvolution: Deconvolution, yes: Flags) -> tuple[Floats, float]:
    """The weights, and the share of the items that lie exactly on a boundary.

    Asked "better than chance?", most items may be just at chance. A smooth density puts half of
    those past the boundary, however many readings they have. They get a spike, in the tiny cell on
    the side of no, if that explains the readings better.
    """
    crossings = np.flatnonzero(yes[1:] != yes[:-1])
    smooth, cells = deconvolution.averaged(), crossings + yes[crossings]
    if deconvolution.wants_more(smooth.weights, cells):
        spiked = deconvolution.with_spikes(cells, _TIES_AT_FIRST).averaged()
        tied = float(spiked.weights[cells].sum())
        found = spiked.log_evidence - smooth.log_evidence, tied, tied * deconvolution.counts.sum()
        if np.greater(found, _BARS_FOR_TIES).all(axis=1).any():
            return spiked.weights, tied
    return smooth.weights, 0.0


def learn_labelled(evidence: Evidence, labels: Flags, share: float | None = None) -> Distribution:
    """A distribution for each label. `share` replaces the pilot's own share of alternatives.

    Items after the labelled ones only widen the grid.
    """
    grid, pilot = Grid(evidence[evidence.units > 0], ()), evidence[: labels.size]
    null, alternative = (
        grid.expected_items(pilot[(pilot.units > 0) & (labels == h)]) for h in (0, 1)
    )
    share = float(labels.mean()) if share is None else share
    null *= (1 - share) / null.sum()
    alternative *= share / alternative.sum()
    return Distribution(grid.means, null, alternative, (), grid.edges)


def _axis(evidence: Evidence, boundaries: tuple[float, ...]) -> tuple[Axis, float]:
    """An axis with a focus on the items and one on each boundary, and its finest cell."""
    positions, errors = np.sort(evidence.position(evidence.mean)), evidence.errors
    if not positions.size:
        positions = np.array(boundaries)
        errors = np.ones(1)
    lower, middle, upper = positions[(np.array([0.2, 0.5, 0.8]) * positions.size).astype(int)]
    error = float(np.sort(errors)[errors.size // 2])
    bulk = Focus(middle, max((upper - lower) / 2, error))
    if isinstance(evidence, Counts):
        widths = [max(min(place, math.pi / 2 - place), 1e-4) for place in boundaries]
        foci = [Focus(*each) for each in zip(boundaries, widths, strict=True)]
        return Axis(0, math.pi / 2, (bulk, *foci)), _FINEST * min([0.5, *(20 * w for w in widths)])
    margins = _MARGIN * evidence.errors
    low = (evidence.mean - margins).min(initial=min(boundaries, default=middle) - error)
    high = (evidence.mean + margins).max(initial=max(boundaries, default=middle) + error)
    foci = [Focus(place, bulk.width) for place in boundaries]
    noise = math.sqrt(evidence.variance.min()) if evidence.units.size else 1.0
    finest = max(min(_FINEST * noise, errors.min() / 4), 1e-7 * bulk.width)
    return Axis(low, high, (bulk, *foci)), finest
