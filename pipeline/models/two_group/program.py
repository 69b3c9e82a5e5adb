"""Following the dynamic programs behind the bound, re-priced to the budget left."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pipeline.models.state import State
from pipeline.models.two_group.bound import Tables, solve_program
from pipeline.models.two_group.grid import locate
from pipeline.models.two_group.single_stage import groups_of, single_stage_plan
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.compiled import borrowing
from pipeline.numerics.spread import spread

if TYPE_CHECKING:
    from pipeline.models.two_group.model import TwoGroups


@dataclass(frozen=True)
class TabulatedProgram:
    """Each stage takes the price at which expected spending is what is left. The last solves (10).

    Between two tabulated prices, some tests follow the one and the rest the other. That is also
    how a small budget comes to skip some tests altogether.
    """

    bound: float
    error: float
    tables: tuple[Tables, ...]

    def allocate(self, state: State) -> Floats:
        if state.stages_left == 1:
            return single_stage_plan(state)
        if not self.tables:  # Nothing can be learnt.
            return np.zeros(state.n)
        tables, members = self.tables, groups_of(state).classes[1]
        groups = [
            _Group(table, state, members == c if len(tables) > 1 else slice(None))
            for c, table in enumerate(tables)
        ]

        # Price -1 and price `count` stand for the ends: the cheapest, and measuring nothing.
        count = tables[0].moves.shape[1]
        lavish, thrifty, spending = -1, count, {count: 0.0}
        while thrifty - lavish > 1:
            price = (lavish + thrifty) // 2
            spending[price] = sum(group.expected_spending(price) for group in groups)
            if spending[price] > state.budget_left:
                lavish = price
            else:
                thrifty = price
        share = 0.0
        if lavish >= 0:
            share = (state.budget_left - spending[thrifty]) / (spending[lavish] - spending[thrifty])

        units = np.empty(state.n)
        for group in groups:
            units[group.tests] = group.units(thrifty, max(lavish, 0), share)
        if state.room is not None:
            units = np.minimum(units, state.room)
        whole = state.problem.whole_units
        total = min(float(units.sum()), state.budget_left)
        return spread(total, units, state.room, whole) if whole or total < units.sum() else units


def tabulated_program(problem: "TwoGroups", budget: float, stages: int) -> TabulatedProgram:
    return TabulatedProgram(*solve_program(problem, budget, stages))


class _Group:
    """The tests of one class, placed on its grid."""

    def __init__(self, tables: Tables, state: State, tests: NDArray[np.bool_] | slice) -> None:
        self.tests, self.levels, self.spent = tests, tables.grid.levels, state.spent[tests]
        self.cells = np.empty(self.spent.size, np.int64)
        locate(tables.prior, tables.grid, self.spent, state.mean[tests], self.cells)
        prices = tables.moves.shape[1]
        self.moves = tables.moves[state.stages_left - 2].reshape(prices, -1)
        self.spending = tables.spending[state.stages_left - 2].reshape(prices, -1)

    def expected_spending(self, price: int) -> float:
        return _total(self.spending[price], self.cells)

    def units(self, thrifty: int, lavish: int, share: float) -> Floats:
        units, tables = np.empty(self.cells.size), (self.moves, self.spending, self.levels)
        _mix(*tables, self.cells, self.spent, thrifty, lavish, share, units)
        return units


@borrowing
def _total(spending: NDArray[np.float32], cells: Integers) -> float:
    total = 0.0
    for cell in cells:
        total += spending[cell]
    return total


@borrowing
def _mix(
    moves: NDArray[np.int16],
    spending: NDArray[np.float32],
    levels: Floats,
    cells: Integers,
    spent: Floats,
    thrifty: int,
    lavish: int,
    share: float,
    units: Floats,
) -> None:
    """Tests take turns at the lavish price, so that it gets `share` of the gap in spending."""
    owed = 0.0
    for i in range(cells.size):
        cell = cells[i]
        move, extra = 0, float(spending[lavish, cell])
        if thrifty < len(moves):
            move, extra = moves[thrifty, cell], extra - spending[thrifty, cell]
        owed += share * extra
        if extra > 0 and owed >= 0.5 * extra:
            move, owed = moves[lavish, cell], owed - extra
        units[i] = max(levels[move] - spent[i], 0.0)
