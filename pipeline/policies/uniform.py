"""`na`: no adaptation."""

from dataclasses import dataclass

import numpy as np

from pipeline.models.state import State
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
    return spread(total, np.ones(state.n), state.room, state.problem.whole_units)
