"""What any budget would buy from here on, for the decisions that the problem asks for.

A planner lowers L(c), the expected loss at a miss cost c. A list of fixed length, or one within a
false discovery rate, is served best by some c, and its own loss follows from L(c) there.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from scipy.special import expit

from pipeline.models.grid.planners.interface import Allocation
from pipeline.models.state import Problem, State
from pipeline.numerics.checks import Floats
from pipeline.numerics.spread import whole_part
from pipeline.policies.aiming import best_miss_cost

_LIST_COSTS = 2.0 ** np.arange(-3, 6)  # The miss costs that are tried for a list of fixed length.
_CLOSE_ENOUGH = 1.005  # Between a budget that is too small and one that suffices.
# One last stage pays dearly to make up for bad luck. If it needs more than this share of what the
# planned stages before it spent, it settles for this multiple of the target.
_USUAL_LAST_STAGE, _NEAR_ENOUGH = 0.3, 1.1

# The best use of a budget, for a miss cost: `plan(miss_cost, budget)`.
PlanFor = Callable[[float, float], Allocation]


class Spending:
    """The coming stages of `state`, as `plan` would spend on them.

    If there is a `hedged` plan, the units are its own, and `plan` only foresees the losses.
    """

    def __init__(self, state: State, plan: PlanFor, hedged: PlanFor | None = None) -> None:
        self._state, self._problem, self._log_odds = state, state.problem, state.log_odds
        self._plan = lru_cache(16)(plan)
        self._left, self._hedged = spendable(state.problem, state.budget_left), hedged

    def units(self) -> Floats:
        """Each item's in the coming stage. With a `target_loss`, only what that needs."""
        target = self._problem.target_loss
        budget = self._left if target is None else self._budget_for(target)
        if not budget:
            return np.zeros(self._problem.n)
        return (self._hedged or self._plan)(self._aim(budget)[0], budget).units

    def least_loss(self) -> float:
        """The loss to expect if all that is left is spent."""
        return self._loss(self._left)

    def _budget_for(self, target: float) -> float:
        state, needed = self._state, self._least_budget(target)
        usual = spendable(self._problem, _USUAL_LAST_STAGE * self._problem.price(state.spent))
        if state.stages_left > 1 or state.stages_used < 2 or needed <= usual:
            return needed
        return max(usual, self._least_budget(_NEAR_ENOUGH * target))

    def _least_budget(self, target: float) -> float:
        if loss_of_deciding(self._problem, self._log_odds) <= target:
            return 0.0
        costs, enough = self._problem.costs, self._left
        too_small = min(1.0 if costs is None else float(costs.min()), enough)
        if self.least_loss() > target:
            return enough
        while enough > _CLOSE_ENOUGH * too_small:
            middle = math.sqrt(too_small * enough)
            if self._loss(middle) <= target:
                enough = middle
            else:
                too_small = middle
        return math.ceil(enough) if counts_whole_units(self._problem) else enough

    def _loss(self, budget: float) -> float:
        return self._aim(budget)[1]()

    def _aim(self, budget: float) -> tuple[float, Callable[[], float]]:
        """The miss cost to plan with, and then the loss of the problem's own decisions."""
        problem, yes, no = self._problem, expit(self._log_odds), expit(-self._log_odds)

        @cache
        def loss_at(cost: float) -> float:
            now = float(np.minimum(no, cost * yes).sum())
            return max(now - self._plan(cost, budget).saving, 0.0)

        if (fdr := problem.fdr) is not None:
            cost = best_miss_cost(loss_at, alternatives := float(yes.sum()), fdr)
            return cost, lambda: _loss_within(problem, alternatives, cost, loss_at(cost))
        if problem.list_length is None:
            return problem.miss_cost, lambda: loss_at(problem.miss_cost)
        cost = _cost_for_length(loss_at)
        return cost, lambda: (1 + problem.miss_cost) * loss_at(cost) / (1 + cost)


def spendable(problem: Problem, budget: float) -> float:
    return whole_part(budget) if counts_whole_units(problem) else budget


def counts_whole_units(problem: Problem) -> bool:
    """Whether a budget is a whole number, as one in a currency need not be."""
    return problem.whole_units and problem.costs is None


def loss_of_deciding(problem: Problem, log_odds: Floats) -> float:
    """Of the problem's own decisions, if they are made now."""
    called = problem.decisions(log_odds)
    return float(
        expit(-log_odds[called]).sum() + problem.miss_cost * expit(log_odds[~called]).sum()
    )


def _cost_for_length(loss_at: Callable[[float], float]) -> float:
    """A list of the right length has as many misses as false alarms, so at least L(c)/(1 + c).

    The policy for the c that makes this greatest attains it.
    """

    def bound(step: int) -> float:
        return float(loss_at(_LIST_COSTS[step]) / (1 + _LIST_COSTS[step]))

    step = int(np.searchsorted(_LIST_COSTS, 1))
    direction = 1 if bound(step + 1) > bound(step) else -1
    while 0 <= step + direction < _LIST_COSTS.size and bound(step + direction) > bound(step):
        step += direction
    return float(_LIST_COSTS[step])


def _loss_within(problem: Problem, alternatives: float, cost: float, least: float) -> float:
    """That of the longest list within the problem's `fdr`, as `aiming.py` derives its length."""
    assert problem.fdr is not None
    odds = problem.fdr / (1 - problem.fdr)
    most = alternatives if problem.list_length is None else problem.list_length
    found = min(max((cost * alternatives - least) / (cost - odds), 0), alternatives)
    false = min(odds * found, math.inf if problem.list_length is None else max(most - found, 0))
    return false + problem.miss_cost * (alternatives - found)
