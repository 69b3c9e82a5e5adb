"""Learning the variance function from the items' replicates."""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, expit, logsumexp, polygamma

from pipeline.models.grid.axis import isolated
from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.likelihoods.variance_function import (
    Constant,
    Symmetric,
    Tabulated,
    VarianceFunction,
    inside,
)
from pipeline.models.grid.readings import Totals
from pipeline.numerics.checks import Floats
from pipeline.numerics.links import Support, linked, shift_slope, unlinked

_KNOTS = 7
_STRENGTHS = (300.0, 30.0, 3.0, 0.3)  # Of the penalty on bends in log V.
_SLOPE_PRECISION = 1.0  # For the change in log V from one knot to the next.
_LOG_PRIOR_ODDS = -1.0  # That V varies at all.
_NEGLIGIBLE, _PLAIN = 0.2, 1.5  # As the whole range of log V.
_MOST_ITEMS, _FEWEST_ITEMS = 4000, 8
_DEPTH, _NODES = 25.0, 801  # How far the table goes past the knots, and its size.
_CELLS, _LEVELS = 40, 7  # Of the means and of φ, for the trend that noise alone would show.


class Ends(NamedTuple):
    """The least and the greatest possible reading, and whether readings pile up at each."""

    support: tuple[float, float]
    piled: tuple[bool, bool]


def ends_of(batches: BatchTotals, boundaries: tuple[float, ...]) -> Ends:
    """An end is an extreme at which several items have had whole batches, or else it is 0."""
    if not batches.item.size:
        return Ends(Constant.support, (False, False))
    found = []
    for side in (1, -1):
        means = side * batches.mean
        least, limit = means.min(), min((side * each for each in boundaries), default=math.inf)
        there = (means <= least + 1e-13 * abs(least)) & (batches.freedom > 0)
        there &= batches.squares <= (1e-12 * least) ** 2
        piled = np.unique(batches.item[there]).size > 1 and least < min(limit, means.max())
        end = least if piled else 0.0 if least >= 0 < min(limit, means.max()) else -math.inf
        found.append((side * float(end), bool(piled)))
    return Ends((found[0][0], found[1][0]), (found[0][1], found[1][1]))


def fit_variance_function(totals: Totals, ends: Ends) -> VarianceFunction:
    """Regress the items' log variances on their means, as far as the evidence supports a trend."""
    usable = (totals.freedom > 0) & inside(totals.mean, ends.support)
    items = np.flatnonzero(usable & (totals.squares > (1e-12 * totals.mean) ** 2))
    items = items[~isolated(np.sqrt(totals.squares[items] / totals.freedom[items]))]
    if items.size < (1 if any(ends.piled) else _FEWEST_ITEMS):
        return Constant()
    units, means, squares, freedom = (x[items[:: items.size // _MOST_ITEMS + 1]] for x in totals)
    axis = _Axis.of(means, ends.support)
    places = axis.forward(means)
    first, last = np.quantile(places, [0.01, 0.99], method="nearest")
    knots = np.linspace(first, max(last, first + 1e-3), _KNOTS)
    logs, errors = np.log(squares / 2) - digamma(freedom / 2), polygamma(1, freedom / 2)
    fitted, spread = _regression(places, logs, errors, knots)
    seen = fitted
    for _ in range(3):
        if np.ptp(fitted) < _NEGLIGIBLE or spread < 0.02:
            break
        trend = np.interp(places, knots, fitted)
        variances = np.exp(trend) / units / axis.slope(means) ** 2
        artefact = _artefact(places, variances, logs - trend, errors, spread)
        fitted, spread = _regression(places, logs - artefact, errors, knots)
        spread += float(artefact.var())
    # Noise in the means also flattens a real trend, so a plain one is not flattened further.
    fitted = fitted + min(np.ptp(fitted) / _PLAIN, 1) * (seen - fitted)
    if np.ptp(fitted) < _NEGLIGIBLE and not any(ends.piled):
        return Constant()
    return _tabulated(knots, fitted, axis, ends)


class _Axis(NamedTuple):
    """Where log V is smooth: on a logarithm or a logit, or without ends on asinh, for outliers."""

    support: Support
    centre: float
    width: float

    @classmethod
    def of(cls, means: Floats, support: Support) -> "_Axis":
        low, centre, high = np.quantile(means, [0.1, 0.5, 0.9])
        return cls(support, centre, (high - low) or abs(centre) or 1.0)

    @property
    def has_end(self) -> bool:
        return bool(np.isfinite(self.support).any())

    def forward(self, means: Floats) -> Floats:
        if self.has_end:
            return linked(means, self.support)
        return np.arcsinh((means - self.centre) / self.width)

    def backward(self, places: Floats) -> Floats:
        if self.has_end:
            return unlinked(places, self.support)
        return self.centre + self.width * np.sinh(places)

    def slope(self, means: Floats) -> Floats:
        """Of `backward`."""
        if self.has_end:
            return shift_slope(means, self.support)
        return np.hypot(self.width, means - self.centre)


def _regression(
    places: Floats, logs: Floats, errors: Floats, knots: Floats
) -> tuple[Floats, float]:
    """log V at the knots, averaged over no trend and trends of each smoothness, and var(log φ).

    `errors` are the variances of `logs` from sampling.
    """
    basis = np.column_stack([np.interp(places, knots, unit) for unit in np.eye(knots.size)])
    steps, bends = (np.diff(np.eye(knots.size), order, axis=0) for order in (1, 2))
    level = float(np.median(logs))
    logs, fitted = logs - level, np.zeros(knots.size)
    for _ in range(3):
        gaps = logs - basis @ fitted
        # A few wild variances must neither make a trend nor hide one.
        limits = 4 * np.sqrt(errors + (1.5 * np.median(np.abs(gaps))) ** 2)
        gaps = np.clip(gaps, -limits, limits)
        spread = max(float(np.average(gaps**2 - errors, weights=(errors + 1) ** -2)), 0)
        weighted = basis.T / (errors + spread)
        information, scores = weighted @ basis, weighted @ (basis @ fitted + gaps)
        fits, evidences = [], []
        for bending, sloping in [(0, 1e7), *((each, _SLOPE_PRECISION) for each in _STRENGTHS)]:
            prior = bending * bends.T @ bends + sloping * steps.T @ steps + 1e-3 / knots.size**2
            fits.append(np.linalg.solve(information + prior, scores))
            volume = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(information + prior)[1]
            evidences.append((scores @ fits[-1] + volume) / 2)
        trend = logsumexp(evidences[1:])
        chance = expit(trend - math.log(len(_STRENGTHS)) - evidences[0] + _LOG_PRIOR_ODDS)
        fitted = (1 - chance) * fits[0] + chance * np.exp(evidences[1:] - trend) @ np.array(
            fits[1:]
        )
    return fitted + level, spread


def _artefact(
    places: Floats, variances: Floats, logs: Floats, errors: Floats, spread: float
) -> Floats:
    """The log φ to expect of each item from its observed mean alone.

    Noisy items stray further, so those that are seen far out are the noisier, whatever V is.

    Args:
        variances: of `places`, if φ were 1.
        logs, errors: estimates of log φ, and their variances. Its own variance is `spread`.
    """
    levels, priors = np.polynomial.hermite_e.hermegauss(_LEVELS)
    levels = levels * math.sqrt(spread)
    cells = np.linspace(np.quantile(places, 0.001), np.quantile(places, 0.999), _CELLS)
    widths = variances[:, None] * np.exp(levels) + (cells[1] - cells[0]) ** 2 / 3 + 1e-300
    squares = (places[:, None, None] - cells) ** 2 / widths[..., None]
    chances = np.exp(-np.minimum(squares, 100) / 2) / np.sqrt(widths)[..., None]
    blur = errors[:, None] + spread / 4  # The levels are few, so each stands for a range.
    own = priors * np.exp(-np.minimum((logs[:, None] - levels) ** 2 / blur, 100) / 2)
    likelihoods, weights = np.einsum("ij,ijk->ik", own, chances), np.ones(_CELLS)
    for _ in range(40):  # EM for the distribution of the true means.
        weights *= (1 / (likelihoods @ weights)) @ likelihoods / places.size
    posteriors = priors * (chances @ weights)
    expected: Floats = posteriors @ levels / posteriors.sum(axis=1)
    return expected


def _tabulated(knots: Floats, fitted: Floats, axis: _Axis, ends: Ends) -> Tabulated:
    """Beyond the knots log V goes on in a straight line, so the nodes thin out there."""
    half = (knots[-1] - knots[0]) / 2
    width = min(max(half, 0.1), 1.0)
    extent = math.asinh((half + _DEPTH) / width)
    nodes = knots.mean() + width * np.sinh(np.linspace(-extent, extent, _NODES))
    logs = np.interp(nodes, knots, fitted)
    for side, outer, inner in (-1, 0, 1), (1, -1, -2):
        slope = (fitted[outer] - fitted[inner]) / abs(knots[outer] - knots[inner])
        limits = (-2, 0) if math.isfinite(ends.support[outer]) else (0, 2 * axis.has_end)
        # Rare readings off a pile are like counts, whose variance is in proportion to their mean.
        slope = -1 if ends.piled[outer] else np.clip(slope, *limits)
        logs += slope * np.maximum(side * (nodes - knots[outer]), 0)
    means, distinct = np.unique(axis.backward(nodes), return_index=True)
    kept, piles = inside(means, ends.support), tuple(compress(ends.support, ends.piled))
    return (Tabulated if axis.has_end else Symmetric)(
        ends.support, piles, means[kept], logs[distinct[kept]]
    )
