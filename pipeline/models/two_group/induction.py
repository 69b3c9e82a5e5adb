"""Backward induction for one test that pays a price for each unit, for many prices at once.

The value held is the *regret*: expected loss plus spending at its price, less the loss that no
measurement removes. It vanishes away from the doubtful states, so the grid can stop there.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pipeline.models.two_group.lagrangian import best_units
from pipeline.models.two_group.risk import Test, risk_after
from pipeline.models.two_group.state_grid import (
    ScaledPrior,
    StateGrid,
    mean_at,
    posterior,
    regret,
    test_at,
    vertex,
)
from pipeline.numerics.checks import Floats
from pipeline.numerics.jit import jit

Moves = NDArray[np.int16]

# The midpoint rule is exact to 1e-4 for a Gaussian whose deviation is this many columns.
_NARROWEST_STEP = 0.7
_LIMIT_LOOKAHEAD = 2


@jit
def _transition(
    prior: ScaledPrior, grid: StateGrid, row: int, column: int, later: int, weights: Floats
) -> tuple[int, int]:
    """Put the chance of each column of a later row into `weights`; return the range that is set.

    The range is (-1, -1) for a step too small for the columns to resolve.
    """
    s, s_next, y = grid.levels[row], grid.levels[later], mean_at(grid, row, column)
    belief, mirror, extent = posterior(prior, s, y), vertex(prior, s_next), grid.extents[later]
    u, columns, reach = s_next - s, grid.columns, grid.reach
    first, last = columns, 0
    weights.fill(0.0)
    for h in range(2):
        chance = 1 / (1 + math.exp(-belief[0] if h else belief[0]))
        centre = (s * y + u * (belief[2] if h else belief[1])) / s_next
        sd = math.sqrt(u * (1 + u * (belief[4] if h else belief[3]))) / s_next / extent[1]
        if sd < _NARROWEST_STEP:
            return -1, -1
        for mean in (centre, 2 * mirror - centre):
            place = (mean - extent[0]) / extent[1] - 0.5
            if not -reach * sd < place < columns + reach * sd:
                continue
            low = int(max(place - reach * sd, 0.0))
            high = int(min(place + reach * sd + 1, columns))
            # A Gaussian on an even grid needs only products after its first three exponentials.
            z = (low - place) / sd
            weight = chance * math.exp(-0.5 * z * z) / (sd * math.sqrt(2 * math.pi))
            ratio, decay = math.exp(-(z + 0.5 / sd) / sd), math.exp(-1 / (sd * sd))
            for column in range(low, high):
                weights[column] += weight
                weight *= ratio
                ratio *= decay
            first, last = min(first, low), max(last, high)
    return first, last


@jit
def _expect(weights: Floats, first: int, last: int, values: Floats, out: Floats) -> None:
    out.fill(0.0)
    column = first
    while column + 4 <= last:  # Four at a time, to load and store `out` less often.
        a, b, c, d = values[column], values[column + 1], values[column + 2], values[column + 3]
        wa, wb = weights[column], weights[column + 1]
        wc, wd = weights[column + 2], weights[column + 3]
        for k in range(out.size):
            out[k] += (wa * a[k] + wb * b[k]) + (wc * c[k] + wd * d[k])
        column += 4
    for rest in range(column, last):
        for k in range(out.size):
            out[k] += weights[rest] * values[rest, k]


@jit
def _finish(
    test: Test, prices: Floats, room: float, whole: bool, value: Floats, spend: Floats
) -> None:
    """Fill every stage's slots with one last measurement, whose size is not bound to the grid."""
    floor, u = risk_after(test, math.inf), 0.0
    for k in range(prices.size):
        u, risk = best_units(test, math.log(prices[k]), 0.0, room, whole, u)
        if u == 0:
            break
        for slot in range(k, value.size, prices.size):
            value[slot], spend[slot] = max(risk - floor, 0.0) + prices[k] * u, u


@jit
def _choose_moves(
    prior: ScaledPrior,
    grid: StateGrid,
    row: int,
    prices: Floats,
    shift: int,
    values: Floats,
    moves: Moves,
    scratch: tuple[Floats, Floats, Floats],
) -> None:
    """Improve a row's values by moving to each later row, which stays in cache for all columns."""
    count, (weights, expected, tried) = prices.size, scratch
    for later in range(row + 1, grid.levels.size if expected.size else 0):
        u, any_promising = grid.levels[later] - grid.levels[row], False
        for column in range(tried.size):
            value, move, promising = values[row, column], moves[row, column], False
            for k in range(count):
                promising |= prices[k] * u < value[shift + k]
            if not promising or (shift == 0 and tried[column] == _LIMIT_LOOKAHEAD):
                continue
            any_promising = True
            first, last = _transition(prior, grid, row, column, later, weights)
            if first < 0:
                continue
            tried[column] += 1
            _expect(weights, first, last, values[later], expected)
            for stage in range(0, expected.size, count):
                for k in range(count):
                    cost = prices[k] * u + expected[stage + k]
                    if cost < value[shift + stage + k]:
                        value[shift + stage + k], move[shift + stage + k] = cost, later
        if not any_promising:
            break


@jit
def _add_up_spending(
    prior: ScaledPrior,
    grid: StateGrid,
    row: int,
    shift: int,
    moves: Moves,
    spending: Floats,
    weights: Floats,
) -> None:
    for column in range(grid.columns if row else 1):
        weighed = first = last = 0
        for slot in range(shift, moves.shape[2]):
            later = int(moves[row, column, slot])
            if later == 0:
                continue
            if later != weighed:
                first, last = _transition(prior, grid, row, column, later, weights)
                weighed = later
            total = grid.levels[later] - grid.levels[row]
            for landing in range(first, last):
                total += weights[landing] * spending[later, landing, slot - shift]
            spending[row, column, slot] = total


@jit
def stop_or_finish(
    prior: ScaledPrior,
    grid: StateGrid,
    row: int,
    prices: Floats,
    room: float,
    whole: bool,
    values: Floats,
    spending: Floats,
) -> None:
    """Start a row's values as those of at most one more measurement, of at most `room` units."""
    for column in range(grid.columns if row else 1):
        test = test_at(prior, grid.levels[row], mean_at(grid, row, column))
        now = regret(test, 0.0)
        for slot in range(values.shape[2]):
            values[row, column, slot] = now
        if room > 0:
            _finish(test, prices, room, whole, values[row, column], spending[row, column])


@jit
def improve_by_moving(
    prior: ScaledPrior,
    grid: StateGrid,
    row: int,
    prices: Floats,
    shift: int,
    values: Floats,
    spending: Floats,
    moves: Moves,
    scratch: tuple[Floats, Floats, Floats],
) -> None:
    _choose_moves(prior, grid, row, prices, shift, values, moves, scratch)
    _add_up_spending(prior, grid, row, shift, moves, spending, scratch[0])


def induct(
    prior: ScaledPrior, grid: StateGrid, prices: Floats, stages: int, cap: float, whole: bool
) -> tuple[Floats, Floats, Moves]:
    """Regret, expected spending and the row to move to, by [row, column, slot].

    A slot is (stages left − 1) × len(prices) + price. Move 0 waits for the last stage. Row 0, where
    nothing is measured, uses column 0 alone and is the only row that can have all the stages left.
    `stages` = 0 stands for unboundedly many.
    """
    shift = prices.size if stages else 0  # From a stage's slots to those of the stage after it.
    shape = (grid.levels.size, grid.columns, max(stages, 1) * prices.size)
    values, spending, moves = np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int16)
    for row in range(shape[0] - 1, -1, -1):
        room = cap - grid.levels[row] if stages or row == shape[0] - 1 else 0.0
        stop_or_finish(prior, grid, row, prices, room, whole, values, spending)
        expected = np.empty(shape[2] - (2 if row else 1) * shift)
        scratch = np.empty(grid.columns), expected, np.zeros(grid.columns if row else 1)
        improve_by_moving(prior, grid, row, prices, shift, values, spending, moves, scratch)
    return values, spending, moves
