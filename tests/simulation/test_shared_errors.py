"""Studies whose readings share errors: simulated ones, and replays of recorded batches."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from pipeline.models.state import State
from tests.support import run_here, set_up_here, standard_error

N = 4000
THRESHOLD = "model=threshold", f"model.n={N}"


def stages_of(*overrides, units, count=2, seed=0):
    """What each stage shows, with these units for every test."""
    (folds,) = set_up_here(*overrides, "policies=na").folds.values()
    world = folds[0].scored
    draw, state = world.draw((0, 0, seed)), State.start(world.problem, 1e15, count)
    for _ in range(count):
        each = np.full(state.n, float(units))
        state = state.after(each, *draw.read(state, each))
    return state.measured


def all_at(mean):
    return "model.means.distribution=uniform", f"model.means.args=[{mean},1e-9]"


@pytest.mark.parametrize(
    ("model", "link"),
    [
        ((f"model.n={N}", "model.mu0=0.8", "p0=1e-9"), np.array),
        ((*THRESHOLD, "model.kind=continuous", "model.above=0.5", *all_at(0.8)), np.array),
        ((*THRESHOLD, "model.kind=binary", "model.above=0.5", *all_at(0.8)), logit),
        ((*THRESHOLD, "model.kind=count", "model.above=0.5", *all_at(0.8)), np.log),
        (("model=groups", "model.likelihood=poisson", "model.means0=0.8", "p0=1e-9"), np.log),
    ],
)
def test_errors_have_the_sd_and_the_shift_asked_for_and_keep_the_mean(model, link):
    shown = stages_of(*model, "truth.batch_sd=0.7", "truth.stage_shift=-0.5", units=1e6)
    first, second = (each.readings for each in shown)
    assert abs(first.mean() - 0.8) < 4 * standard_error(first)
    assert link(first).std() == pytest.approx(0.7, rel=4 / np.sqrt(2 * first.size))
    gaps = link(second) - link(first)
    assert abs(gaps.mean() + 0.5) < 4 * standard_error(gaps)
    assert gaps.var() == pytest.approx(2 * 0.7**2, rel=4 * np.sqrt(2 / first.size))


def test_a_truth_without_them_is_the_plain_study():
    study = "model.n=50", "policies=na"
    assert set_up_here(*study, "truth.batch_sd=0").settings == set_up_here(*study).settings
    assert set_up_here(*study, "truth.stage_shift=1").settings["truth.stage_shift"] == 1
    with pytest.raises(ValueError, match=r"truth\.batch_sd must be"):
        set_up_here(*study, "truth.batch_sd=-1")


def test_learnt_keeps_its_promise_in_such_a_study_and_optimal_does_not():
    model = "model=threshold", "model.n=600", "model.kind=continuous", "model.above=0.5"
    study = "policies=[learnt,optimal]", "B=16", "T=3", "seeds=6", "truth.batch_sd=0.5"
    found = run_here(*model, *study)
    learnt, optimal = found["learnt", 3], found["optimal", 3]
    excess = learnt["loss"] - learnt["promised"]
    assert abs(excess.mean()) < 0.1 * learnt["loss"].mean() + 3 * standard_error(excess)
    assert optimal["loss"].mean() > 1.5 * optimal["promised"].mean()


@pytest.mark.parametrize("labelled", [False, True])
def test_a_replay_draws_whole_batches(tmp_path, labelled):
    item, batch, turn = np.indices((40, 4, 10)).reshape(3, -1)
    table = pd.DataFrame({"item": item, "batch": batch, "value": 10 * batch + expit(turn + item)})
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "r.csv", index=False)
    pd.DataFrame({"item": range(40), "label": np.arange(40) % 2}).to_csv(tmp_path / "l.csv")
    study = [
        "+experiment=replay",
        "model=threshold",
        "model.kind=continuous",
        f"data.readings={tmp_path}/r.csv",
        "B=5",
    ]
    study.append(f"data.labels={tmp_path}/l.csv" if labelled else "model.above=15")
    few = np.concatenate([each.readings for each in stages_of(*study, units=6, count=10)])
    assert (few % 10 <= 1 + 1e-9).all()
    shares = np.bincount((few // 10).astype(int)) / few.size
    assert np.abs(shares - 0.25).max() < 4 * np.sqrt(0.25 * 0.75 / few.size)
    batches = stages_of(*study, units=25)[0].batches
    assert (batches.units.reshape(-1, 3) == [10, 10, 5]).all()
    assert (batches.squares < 1).all()
