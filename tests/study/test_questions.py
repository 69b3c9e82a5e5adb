"""`top` and `arms` in simulated studies and in replays."""

import numpy as np
import pandas as pd
import pytest

from pipeline.common.errors import InputError
from pipeline.models.state import State
from pipeline.policies.halving import Halving
from tests.models.grid.cases import simulated
from tests.support import run_here, set_up_here, standard_error

BINARY = ("model=threshold", "model.kind=binary", "model.n=200", "B=[16]", "T=[3]")
ARMS = ("model.arms=[new,old]", "model.below=-0.1")


def test_learnt_and_halving_find_more_of_the_top_than_uniform_measurement():
    found = run_here(*BINARY, "model.top=20", "policies=[na,halving,learnt]", "seeds=8")
    na, halving, learnt = found["na", 1], found["halving", 3], found["learnt", 3]
    for each in (na, halving, learnt):
        assert (each["false_alarms"] == each["misses"]).all()
    assert max(learnt["risk"].mean(), halving["risk"].mean()) < 0.85 * na["risk"].mean()
    gaps = np.concatenate([each["risk"] - each["loss"] for each in found.values()])
    assert abs(gaps.mean()) < 4 * standard_error(gaps)


def test_halving_keeps_the_same_share_of_the_best_in_each_stage():
    state = State.start(simulated("uniform", [], kind="continuous", n=8, bottom=1), 48, 3)
    means = np.array([5.0, 0, 7, 2, 1, 6, 3, 4])
    while state.stages_left:
        units = Halving().allocate(state)
        state = state.after(units, np.where(units > 0, means, np.nan))
    assert state.spent.tolist() == [2, 14, 2, 6, 14, 2, 6, 2]
    assert np.flatnonzero(Halving().decide(state)).tolist() == [1]


def test_a_study_of_two_arms_draws_the_differences_that_it_is_given():
    law = "model.differences={distribution: uniform, args: [-0.4, 1]}"
    keys = (*BINARY, *ARMS, "model.kind=continuous", "model.noise_var=0.25", law)
    assert set_up_here(*keys, "policies=[na]").places[0][0] == pytest.approx(0.3, abs=0.01)
    found = run_here(*keys, "policies=[na,learnt]", "B=[40]", "seeds=3")
    assert found["learnt", 3]["loss"].mean() < found["na", 1]["loss"].mean() < 30


@pytest.fixture
def replay(tmp_path):
    """Items 0 to 9 have got worse, and each item has a level of its own."""
    rows = pd.MultiIndex.from_product([range(30), ["old", "new"]], names=["item", "arm"])
    rows = rows.to_frame(index=False).assign(trials=100)
    rows["successes"] = 70 + rows["item"] - 65 * ((rows["item"] < 10) & (rows["arm"] == "new"))
    rows.to_csv(path := tmp_path / "both.csv", index=False)
    keys = ("+experiment=replay", f"data.readings={path}", "B=[300]", "T=[2]", "seeds=2")
    return (*keys, "model=threshold", "model.kind=binary", "model.arms=[new,old]")


@pytest.mark.parametrize(
    ("question", "policy"), [("model.below=-0.3", "learnt"), ("model.bottom=10", "halving")]
)
def test_a_replay_keeps_each_items_arms_together(replay, question, policy):
    keys = (*replay, question, f"policies=[{policy}]")
    (fold,) = set_up_here(*keys).folds[set_up_here(*keys).places[0][0]]
    draw, state = fold.scored.draw((1,)), State.start(fold.scored.problem, 0, 1)
    new, old = draw.read(state, np.full(60, 1e6)).readings.reshape(-1, 2).T
    assert new - old == pytest.approx(-0.65 * draw.truth, abs=0.005)
    assert draw.truth.sum() == 10 > draw.truth[:10].sum()
    assert not run_here(*keys)[policy, 2]["loss"].any()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (("model.top=201", "policies=[na]"), "model.top is 201, but there are only 200 items"),
        (("model.top=5", "policies=[optimal]"), "needs a fixed threshold"),
        (("model.top=5", "policies=[apt]"), "compares each item's mean with a fixed threshold"),
        ((*ARMS, "policies=[lsa]"), "compares each item's mean with a fixed threshold"),
        (("model.above=0.5", "policies=[halving]"), "needs model.top or model.bottom"),
        (("model.above=0.5", "model.differences.distribution=norm"), "is for two arms"),
    ],
)
def test_what_makes_no_sense_is_refused_before_any_trial(keys, message):
    with pytest.raises(InputError, match=message):
        set_up_here(*BINARY, *keys)
