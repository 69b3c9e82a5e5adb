"""The states of one test, (units spent, mean reading), on a grid that adapts to prior and price.

Readings are rescaled so that the noise variance is 1, the narrower hypothesis sits at 0 and the
wider at `gap` >= 0. The log-odds are a parabola in the mean reading, and two means mirrored in its
vertex have the same future, so the grid holds only the side above the vertex.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.models.two_group.belief import log_likelihood_ratio
from pipeline.models.two_group.risk import Test, boundaries, risk_after, risk_now, standard_form
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.jit import jit


class ScaledPrior(NamedTuple):
    """One class of tests. `origin` and `scale` turn a reading y into (y − origin) · scale."""

    log_odds: float  # Of the wide hypothesis.
    gap: float
    narrow: float
    wide: float
    log_narrow_cost: float
    log_wide_cost: float
    origin: float
    scale: float


class StateGrid(NamedTuple):
    """A row for each level of units. `extents` has each row's lowest mean and its column width."""

    levels: Floats
    extents: Floats
    columns: int
    reach: float  # Standard deviations beyond which a reading is too rare to count.


def rescaled(fields: Floats, noise_var: float, miss_cost: float) -> ScaledPrior:
    log_odds, mu0, mu1, var0, var1 = map(float, fields)
    costs = (0.0, math.log(miss_cost))
    if var0 > var1:
        log_odds, mu0, mu1, var0, var1, costs = -log_odds, mu1, mu0, var1, var0, costs[::-1]
    scale = math.copysign(1 / math.sqrt(noise_var), mu1 - mu0)
    gap = (mu1 - mu0) * scale
    return ScaledPrior(log_odds, gap, var0 / noise_var, var1 / noise_var, *costs, mu0, scale)


@jit
def mean_at(grid: StateGrid, row: int, column: int) -> float:
    return float(grid.extents[row, 0] + (column + 0.5) * grid.extents[row, 1])


@jit
def posterior(prior: ScaledPrior, s: float, y: float) -> tuple[float, float, float, float, float]:
    """(log-odds, narrow mean, wide mean, narrow variance, wide variance) by (5)."""
    evidence = log_likelihood_ratio(s, y, 0.0, prior.gap, prior.narrow, prior.wide)
    keep0, keep1 = 1 / (1 + prior.narrow * s), 1 / (1 + prior.wide * s)
    means = y * prior.narrow * s * keep0, (prior.gap + y * prior.wide * s) * keep1
    return prior.log_odds + evidence, means[0], means[1], prior.narrow * keep0, prior.wide * keep1


@jit
def test_at(prior: ScaledPrior, s: float, y: float) -> Test:
    log_odds, mean0, mean1, var0, var1 = posterior(prior, s, y)
    narrow, wide, gap, var, excess = standard_form(
        log_odds, mean1 - mean0, var0, max(var0, var1), 0.0
    )
    return narrow + prior.log_narrow_cost, wide + prior.log_wide_cost, gap, var, excess


@jit
def regret(test: Test, u: float) -> float:
    """The part of the risk after u more units that yet more would remove."""
    return max(risk_after(test, u) - risk_after(test, math.inf), 0.0)


@jit
def vertex(prior: ScaledPrior, s: float) -> float:
    if prior.wide == prior.narrow:
        return -math.inf
    return -prior.gap * (prior.narrow + 1 / s) / (prior.wide - prior.narrow)


@jit
def _edge(prior: ScaledPrior, s: float, inside: float, outside: float, negligible: float) -> float:
    if regret(test_at(prior, s, outside), 0.0) > negligible:
        return outside
    for _ in range(40):
        middle = 0.5 * (inside + outside)
        if regret(test_at(prior, s, middle), 0.0) > negligible:
            inside = middle
        else:
            outside = middle
    return outside


def build_grid(prior: ScaledPrior, levels: Floats, columns: int, negligible: float) -> StateGrid:
    """Columns that cover the means that can occur and at which the decision is still in doubt."""
    extents = np.ones((levels.size, 2))
    return StateGrid(
        levels, extents, columns, _fill_extents(prior, levels, columns, negligible, extents)
    )


@jit
def _fill_extents(
    prior: ScaledPrior, levels: Floats, columns: int, negligible: float, extents: Floats
) -> float:
    """Fill `extents`, and return the grid's reach."""
    root = test_at(prior, 0.0, 0.0)
    reach = math.sqrt(2 * math.log(max(risk_now(root), 1.0) / negligible))
    for row in range(1, levels.size):
        s = levels[row]
        spread0 = reach * math.sqrt(prior.narrow + 1 / s)
        spread1 = reach * math.sqrt(prior.wide + 1 / s)
        low = max(min(-spread0, prior.gap - spread1), vertex(prior, s))
        high = prior.gap + spread1
        _, toss_up, discriminant = boundaries(root, 1 / s)
        centre = min(max(toss_up, low), high) if discriminant > 0 else low
        low = _edge(prior, s, centre, low, negligible)
        high = _edge(prior, s, centre, high, negligible)
        extents[row, 0], extents[row, 1] = low, max(high - low, 1e-9 * spread0) / columns
    return reach


def unit_levels(
    prior: ScaledPrior,
    rows: int,
    typical: float,
    price: float,
    negligible: float,
    cap: float,
    whole: bool,
) -> Floats:
    """Levels of units from 0 to the most worth buying: dense near `typical`, sparse far beyond."""
    root = test_at(prior, 0.0, 0.0)
    dearest_error = math.exp(min(prior.log_narrow_cost, prior.log_wide_cost))
    most = typical
    while most * price < dearest_error and regret(root, most) > negligible:
        most *= 1.25
    most = min(most, cap)
    knee = min(typical, most) / 4
    steps = np.linspace(0, math.log1p(math.log1p(most / knee) / 3), rows)
    levels: Floats = np.minimum(knee * np.expm1(3 * np.expm1(steps)), most)
    return np.unique(np.minimum(np.ceil(levels - 1e-9), cap)) if whole else levels


@jit
def locate(
    prior: ScaledPrior, grid: StateGrid, spent: Floats, mean: Floats, cells: Integers
) -> None:
    """Fill in each test's cell, as row × columns + column, from its units and its mean reading.

    A test that is no longer in doubt gets the last cell of row 0, where nothing is ever spent.
    """
    levels = grid.levels
    previous, row, mirror = 0.0, 0, 0.0
    for i in range(spent.size):
        if spent[i] != previous:
            previous = spent[i]
            row = min(int(np.searchsorted(levels, previous)), levels.size - 1)
            if row > 1 and levels[row] - previous > previous - levels[row - 1]:
                row -= 1
            mirror = vertex(prior, levels[row])
        y = (mean[i] - prior.origin) * prior.scale
        place = (max(y, 2 * mirror - y) - grid.extents[row, 0]) / grid.extents[row, 1]
        if row == 0:
            cells[i] = 0
        elif 0 <= place < grid.columns:
            cells[i] = row * grid.columns + int(place)
        else:
            cells[i] = grid.columns - 1
