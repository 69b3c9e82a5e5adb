"""Following the dynamic programs behind the bound, re-priced to the budget left."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pipeline.models.state import State
from pipeline.models.two_group.bound import DecisionTable, solve_program
from pipeline.models.two_group.problem import TwoGroupProblem, groups_of
from pipeline.models.two_group.single_stage import single_stage_plan
from pipeline.models.two_group.state_grid import locate
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.jit import jit
from pipeline.numerics.spread import spread


@dataclass(frozen=True)
class TabulatedProgram:
    """Each stage takes the price at which expected spending is what is left. The last solves (10).

    Between two tabulated prices, some tests follow the one and the rest the other. That is also
    how a small budget comes to skip some tests altogether.
    """

    bound: float
    error: float
    tables: tuple[DecisionTable, ...]

    def allocate(self, state: State) -> Floats:
        if state.stages_left == 1:
            return single_stage_plan(state)
        if not self.tables:  # Nothing can be learnt.
            return np.zeros(state.n)
        tables, members = self.tables, groups_of(state).classes[1]
        groups = [
            _ClassOnGrid(table, state, members == c if len(tables) > 1 else slice(None))
            for c, table in enumerate(tables)
        ]

        # Price -1 and price `count` are sentinels, for the cheapest and for measuring nothing.
        count = tables[0].moves.shape[1]
        over, under, spending = -1, count, {count: 0.0}
        while under - over > 1:
            price = (over + under) // 2
            spending[price] = sum(group.expected_spending(price) for group in groups)
            if spending[price] > state.budget_left:
                over = price
            else:
                under = price
        share = 0.0
        if over >= 0:
            share = (state.budget_left - spending[under]) / (spending[over] - spending[under])

        units = np.empty(state.n)
        for group in groups:
            units[group.tests] = group.units(under, max(over, 0), share)
        if state.room is not None:
            units = np.minimum(units, state.room)
        whole = state.problem.whole_units
        total = min(float(units.sum()), state.budget_left)
        return spread(total, units, state.room, whole) if whole or total < units.sum() else units


def tabulated_program(problem: TwoGroupProblem, budget: float, stages: int) -> TabulatedProgram:
    return TabulatedProgram(*solve_program(problem, budget, stages))


class _ClassOnGrid:
    """The tests of one class, placed on its grid."""

    def __init__(
        self, tables: DecisionTable, state: State, tests: NDArray[np.bool_] | slice
    ) -> None:
        self.tests, self.levels, self.spent = tests, tables.grid.levels, state.spent[tests]
        self.cells = np.empty(self.spent.size, np.int64)
        locate(tables.prior, tables.grid, self.spent, state.mean[tests], self.cells)
        prices = tables.moves.shape[1]
        self.moves = tables.moves[state.stages_left - 2].reshape(prices, -1)
        self.spending = tables.spending[state.stages_left - 2].reshape(prices, -1)

    def expected_spending(self, price: int) -> float:
        return _total(self.spending[price], self.cells)

    def units(self, under: int, over: int, share: float) -> Floats:
        units, tables = np.empty(self.cells.size), (self.moves, self.spending, self.levels)
        _mix(*tables, self.cells, self.spent, under, over, share, units)
        return units


@jit
def _total(spending: NDArray[np.float32], cells: Integers) -> float:
    total = 0.0
    for cell in cells:
        total += spending[cell]
    return total


@jit
def _mix(
    moves: NDArray[np.int16],
    spending: NDArray[np.float32],
    levels: Floats,
    cells: Integers,
    spent: Floats,
    under: int,
    over: int,
    share: float,
    units: Floats,
) -> None:
    """Just enough tests follow the cheaper price to add `share` of the gap in spending."""
    owed = 0.0
    for i in range(cells.size):
        cell = cells[i]
        move, extra = 0, float(spending[over, cell])
        if under < len(moves):
            move, extra = moves[under, cell], extra - spending[under, cell]
        owed += share * extra
        if extra > 0 and owed >= 0.5 * extra:
            move, owed = moves[over, cell], owed - extra
        units[i] = max(levels[move] - spent[i], 0.0)
