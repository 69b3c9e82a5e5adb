"""`na`: no adaptation."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pipeline.models.state import Problem, State
from pipeline.numerics.checks import Floats
from pipeline.numerics.spread import spread
from pipeline.policies.interface import BasePolicy


@dataclass(frozen=True)
class Uniform(BasePolicy):
    """Spends all that is left at once, equally on every test."""

    def allocate(self, state: State) -> Floats:
        return equal_shares(state, state.budget_left)


def equal_shares(state: State, total: float) -> Floats:
    if state.problem.caps is None and not state.problem.whole_units:
        return np.full(state.n, total / state.n)
    if state.stages_used:
        return _equal_within_limits(state, total)
    return _opening_shares(state.problem, total).copy()


@lru_cache(maxsize=4)
def _opening_shares(problem: Problem, total: float) -> Floats:
    """Nothing is measured yet, so they are the same in every trial."""
    return _equal_within_limits(State.start(problem, total, 1), total)


def _equal_within_limits(state: State, total: float) -> Floats:
    return spread(total, np.ones(state.n), state.room, state.problem.whole_units)
