"""The best use of all that is left, if the coming stage were the last."""

import hashlib
import threading
from functools import lru_cache

from pipeline.models.state import State
from pipeline.models.two_group.allocation import allocate
from pipeline.models.two_group.problem import TwoGroupProblem, groups_of
from pipeline.models.two_group.table_solver import tabulated_units
from pipeline.numerics.checks import Floats

_TESTS_TO_KEEP, _MOST_PLANS = 2**21, 4096


def single_stage_plan(state: State) -> Floats:
    """The solution of (10) for all that is left: from the table where it applies, else exact."""
    problem = groups_of(state)
    if state.budget_left == state.budget:
        return _opening_plan(problem, state.budget)
    units = tabulated_units(problem, state.spent, state.log_odds, state.budget_left)
    return _SECOND_PLANS.get(state) if units is None else units


@lru_cache(maxsize=2)
def _opening_plan(problem: TwoGroupProblem, budget: float) -> Floats:
    """Nothing is measured yet, so every trial of a batch has the same plan."""
    return _exact_plan(State.start(problem, budget, 1))


class _SecondPlans:
    """The latest exact plans that follow one stage, which calibration meets again at every T."""

    def __init__(self) -> None:
        self._plans: dict[tuple[object, ...], Floats] = {}
        self._lock = threading.Lock()

    def get(self, state: State) -> Floats:
        if state.stages_used != 1:
            return _exact_plan(state)
        problem, digest = groups_of(state), hashlib.sha256()
        for array in (state.spent, state.mean, *([] if state.room is None else [state.room])):
            digest.update(array.tobytes())
        setting = problem.source, problem.miss_cost, problem.whole_units, state.budget_left
        key = *setting, digest.digest()
        if (plan := self._plans.get(key)) is None:
            plan = _exact_plan(state)
            with self._lock:
                self._plans[key] = plan
                while len(self._plans) > min(_TESTS_TO_KEEP // state.n, _MOST_PLANS):
                    del self._plans[next(iter(self._plans))]
        return plan


_SECOND_PLANS = _SecondPlans()


def _exact_plan(state: State) -> Floats:
    problem = groups_of(state)
    return allocate(
        state.belief,
        state.budget_left,
        problem.noise_var,
        problem.miss_cost,
        whole_units=problem.whole_units,
        max_units=state.room,
    ).u
