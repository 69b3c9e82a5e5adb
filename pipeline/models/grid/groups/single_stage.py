"""OLFC's single-stage problem, (10), in whole units.

A test's risk need not be convex in its units: one more count may change no decision, where three
would. So each test weighs every amount at once against a price, as in the lattice's last stage.
That misses the optimum by less than one test's saving, which matters only if the tests are few.
"""

import math
from functools import lru_cache

import numpy as np

from pipeline.models.grid.groups.prior import GroupsPrior
from pipeline.models.grid.lattice.induction import Induction
from pipeline.models.grid.lattice.pricing import ItemClass, LatticeAllocation
from pipeline.models.grid.lattice.program import FINE, most_units
from pipeline.models.grid.planners.interface import Terms
from pipeline.models.grid.planners.whole_units import evenly
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.numerics.spread import whole_part
from pipeline.numerics.threads import one_thread

_RESOLUTION = FINE._replace(growth=1.05)  # Every whole number of units up to 30.
_LARGEST_KNAPSACK = 20_000  # Tests in doubt × units left.


@one_thread
def single_stage_plan(prior: GroupsPrior, state: State) -> Floats:
    problem, budget = state.problem, whole_part(state.budget_left)
    room = np.full(state.n, math.inf) if state.room is None else state.room
    # Rounded up, so that a study's budgets share a few tables.
    top = 16 ** math.ceil(math.log(max(most_units(state), 2), 16))
    top = top if problem.caps is None else min(top, int(problem.caps.max()))
    induction = _induction(prior, problem.miss_cost, top)
    tests = ItemClass(induction, np.arange(state.n), state.spent, state.mean, room)
    if tests.items.size * budget > _LARGEST_KNAPSACK:
        terms = Terms(budget, 1, problem.miss_cost, state.room)
        return LatticeAllocation([tests], state.n, terms, _RESOLUTION.price_step).units
    units = np.zeros(state.n)
    units[tests.items] = _knapsack(*tests.choices(), int(budget))
    return units + evenly(budget - units.sum(), room - units, np.ones(state.n))


@lru_cache(maxsize=8)
def _induction(prior: GroupsPrior, miss_cost: float, top: int) -> Induction:
    return Induction(prior.family, prior.distribution(miss_cost), miss_cost, top, _RESOLUTION)


def _knapsack(units: Floats, savings: Floats, budget: int) -> Floats:
    """Of choices by [test, choice], the units of those that save most within the budget."""
    if not len(units):
        return np.zeros(0)
    amounts, best, taken = np.arange(budget + 1), np.zeros(budget + 1), []
    for costs, gains in zip(units.astype(np.int64), savings, strict=True):
        useful = (gains > 0) & (costs <= budget)
        costs, gains = np.append(0, costs[useful]), np.append(0, gains[useful])
        left = amounts - costs[:, None]
        totals = np.where(left >= 0, best[left] + gains[:, None], -math.inf)
        best = totals.max(axis=0)
        taken.append(costs[totals.argmax(axis=0)])
    chosen = np.zeros(len(units))
    for test in reversed(range(len(units))):
        chosen[test] = taken[test][budget]
        budget -= taken[test][budget]
    return chosen
