"""`learnt`: learns the distribution of means from the readings so far, and plans as if it knew."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import cast

from pipeline.models.grid.diagnosis import diagnose
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.planners.doubts import Doubts
from pipeline.models.grid.planners.gaussian import DemandCurve, PricedAllocation
from pipeline.models.grid.planners.interface import Terms
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.policies.interface import BasePolicy
from pipeline.policies.opening import opening
from pipeline.policies.spending import Spending, loss_of_deciding, spendable


@dataclass(frozen=True)
class Learnt(BasePolicy):
    def allocate(self, state: State) -> Floats:
        model = state.problem
        assert isinstance(model, Threshold)
        if is_opening(state):
            return opening(model, state)
        return model.by_series(state, spending(state).units())


def is_opening(state: State) -> bool:
    """Whether the readings are too few to plan by or to stop on, or could all be copies."""
    model = cast(Threshold, state.problem)
    if not model.can_plan(state) or model.findings(state).unverified:
        return True
    if model.target_loss is None or loss_of_deciding(model, state.log_odds) > model.target_loss:
        return False
    # More readings would not settle whether items are exactly on a boundary.
    return not state.belief.distribution.tied and diagnose(model, state) is not None


def spending(state: State, adjust: Callable[[Doubts], Doubts] = lambda doubts: doubts) -> Spending:
    """By item, whose arms share its units. A forecast may `adjust` what the planner is told."""
    problem, width = state.problem, state.n // state.problem.n
    room = None if state.room is None else state.room.reshape(-1, width).sum(axis=1)
    costs = None if problem.costs is None else problem.costs[::width]
    findings = cast(Threshold, problem).findings(state)

    def terms(miss_cost: float, budget: float) -> Terms:
        return Terms(budget, state.stages_left, miss_cost, room, costs)

    @cache
    def curve(miss_cost: float, hedged: bool) -> DemandCurve:
        doubts = adjust(state.belief.doubts(miss_cost))
        doubts = findings.hedged(doubts, state.belief.evidence.units) if hedged else doubts
        return DemandCurve(doubts, terms(miss_cost, spendable(state.problem, state.budget_left)))

    def plan(cost: float, budget: float, hedged: bool = False) -> PricedAllocation:
        return PricedAllocation(curve(cost, hedged), terms(cost, budget))

    return Spending(state, plan, partial(plan, hedged=True) if findings.suspected_ratio else None)
