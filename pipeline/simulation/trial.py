"""One trial: a policy spends a budget on one draw, and its decisions are scored."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pipeline.inference.checks import Flags, Floats
from pipeline.inference.losses import foreseen_loss, posterior_loss
from pipeline.inference.spread import whole_part
from pipeline.models.two_group.model import Problem
from pipeline.policies.interface import Policy, State, bayes_decisions
from pipeline.simulation.worlds import Draw, GaussianDraw

_SLACK = 1e-9  # Rounding that is not overspending.


class PolicyError(ValueError):
    """A policy returned something that cannot be carried out."""


class Outcome(NamedTuple):
    risk: float
    loss: float
    false_alarms: float
    misses: float
    spent: float


def total_budget(problem: Problem, per_test: float) -> float:
    budget = per_test * problem.n
    return whole_part(budget) if problem.whole_units else budget


def play(
    policy: Policy, problem: Problem, draw: Draw, budget: float, stages: int
) -> Iterator[State]:
    """The state at the start and after each stage."""
    state = State.start(problem, budget, stages, draw.key)
    for _ in range(stages):
        yield state
        units = next_units(policy, state) if state.budget_left > 0 else np.zeros(problem.n)
        state = state.after(units, draw.read(state, units))
    yield state


def run_trial(policy: Policy, problem: Problem, draw: Draw, budget: float, stages: int) -> Outcome:
    """`risk` is NaN unless the draw came from the problem's own prior."""
    (state,) = deque(play(policy, problem, draw, budget, stages), maxlen=1)
    decisions = _checked_decisions(getattr(policy, "decide", bayes_decisions)(state), problem.n)
    risk = math.nan
    if isinstance(draw, GaussianDraw):
        risk = posterior_loss(state.log_odds, decisions, problem.miss_cost)
    false_alarms = int(np.count_nonzero(decisions & ~draw.truth))
    misses = int(np.count_nonzero(draw.truth & ~decisions))
    loss = false_alarms + problem.miss_cost * misses
    return Outcome(risk, loss, false_alarms, misses, budget - state.budget_left)


def foreseen_risk(
    policy: Policy, problem: Problem, draw: Draw, budget: float, stages: int
) -> float:
    """The same mean as a trial's `risk` under Bayes decisions, with less variance.

    The last stage's readings are averaged over by (7) instead of being drawn.
    """
    state = State.start(problem, budget, stages, draw.key)
    while True:
        units = next_units(policy, state) if state.budget_left > 0 else np.zeros(problem.n)
        if state.stages_left == 1 or units.sum() >= state.budget_left * (1 - _SLACK):
            costs = problem.noise_var, problem.miss_cost
            return foreseen_loss(
                problem.columns, state.spent, state.log_odds, state.mean, units, *costs
            )
        state = state.after(units, draw.read(state, units))


def next_units(policy: Policy, state: State) -> Floats:
    """The policy's units for the coming stage. Raises PolicyError if they break a limit."""
    units = np.array(policy.allocate(state), dtype=np.float64)
    if units.shape != (state.n,):
        fault = f"returned shape {units.shape} for {state.n} tests"
    elif not units.min() >= 0:
        fault = "returned NaN units" if np.isnan(units).any() else "returned negative units"
    elif units.sum() > state.budget_left + _SLACK * state.budget:
        fault = f"overspent: {units.sum():.10g} units, with {state.budget_left:.10g} left"
    elif (
        state.room is not None and (units > state.room + _SLACK * (state.room + state.spent)).any()
    ):
        fault = "gave a test more than max_units allows (see state.room)"
    elif state.problem.whole_units and (units != np.floor(units)).any():
        fault = "returned fractions, though whole_units is set"
    else:
        return units
    raise PolicyError(f"at stage {state.stage}, allocate {fault}")


def _checked_decisions(returned: ArrayLike, n: int) -> Flags:
    decisions = np.asarray(returned)
    if decisions.shape != (n,) or not (decisions.dtype == bool or np.isin(decisions, (0, 1)).all()):
        raise PolicyError(f"decide must return {n} values, each True or False")
    return decisions.astype(bool)
