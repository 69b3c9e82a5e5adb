"""One trial: a policy spends a budget on one draw, and its decisions are scored."""

from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pipeline.inference.checks import Flags, Floats
from pipeline.models.interface import Draw, Model
from pipeline.models.state import State
from pipeline.policies.interface import Policy, PolicyError, bayes_decisions, isolated, seen_by

if TYPE_CHECKING:
    from pipeline.simulation.worlds import World

_SLACK = 1e-9  # Rounding that is not overspending.


class Outcome(NamedTuple):
    risk: float
    loss: float
    false_alarms: float
    misses: float
    spent: float


def play(policy: Policy, problem: Model, draw: Draw, budget: float, stages: int) -> Iterator[State]:
    """The state at the start and after each stage."""
    state = State.start(seen_by(policy, problem), budget, stages, draw.key)
    for _ in range(stages):
        yield state
        units = next_units(policy, state)
        state = state.after(units, *draw.read(state, units))
    yield state


def run_trial(policy: Policy, world: "World", draw: Draw, budget: float, stages: int) -> Outcome:
    problem = world.problem
    with isolated(policy, draw.key) as player:
        (state,) = deque(play(player, problem, draw, budget, stages), maxlen=1)
        decisions = _checked_decisions(getattr(player, "decide", bayes_decisions)(state), problem.n)
    false_alarms = int(np.count_nonzero(decisions & ~draw.truth))
    misses = int(np.count_nonzero(draw.truth & ~decisions))
    loss = false_alarms + problem.miss_cost * misses
    risk = world.risk(state, decisions)
    return Outcome(risk, loss, false_alarms, misses, budget - state.budget_left)


def foreseen_risk(
    policy: Policy, problem: Model, draw: Draw, budget: float, stages: int
) -> float | None:
    """The same mean as a trial's `risk`, with less variance, or None if there is no such formula.

    The last stage's readings are averaged over instead of being drawn.
    """
    if type(problem).foreseen_loss is Model.foreseen_loss:
        return None
    with isolated(policy, draw.key) as player:
        if hasattr(player, "decide") or seen_by(player, problem) is not problem:
            return None
        state = State.start(problem, budget, stages, draw.key)
        while True:
            units = next_units(player, state)
            if state.stages_left == 1 or units.sum() >= state.budget_left * (1 - _SLACK):
                return problem.foreseen_loss(state, units)
            state = state.after(units, *draw.read(state, units))


def next_units(policy: Policy, state: State) -> Floats:
    """The policy's units for the coming stage. Raises PolicyError if they break a limit."""
    if not state.budget_left > 0:
        return np.zeros(state.n)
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
