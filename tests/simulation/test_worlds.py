import weakref

import numpy as np

from pipeline.models.grid.likelihoods.items import DiscreteItems
from pipeline.models.grid.populations import ThresholdDraw
from pipeline.policies.uniform import Uniform
from pipeline.simulation import worlds
from tests.support import paper_problem

DRAWS = weakref.WeakSet()


class Rated(worlds.World):
    """Ratings from 0 to 100, whose chances take 808 bytes a test."""

    def draw(self, key):
        chances = np.full((self.problem.n, 101), 1 / 101)
        DRAWS.add(
            draw := ThresholdDraw(key, np.zeros(self.problem.n, bool), DiscreteItems(0, chances))
        )
        return draw


def test_the_draws_that_tuning_keeps_are_counted_at_their_real_size(monkeypatch):
    monkeypatch.setattr(worlds, "_BYTES_TO_KEEP", 5 * 808 * 100)
    Rated(paper_problem(n=100)).mean_loss(Uniform(), 2, 1, 0, trials=30)
    assert len(DRAWS) == 5
