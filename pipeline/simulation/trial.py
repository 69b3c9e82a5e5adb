"""One trial: a policy spends a budget on one draw and decides."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from pipeline.models.interface import Draw, Model
from pipeline.models.state import State
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.index_allocation import allocate_by_index
from pipeline.numerics.spread import whole_part
from pipeline.policies.interface import BasePolicy, Policy, PolicyError

_SLACK = 1e-9  # Rounding that is not overspending.


def play(
    policy: BasePolicy, problem: Model, draw: Draw, budget: float, stages: int
) -> Iterator[State]:
    """The state at the start and after each stage. All of a sequential policy's units are one."""
    state = State.start(policy.sees(problem), budget, stages, draw.key)
    if policy.is_sequential:
        yield from (state, _after_every_unit(policy, state, draw))
        return
    for _ in range(stages):
        yield state
        units, total = _units_and_sum(policy, state)
        state = state.after(units, *draw.read(state, units), total=total)
    yield state


def _after_every_unit(policy: BasePolicy, state: State, draw: Draw) -> State:
    caps = np.full(state.n, np.inf) if state.room is None else np.floor(state.room)
    with policy.ranking(state.problem) as ranking:
        totals, stuck = allocate_by_index(
            draw.unit_sampler(), int(whole_part(state.budget)), caps, *ranking
        )
        units, sums, squares = totals.T.copy()
        if stuck >= 0:
            record = f"{units[stuck]:g} units with a mean of {sums[stuck] / units[stuck]:.6g}"
            raise PolicyError(f"index returned NaN, or raised, for {record}")
    spread = (squares, np.maximum(units - 1, 0)) if state.problem.uses_spread else ()
    return state.after(units, sums / np.where(units > 0, units, np.nan), *spread)


def decided(
    policy: BasePolicy, problem: Model, draw: Draw, budget: float, stages: int
) -> tuple[State, Flags]:
    """The last state, and the policy's decisions there."""
    with policy.isolated(draw.key) as player:
        (state,) = deque(play(player, problem, draw, budget, stages), maxlen=1)
        return state, _checked_decisions(player.decide(state), problem.n)


def errors_of(draw: Draw, decisions: Flags) -> tuple[int, int]:
    """False alarms and misses."""
    wrong = decisions & ~draw.truth, draw.truth & ~decisions
    return int(np.count_nonzero(wrong[0])), int(np.count_nonzero(wrong[1]))


def foreseen_risk(
    policy: BasePolicy, problem: Model, draw: Draw, budget: float, stages: int
) -> float | None:
    """The same mean as a trial's `risk`, with less variance, or None if there is no such formula.

    The last stage's readings are averaged over instead of being drawn.
    """
    if type(problem).foreseen_loss is Model.foreseen_loss:
        return None
    with policy.isolated(draw.key) as player:
        if player.has_own_decisions or player.sees(problem) is not problem:
            return None
        if (risk := player.foresight(problem, draw, budget, stages)) is not None:
            return float(risk)
        state = State.start(problem, budget, stages, draw.key)
        while True:
            units, total = _units_and_sum(player, state)
            if state.stages_left == 1 or total >= state.budget_left * (1 - _SLACK):
                return problem.foreseen_loss(state, units)
            state = state.after(units, *draw.read(state, units), total=total)


def next_units(policy: Policy, state: State) -> Floats:
    """The policy's units for the coming stage. Raises PolicyError if they break a limit."""
    return _units_and_sum(policy, state)[0]


def _units_and_sum(policy: Policy, state: State) -> tuple[Floats, float]:
    if not state.budget_left > 0:
        return np.zeros(state.n), 0.0
    units = np.array(policy.allocate(state), dtype=np.float64)
    if units.shape != (state.n,):
        fault = f"returned shape {units.shape} for {state.n} tests"
    elif not units.min() >= 0:
        fault = "returned NaN units" if np.isnan(units).any() else "returned negative units"
    elif (total := state.problem.price(units)) > state.budget_left + _SLACK * state.budget:
        fault = f"overspent: {total:.10g} units, with {state.budget_left:.10g} left"
    elif _exceeds_room(units, state):
        fault = "gave a test more than max_units allows (see state.room)"
    elif state.problem.whole_units and (units != np.floor(units)).any():
        fault = "returned fractions, though whole_units is set"
    else:
        return units, total
    raise PolicyError(f"at stage {state.stage}, allocate {fault}")


def _exceeds_room(units: Floats, state: State) -> bool:
    if (room := state.room) is None or not (units > room).any():
        return False
    return bool((units > room + _SLACK * (room + state.spent)).any())


def _checked_decisions(returned: ArrayLike, n: int) -> Flags:
    decisions = np.asarray(returned)
    if decisions.shape != (n,) or not (decisions.dtype == bool or np.isin(decisions, (0, 1)).all()):
        raise PolicyError(f"decide must return {n} values, each True or False")
    return decisions.astype(bool)
