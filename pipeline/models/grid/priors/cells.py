"""The cells and splines on which a distribution of means is learnt."""

import math

import numpy as np

from pipeline.models.grid.axis import Axis, Focus, isolated
from pipeline.models.grid.likelihoods.integrals import likelihood, thinned
from pipeline.models.grid.likelihoods.interface import Evidence
from pipeline.models.grid.priors.splines import Deconvolution, cubic_basis
from pipeline.numerics.checks import Flags, Floats

_CELLS, _CELLS_WITH_LABELS, _CELLS_PER_E_FOLD = 60, 120, 3.5
_FINEST = 3e-4  # In standard deviations of one reading, so that cells resolve a million units.
_MARGIN = 3.0  # In standard errors, beyond the continuous means that were seen.
_SPLINES = 24
_MOST_ROWS = 400
_SPIKE_WIDTH, _SPIKE_WEIGHT = 1e-6, 0.005
_OUTER_WEIGHT = 0.01
_UNSEEN_ITEMS = 2.0  # Spread evenly, so that no mean is ever ruled out.


class Cells:
    """Cells and splines to suit some items' readings.

    Where the means have an end, the cell there is a spike: many items never pass, or never fail.
    """

    def __init__(
        self, evidence: Evidence, boundaries: tuple[float, ...], coarse: bool = False
    ) -> None:
        transform = evidence.transform
        places = tuple(transform.position(np.array(boundaries)).tolist())
        axis, finest = _axis(evidence[_usual(evidence)], places)
        count = _CELLS if boundaries or coarse else _CELLS_WITH_LABELS
        edges = axis.edges(count, places, finest, _CELLS_PER_E_FOLD)
        ends = np.isfinite(transform.ends)
        width = min(_SPIKE_WIDTH * (axis.high - axis.low), np.diff(edges).min() / 2)
        narrow = np.array([axis.low + width, axis.high - width])[ends]
        edges = np.unique(np.concatenate([edges, narrow, _outer_edges(evidence, axis)]))
        centres = (edges[:-1] + edges[1:]) / 2
        spikes = np.array([0, centres.size - 1])[ends]
        self.edges, self.means = map(transform.mean_at, (edges, centres))
        self.flat = np.diff(axis.warp(edges))
        self.flat[(centres < axis.low) | (centres > axis.high)] *= _OUTER_WEIGHT
        self.flat /= self.flat.sum()
        self.flat[spikes] = _SPIKE_WEIGHT
        self.flat /= self.flat.sum()
        splines = cubic_basis(np.clip(axis.warp(centres) / axis.length, 0, 1), _SPLINES)
        self._basis = np.hstack([splines, np.arange(centres.size)[:, None] == spikes])
        self._spikes = spikes.size

    def deconvolution(self, evidence: Evidence) -> Deconvolution:
        rows, counts = thinned(evidence[_usual(evidence)], self.edges, _MOST_ROWS)
        return self.deconvolution_of(likelihood(rows, self.means, self.edges), counts)

    def deconvolution_of(self, likelihoods: Floats, counts: Floats) -> Deconvolution:
        return Deconvolution(likelihoods, counts, self._basis, np.log(self.flat), self._spikes)

    def expected_items(self, evidence: Evidence) -> Floats:
        """How many of these items each cell is thought to hold."""
        weights = self.flat
        if evidence.units.size:
            weights = self.deconvolution(evidence).averaged().weights
        return self.with_unseen(evidence, weights)

    def with_unseen(self, evidence: Evidence, weights: Floats) -> Floats:
        return _UNSEEN_ITEMS * self.flat + evidence.units.size * weights


def _usual(evidence: Evidence) -> Flags:
    """All but the odd item far from the rest, which would otherwise leave them only a few cells."""
    if not evidence.units.size or np.isfinite(evidence.transform.ends).all():
        return np.ones(evidence.units.size, bool)
    positions = evidence.transform.position(evidence.mean)
    return ~isolated(np.abs(positions - np.median(positions)) + _MARGIN * evidence.errors)


def _outer_edges(evidence: Evidence, axis: Axis) -> Floats:
    """Ever wider cells beyond the axis, as far as any item needs."""
    positions, length = evidence.transform.position(evidence.mean), (axis.high - axis.low) / 20
    edges = []
    for side, end, limit in zip(
        (-1, 1), (axis.low, axis.high), evidence.transform.ends, strict=True
    ):
        beyond = (side * (positions - end) + _MARGIN * evidence.errors).max(initial=0) / length
        count = math.ceil(math.log1p(beyond) / math.log(1.5) - 1e-6) if math.isinf(limit) else 0
        edges.append(end + side * length * (1.5 ** np.arange(1.0, count + 1) - 1))
    return np.concatenate(edges)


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
