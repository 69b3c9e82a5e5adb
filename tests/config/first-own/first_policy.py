import numpy as np

from pipeline import Belief, State

SHARE = 0.5


class Own:
    def __init__(self, token):
        self.token = token

    def allocate(self, state):
        assert isinstance(state, State)
        assert isinstance(state.belief, Belief)
        share = SHARE if state.stages_left > 1 else 1
        return np.full(state.n, share * state.budget_left / state.n)
