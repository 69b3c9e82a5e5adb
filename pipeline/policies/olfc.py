"""`olfc`: open-loop feedback control, the paper's policy (Section III-B)."""

from dataclasses import dataclass
from functools import lru_cache

from pipeline.inference.checks import Floats
from pipeline.inference.spread import spread
from pipeline.models.two_group.allocation import allocate
from pipeline.models.two_group.lookup import tabulated_units
from pipeline.models.two_group.model import Problem
from pipeline.policies.interface import State
from pipeline.policies.uniform import equal_shares


@dataclass(frozen=True)
class OpenLoopFeedback:
    """Plans as if the coming stage were the last (Lemma 3), and spends the share β(t;T) of that."""

    betas: tuple[float, ...]

    def allocate(self, state: State) -> Floats:
        beta, problem = self.betas[state.stage], state.problem
        total = beta * state.budget_left
        if beta == 0 or (problem.homogeneous and not state.spent.any()):
            return equal_shares(state, total)
        plan = single_stage_plan(state)
        if beta == 1:
            return plan
        return spread(total, plan, state.room, True) if problem.whole_units else beta * plan


def single_stage_plan(state: State) -> Floats:
    """The solution of (10) for all that is left: from the table where it applies, else exact."""
    problem = state.problem
    if state.budget_left == state.budget:
        return _opening_plan(problem, state.budget)
    units = tabulated_units(problem, state.spent, state.log_odds, state.budget_left)
    return _exact_plan(state) if units is None else units


@lru_cache(maxsize=2)
def _opening_plan(problem: Problem, budget: float) -> Floats:
    """Nothing is measured yet, so every trial of a batch has the same plan."""
    return _exact_plan(State.start(problem, budget, 1))


def _exact_plan(state: State) -> Floats:
    problem = state.problem
    return allocate(
        state.belief,
        state.budget_left,
        problem.noise_var,
        problem.miss_cost,
        whole_units=problem.whole_units,
        max_units=state.room,
    ).u
