"""An index rule and a metric. From this folder: python -m pipeline.sweep +experiment=own_rule"""

import math

from pipeline import IndexRule


class Studentised(IndexRule):
    """Measures the test whose mean is the fewest of its own standard errors from the threshold."""

    def __init__(self, prior_variance: float) -> None:
        self.prior_variance = prior_variance

    def index(self, test) -> float:
        variance = test.variance + self.prior_variance / test.units
        return test.units * test.distance**2 / variance + math.log(test.units)


def deepest(truth, decisions, state) -> float:
    """The most units that any one test took."""
    return state.spent.max()
