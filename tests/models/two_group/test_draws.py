from dataclasses import replace

import numpy as np

from pipeline import Belief
from pipeline.models.two_group.draws import GaussianDraw, KeptDraws
from pipeline.models.two_group.model import TwoGroups

PROBLEM = TwoGroups(Belief(0.1, 0, 1, 0, 0.1), 5000)
ROOM_FOR_TWO = 2 * GaussianDraw(PROBLEM, (0,)).nbytes


def test_a_draw_is_shared_only_by_problems_that_would_draw_the_same():
    kept = KeptDraws()
    draw = kept.get(PROBLEM, (0, 1))
    assert kept.get(replace(PROBLEM, miss_cost=3.0), (0, 1)) is draw
    assert kept.get(PROBLEM, (0, 2)) is not draw
    for change in ({"n": 5001}, {"noise_var": 2.0}, {"prior": Belief(0.1, 0, 2, 0, 0.1)}):
        assert kept.get(replace(PROBLEM, **change), (0, 1)) is not draw


def test_the_first_seeds_stay_until_they_grow_or_another_problem_comes():
    kept = KeptDraws(ROOM_FOR_TWO)
    draws = [kept.get(PROBLEM, (seed,)) for seed in range(4)]
    assert [kept.get(PROBLEM, (s,)) is draws[s] for s in range(4)] == [True, True, False, False]
    draws[0].noise(0)
    assert kept.get(PROBLEM, (0,)) is draws[0]
    assert kept.get(PROBLEM, (1,)) is not draws[1]
    other = replace(PROBLEM, noise_var=2.0)
    assert kept.get(other, (0,)) is kept.get(other, (0,))
    assert kept.get(PROBLEM, (0,)) is not draws[0]


def test_stacking_the_noise_changes_no_round_and_takes_no_more_memory():
    plain, stacked = (GaussianDraw(PROBLEM, (0,)) for _ in range(2))
    for rounds in (2, 5):
        rows = stacked.first_noise(rounds)
        assert np.array_equal(rows, [plain.noise(round_) for round_ in range(rounds)])
        assert np.shares_memory(rows, stacked.noise(0))
    assert np.array_equal(stacked.noise(6), plain.noise(6))
