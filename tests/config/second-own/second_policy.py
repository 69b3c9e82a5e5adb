import random

import numpy as np

SHARE = 0.5


class Haphazard:
    def __init__(self, weights):
        self.weights = weights

    def allocate(self, state):
        share = SHARE * random.uniform(0.9, 1) if state.stages_left > 1 else 1
        weights = np.resize(self.weights, state.n) * (1 + np.random.random(state.n))  # noqa: NPY002
        return weights / weights.sum() * share * state.budget_left


class Tuned:
    def prepare(self, site):
        first = site.task(lambda: 1 + np.random.random())  # noqa: NPY002
        return site.keep("first", first).then(lambda weight: Haphazard([weight, 1]))


def noisy(truth, decisions, state):
    return decisions.sum() + random.random()
