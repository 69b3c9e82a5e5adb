"""`learnt`: learns the distribution of means from the readings so far, and plans as if it knew."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import expit

from pipeline.models.grid.belief import GridBelief
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.planners.gaussian import GaussianPlanner
from pipeline.models.grid.planners.interface import Allocation, Terms
from pipeline.models.grid.planners.whole_units import scattered
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.numerics.spread import spread, whole_part
from pipeline.policies.aiming import best_miss_cost
from pipeline.policies.interface import BasePolicy

# The first of T stages gets this power of T as its share. Over bell-shaped, U-shaped and spiky
# distributions, that costs about 1% against the best first stage for each.
_OPENING_POWER = -0.75
_LEAST_DEPTH = 2  # One reading an item cannot tell differences between items from noise.
_PAIRED_SHARE = 0.2  # Of a lone stage's budget, if it must show the noise too.


@dataclass(frozen=True)
class Learnt(BasePolicy):
    def allocate(self, state: State) -> Floats:
        model = state.problem
        assert isinstance(model, Threshold)
        if not model.can_plan(state) or model.findings(state).unverified:
            return _opening(state, model.knows_noise(state))

        belief: GridBelief = state.belief

        @cache
        def plan(miss_cost: float) -> Allocation:
            terms = Terms(whole_part(state.budget_left), state.stages_left, miss_cost, state.room)
            return GaussianPlanner(belief.doubts(miss_cost)).plan(terms)

        def loss(miss_cost: float) -> float:
            return max(belief.loss(miss_cost) - plan(miss_cost).saving, 0.0)

        if model.fdr is None:
            return plan(model.question.planning_cost(belief, model.miss_cost)).units
        return plan(best_miss_cost(loss, float(expit(belief.log_odds).sum()), model.fdr)).units


def _opening(state: State, knows_noise: bool) -> Floats:
    """Equal units for every item, or if the budget is small, two each for some."""
    budget = whole_part(state.budget_left)
    room = np.full(state.n, budget) if state.room is None else state.room
    order = np.argsort(scattered(np.arange(state.n)), kind="stable")
    units = np.zeros(state.n)
    if state.stages_left == 1:
        if not knows_noise and budget < (1 + _PAIRED_SHARE) * state.n:
            units[order] = _in_turn(max(_PAIRED_SHARE * budget, min(budget, 2)), room[order])
        wanting = (units == 0) if (units == 0).any() else np.ones(state.n, bool)
        left = budget - units.sum()
        units[order] += spread(left, wanting[order] * 1.0, (room - units)[order], True)
        return units
    total = max(min(budget, room.sum()) * state.stages_left**_OPENING_POWER, min(budget, 2))
    if total < _LEAST_DEPTH * state.n:
        units[order] = _in_turn(total, room[order])
        return units
    even: Floats = np.minimum(round(total / state.n), room)
    return even


def _in_turn(total: float, room: Floats) -> Floats:
    wanted = np.minimum(room, _LEAST_DEPTH)
    return np.where(np.cumsum(wanted) <= total, wanted, 0)
