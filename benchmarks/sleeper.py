"""A user's policy that takes time but no processor, so that a thread can play a core."""

import time

import numpy as np

SECONDS = 0.3


class Sleeper:
    def allocate(self, state):
        time.sleep(SECONDS)
        return np.full(state.n, state.budget_left / state.n)
