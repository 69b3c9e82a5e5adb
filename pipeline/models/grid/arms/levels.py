"""Where on the scale an item's two means lie, given their difference.

Near an end of the scale this says much: an item that always passes in both arms has not changed.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pipeline.models.grid.likelihoods.interface import Evidence
from pipeline.models.grid.likelihoods.transforms import Transform
from pipeline.models.grid.priors.splines import Deconvolution, cubic_basis
from pipeline.numerics.checks import Floats, Integers

_AVERAGES, _GAPS = 24, 25  # Cells of the fit.
_AVERAGE_SPLINES, _GAP_SPLINES, _STRENGTH = 10, 11, 0.3
_MOST_ITEMS = 1000  # That the fit looks at.
_CELLS, _DIFFERENCES = 96, 161  # Of the table.
_TIE = 1e-3  # A smaller difference than this share of the scale is taken for none.
_FLOOR = 1e-4  # Of the greatest density, so that no level is ruled out.


class Levels(Protocol):
    """Positions are on the axis of the arms' own evidence."""

    @property
    def span(self) -> tuple[float, float]:
        """The least and the greatest position."""

    def weights(self, arms: Integers, edges: Floats, differences: Floats) -> Floats:
        """By [row, cell, difference]: the chance that the row's arm is between these positions."""

    def second_means(self, differences: Floats, random: np.random.Generator) -> Floats:
        """A draw of the second arm's mean for each difference."""


@dataclass(frozen=True, eq=False)
class FlatLevels:
    """On a scale without ends, the level says nothing of the difference. `seen` are some means."""

    seen: Floats
    span = (-math.inf, math.inf)

    def weights(self, arms: Integers, edges: Floats, differences: Floats) -> Floats:
        widths = np.diff(edges)
        weights: Floats = (widths / widths.sum(axis=1, keepdims=True))[..., None]
        return weights

    def second_means(self, differences: Floats, random: np.random.Generator) -> Floats:
        return random.choice(self.seen, differences.size)


@dataclass(frozen=True, eq=False)
class LearntLevels:
    """The log density of two positions is a function of their average plus one of their gap.

    Attributes:
        averages, gaps: each function, as its arguments and its values.
    """

    transform: Transform
    span: tuple[float, float]
    averages: tuple[Floats, Floats]
    gaps: tuple[Floats, Floats]

    def weights(self, arms: Integers, edges: Floats, differences: Floats) -> Floats:
        low, high = self.span
        places = (edges - low) * (_CELLS / (high - low))
        cells = np.clip(places.astype(np.int64), 0, _CELLS - 1)
        rows, shares = (
            (cells + (_CELLS + 1) * arms[:, None])[..., None],
            (places - cells)[..., None],
        )
        columns, table = self._nearest(differences), self._table.reshape(-1, _DIFFERENCES)
        if differences.ndim == 1:
            table = table[:, columns]
            below = table[rows[..., 0]] + shares * np.diff(table, axis=0)[rows[..., 0]]
        else:
            below = table[rows, columns[:, None]]
            below += shares * (table[rows + 1, columns[:, None]] - below)
        weights: Floats = np.diff(below, axis=1)
        return weights

    def second_means(self, differences: Floats, random: np.random.Generator) -> Floats:
        below = self._table[1][:, self._nearest(differences)]
        cells = (below < random.random(differences.size)).sum(axis=0).clip(1, _CELLS)
        low, high = self.span
        places = (cells - random.random(cells.size)) / _CELLS
        return self.transform.mean_at(low + (high - low) * places)

    @cached_property
    def _differences(self) -> Floats:
        low, high = self.transform.mean_at(np.array(self.span))
        return _closing_in(0.999 * (high - low), _TIE * (high - low), _DIFFERENCES)

    def _nearest(self, differences: Floats) -> Integers:
        return np.searchsorted(_middles(self._differences), differences)

    @cached_property
    def _table(self) -> Floats:
        """By [arm, edge, difference]: the chance that the arm's position is below the edge."""
        transform, table = self.transform, np.zeros((2, _CELLS + 1, _DIFFERENCES))
        edges = transform.mean_at(np.linspace(*self.span, _CELLS + 1))[:, None]
        for arm, sign in enumerate((1, -1)):
            # The cells are cut to where both means are on the scale.
            gaps = sign * self._differences
            means = np.clip(edges, edges[0] + np.maximum(gaps, 0), edges[-1] + np.minimum(gaps, 0))
            own, other = map(transform.position, (means, np.maximum(means - gaps, edges[0])))
            logs = np.interp(_middles(own + other) / 2, *self.averages)
            logs += np.interp(sign * _middles(own - other), *self.gaps)
            # From a density in the two positions to one in a position and the difference.
            steps = np.diff(own, axis=0) * np.diff(other, axis=0)
            steps /= np.maximum(np.diff(means, axis=0), 1e-12 * (edges[-1] - edges[0]))
            # That grows without limit at the ends, and does not hold for arms that are just alike.
            is_tie = np.abs(gaps) < _TIE * (edges[-1] - edges[0])
            steps = np.where(is_tie, np.diff(own, axis=0), steps)
            weights = steps * (np.exp(logs - logs.max(axis=0)) + _FLOOR)
            table[arm, 1:] = np.cumsum(weights, axis=0) / weights.sum(axis=0)
        return table


def learn_levels(arms: Evidence) -> Levels:
    """`arms` has each item's first arm, and then its second."""
    transform, seen = arms.transform, arms[arms.units > 0]
    low, high = transform.ends
    if math.isinf(low) and math.isinf(high):
        return FlatLevels(seen.mean if seen.units.size else np.zeros(1))
    if not seen.units.size:
        low, high = (low, high) if math.isfinite(high - low) else (max(low, -1), min(high, 1))
        flat = np.zeros(1), np.zeros(1)
        return LearntLevels(transform, (low, high), flat, flat)
    places = transform.position(seen.mean)
    low = max(low, float((places - 4 * seen.errors).min()))
    high = min(high, float((places + 4 * seen.errors).max()))
    step = (high - low) / _AVERAGES
    averages = low + step * (np.arange(_AVERAGES) + 0.5)
    gaps = _closing_in(0.9 * (high - low), step / 2, _GAPS)
    by_average, by_gap = np.nonzero(
        np.abs(gaps) / 2 < np.minimum(averages - low, high - averages)[:, None]
    )
    average, gap = averages[by_average], gaps[by_gap]
    likelihood, counts = _likelihood(arms, (average + gap / 2, average - gap / 2), step)

    average_basis = cubic_basis((averages - low) / (high - low), _AVERAGE_SPLINES)
    average_basis = np.hstack([average_basis, np.eye(_AVERAGES)[:, [0, -1]]])
    gap_basis = cubic_basis(np.linspace(0, 1, _GAPS), _GAP_SPLINES)
    basis = np.hstack([gap_basis[by_gap], average_basis[by_average]])
    problem = _TwoSplines(likelihood, counts, basis, np.zeros(len(basis)), 2)
    fitted = problem.fit(_STRENGTH, np.zeros(basis.shape[1])).coefficients
    return LearntLevels(
        transform,
        (low, high),
        (averages, average_basis @ fitted[_GAP_SPLINES:]),
        (gaps, gap_basis @ fitted[:_GAP_SPLINES] - np.log(np.gradient(gaps))),
    )


class _TwoSplines(Deconvolution):
    def penalty(self, strength: float) -> Floats:
        """No smoothing links the end of one spline to the start of the other."""
        joint = np.diff(np.eye(self.basis.shape[1]), 2, axis=0)[_GAP_SPLINES - 2 : _GAP_SPLINES]
        penalty: Floats = super().penalty(strength) - strength * joint.T @ joint
        return penalty


def _likelihood(
    arms: Evidence, places: tuple[Floats, Floats], step: float
) -> tuple[Floats, Floats]:
    """By [row, cell], and how many items each row stands for."""
    items = np.flatnonzero((arms.units.reshape(-1, 2) > 0).any(axis=1))
    some = items[np.unique(np.linspace(0, items.size - 1, _MOST_ITEMS).astype(np.int64))]
    distinct, codes = arms[np.column_stack([2 * some, 2 * some + 1]).ravel()].distinct()
    pairs, counts = np.unique(codes.reshape(-1, 2), axis=0, return_counts=True)
    logs = np.zeros((len(pairs), places[0].size))
    for arm, place in enumerate(places):
        rows = distinct[pairs[:, arm]]
        # An item that is sharper than the cells is blurred, so that it does not fall between them.
        power = np.minimum(2 * rows.errors / step, 1)[:, None] ** 2
        logs += power * rows.log_likelihood(rows.transform.mean_at(place))
    logs -= logs.max(axis=1, keepdims=True)
    return np.exp(np.maximum(logs, -60)), counts.astype(float) * (items.size / some.size)


def _closing_in(reach: float, finest: float, count: int) -> Floats:
    """Values from −`reach` to `reach`, even within `finest` of 0 and ever sparser beyond."""
    return finest * np.sinh(np.linspace(-1, 1, count) * math.asinh(reach / finest))


def _middles(edges: Floats) -> Floats:
    return (edges[:-1] + edges[1:]) / 2
