"""The best use of all that is left, if the coming stage were the last."""

import hashlib
import threading
from functools import lru_cache

from pipeline.models.state import State
from pipeline.models.two_group.allocation import allocate
from pipeline.models.two_group.problem import TwoGroupProblem, groups_of
from pipeline.models.two_group.table_solver import tabulated_units
from pipeline.numerics.checks import Floats

_TESTS_TO_KEEP, _MOST_SOLUTIONS = 2**21, 4096


def single_stage_plan(state: State) -> Floats:
    """The solution of (10) for all that is left: from the table where it applies, else exact."""
    problem = groups_of(state)
    if state.budget_left == state.budget:
        return _first_stage(problem, state.budget)
    units = tabulated_units(problem, state.spent, state.log_odds, state.budget_left)
    return _SECOND_STAGES.get(state) if units is None else units


@lru_cache(maxsize=2)
def _first_stage(problem: TwoGroupProblem, budget: float) -> Floats:
    """Nothing is measured yet, so every trial of a batch has the same solution."""
    return _solved_exactly(State.start(problem, budget, 1))


class _SecondStageCache:
    """The latest exact solutions after one stage. Calibration asks for the same at every T."""

    def __init__(self) -> None:
        self._solutions: dict[tuple[object, ...], Floats] = {}
        self._lock = threading.Lock()

    def get(self, state: State) -> Floats:
        if state.stages_used != 1:
            return _solved_exactly(state)
        problem, digest = groups_of(state), hashlib.sha256()
        for array in (state.spent, state.mean, *([] if state.room is None else [state.room])):
            digest.update(array.tobytes())
        setting = problem.source, problem.miss_cost, problem.whole_units, state.budget_left
        key = *setting, digest.digest()
        if (units := self._solutions.get(key)) is None:
            units = _solved_exactly(state)
            with self._lock:
                self._solutions[key] = units
                while len(self._solutions) > min(_TESTS_TO_KEEP // state.n, _MOST_SOLUTIONS):
                    del self._solutions[next(iter(self._solutions))]
        return units


_SECOND_STAGES = _SecondStageCache()


def _solved_exactly(state: State) -> Floats:
    problem = groups_of(state)
    return allocate(
        state.belief,
        state.budget_left,
        problem.noise_var,
        problem.miss_cost,
        whole_units=problem.whole_units,
        max_units=state.room,
    ).u
