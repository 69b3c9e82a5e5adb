"""The cells and splines on which a distribution of means is learnt."""

import math

import numpy as np

from pipeline.models.grid.axis import Axis, Focus
from pipeline.models.grid.likelihoods.integrals import likelihood, thinned
from pipeline.models.grid.likelihoods.interface import Evidence
from pipeline.models.grid.priors.splines import Deconvolution, cubic_basis
from pipeline.numerics.checks import Floats

_CELLS, _CELLS_WITH_LABELS, _CELLS_PER_E_FOLD = 60, 120, 3.5
_FINEST = 3e-4  # In standard deviations of one reading, so that cells resolve a million units.
_MARGIN = 3.0  # In standard errors, beyond the continuous means that were seen.
_SPLINES = 24
_MOST_ROWS = 400
_SPIKE_WIDTH, _SPIKE_WEIGHT = 1e-6, 0.005
_UNSEEN_ITEMS = 2.0  # Spread evenly, so that no mean is ever ruled out.


class Cells:
    """Cells and splines to suit some items' readings.

    Where the means have an end, the cell there is a spike: many items never pass, or never fail.
    """

    def __init__(self, evidence: Evidence, boundaries: tuple[float, ...]) -> None:
        places = tuple(evidence.transform.position(np.array(boundaries)).tolist())
        axis, finest = _axis(evidence, places)
        count = _CELLS if boundaries else _CELLS_WITH_LABELS
        edges = axis.edges(count, places, finest, _CELLS_PER_E_FOLD)
        ends = np.isfinite(evidence.transform.ends)
        width = min(_SPIKE_WIDTH * (axis.high - axis.low), np.diff(edges).min() / 2)
        edges = np.sort(np.append(edges, np.array([axis.low + width, axis.high - width])[ends]))
        centres = (edges[:-1] + edges[1:]) / 2
        spikes = np.array([0, centres.size - 1])[ends]
        self.edges, self.means = map(evidence.transform.mean_at, (edges, centres))
        self.flat = np.diff(axis.warp(edges))
        self.flat /= self.flat.sum()
        self.flat[spikes] = _SPIKE_WEIGHT
        self.flat /= self.flat.sum()
        splines = cubic_basis(axis.warp(centres) / axis.length, _SPLINES)
        self._basis = np.hstack([splines, np.arange(centres.size)[:, None] == spikes])
        self._spikes = spikes.size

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


def _axis(evidence: Evidence, boundaries: tuple[float, ...]) -> tuple[Axis, float]:
    """An axis with a focus on the items and one on each boundary, and its finest cell."""
    own, errors = evidence.transform.position(evidence.mean), evidence.errors
    noise = float((errors * np.sqrt(evidence.units)).min()) if errors.size else 1.0
    if not own.size:
        own, errors = np.array(boundaries or [0.0]), np.ones(1)
    lower, middle, upper = np.sort(own)[(np.array([0.2, 0.5, 0.8]) * own.size).astype(int)]
    error = float(np.sort(errors)[errors.size // 2])
    bulk = Focus(middle, max((upper - lower) / 2, error))
    low, high = evidence.transform.ends
    # Near an end, detail is needed on the scale of the distance to it.
    widest = math.inf if math.isfinite(high - low) else bulk.width
    widths = [max(min(at - low, high - at, widest), 1e-4 * noise) for at in boundaries]
    if math.isinf(low):
        low = (own - _MARGIN * errors).min(initial=min(boundaries, default=middle) - error)
    if math.isinf(high):
        high = (own + _MARGIN * errors).max(initial=max(boundaries, default=middle) + error)
    finest = min(_FINEST * min([noise, *(20 * width for width in widths)]), errors.min() / 4)
    foci = [Focus(*each) for each in zip(boundaries, widths, strict=True)]
    return Axis(low, high, (bulk, *foci)), max(finest, 1e-7 * min([bulk.width, *widths]))
