import threading

import numpy as np
import pandas as pd
import pytest
import yaml

from pipeline import Plan, compare, fit, next_stage, run, size, summarize
from pipeline import plan as plan_command
from pipeline.experiment import rehearsal
from pipeline.models.catalogue import Limits
from pipeline.models.recording import Recording
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.spec import TwoGroupSpec
from pipeline.policies.optimal import Following
from pipeline.simulation.replay import cross_fit
from pipeline.tables.pilots import read_pilot
from tests.support import DATA, assert_same_bits, needs_data

ALL_FITTED = TwoGroupSpec(*[None] * 6, miss_cost=1, priors=None)
SENTIMENT = {"readings": DATA / "sentiment-readings.csv", "labels": DATA / "sentiment-labels.csv"}
CAPTIONS = {"readings": DATA / "captions-readings.csv.gz", "labels": DATA / "captions-labels.csv"}


def read_recording(readings, labels):
    return Recording.of(*read_pilot(readings, labels))


@pytest.fixture
def simulated(tmp_path):
    """Gaussian replicates, 6 to 12 an item."""
    rng = np.random.default_rng(0)
    truth, counts = rng.random(300) < 0.3, rng.integers(6, 13, 300)
    means, items = truth * rng.normal(1.5, 0.25, 300), np.arange(300)
    files = {"readings": tmp_path / "readings.csv", "labels": tmp_path / "labels.csv"}
    values = rng.normal(np.repeat(means, counts))
    pd.DataFrame({"item": np.repeat(items, counts), "value": values}).to_csv(
        files["readings"], index=False
    )
    pd.DataFrame({"item": items, "label": truth * 1}).to_csv(files["labels"], index=False)
    return files


@pytest.fixture
def replay(client, store):
    def replay(files, *more):
        data = (f"data.{key}='{path}'" for key, path in files.items())
        return run("+experiment=replay", *data, f"store='{store}'", *more, client=client)

    return replay


def test_a_fold_is_fitted_and_calibrated_without_its_own_items(simulated):
    recording = read_recording(**simulated)
    first, second = cross_fit(recording, ALL_FITTED, None, Limits(True, None), 2, 0)
    assert not np.isin(first.scored.recording.values, first.tuning.recording.values).any()
    assert first.scored.problem.n + second.scored.problem.n == 300
    recording.values[np.isin(recording.values, first.scored.recording.values)] += 5
    moved = cross_fit(recording, ALL_FITTED, None, Limits(True, None), 2, 0)
    assert moved[0].scored.problem.prior.mu1 == first.scored.problem.prior.mu1
    assert moved[1].scored.problem.prior.mu1 == pytest.approx(second.scored.problem.prior.mu1 + 5)


@pytest.mark.filterwarnings("ignore:the items can take")
def test_a_replay_is_an_ordinary_store_that_resumes(replay, simulated, tmp_path):
    study = (
        "policies=[na,olfc,optimal,ds]",
        "B=[3,50]",
        "T=2",
        "seeds=4",
        "policy.olfc.calibration_trials=3",
    )
    with pytest.warns(UserWarning, match="a larger B spends only that"):
        replay(simulated, *study, "seeds=2")
    ds = replay(simulated, *study)
    assert_same_bits(ds, replay(simulated, *study, f"store='{tmp_path}/other.zarr'"))
    recording = read_recording(**simulated)
    assert ds.p0.item() == pytest.approx(recording.labels.mean())
    assert ds.risk.isnull().all()
    assert (ds.spent.sel(policy="olfc", B=3, T=2) == 900).all()
    # With every replicate read, their order cannot matter.
    exhausted = ds.sel(policy="na", B=50, T=1)
    assert (exhausted.spent == recording.counts.sum()).all()
    assert np.ptp(exhausted.loss.values) == 0


def test_a_file_sorted_by_label_does_not_leak_the_truth(replay, simulated, tmp_path):
    readings, labels = (pd.read_csv(simulated[key]) for key in ("readings", "labels"))
    readings = readings.groupby("item").head(6).merge(labels)
    cells = []
    for ascending in (True, False):
        readings.sort_values("label", ascending=ascending).to_csv(simulated["readings"])
        ds = replay(simulated, "policies=[na]", "B=0.5", f"store='{tmp_path}/{ascending}.zarr'")
        cells.append(summarize(ds).squeeze())
    # The two orders also deal out other folds, whose fits differ by a few errors.
    assert abs(cells[0].loss - cells[1].loss) < 0.05 * cells[0].loss


def test_a_given_prior_is_used_as_given(replay, simulated):
    ds = replay(simulated, "policies=[na]", "B=3", "seeds=2", "p0=1e-30")
    assert (ds.misses == read_recording(**simulated).labels.sum()).all()


@pytest.mark.filterwarnings("error")
def test_fit_prints_a_plans_yaml_and_gaussian_data_draw_no_warning(simulated, tmp_path, capsys):
    picture = tmp_path / "fit.png"
    arguments = ["fit", simulated["readings"], "--labels", simulated["labels"], "--plot", picture]
    assert plan_command.main(list(map(str, arguments))) == 0
    output, errors = capsys.readouterr()
    assert Plan(items=["a"], **yaml.safe_load(output)).problem.noise_var == pytest.approx(
        1, abs=0.09
    )
    assert "replayed" in output
    assert "warning" not in errors
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_a_pilot_that_is_too_shallow_is_set_aside(simulated):
    prior = {"p": 0.3, "mu0": 0, "mu1": 1.5, "var0": 0, "var1": 0.06}
    with pytest.warns(UserWarning, match="too few to rehearse"):
        asked = next_stage(
            Plan(items=list("abc"), prior=prior, budget=90, stages=2, pilot=simulated)
        )
    assert asked.attrs["policy"] == "optimal"


@needs_data
def test_three_stages_on_the_captions(replay):
    study = (
        "policies=[na,olfc,optimal]",
        "B=40",
        "T=3",
        "seeds=30",
        "policy.olfc.calibration_trials=10",
    )
    loss = summarize(replay(CAPTIONS, *study)).squeeze()
    assert (loss.loss.sel(policy=["olfc", "optimal"], T=3) <= 255).all()
    uniform = loss.sel(policy="na", T=1)
    assert abs(uniform.loss - 308) < 4 * uniform.loss_se


@needs_data
def test_olfc_is_no_worse_than_uniform_on_the_sentiment_votes(replay):
    ds = replay(
        SENTIMENT, "policies=[na,olfc]", "T=2", "seeds=100", "policy.olfc.calibration_trials=100"
    )
    paired = compare(ds, "olfc", "na").sel(T=2)
    assert (paired.difference <= 2 + 2 * paired.se).all()
    assert summarize(ds).loss.sel(B=3).min() <= 35


@needs_data
def test_the_sentiment_pilot_exposes_the_model_and_steers_the_first_stage():
    with pytest.warns(UserWarning, match="fits the pilot badly"):
        fitted = fit(*SENTIMENT.values())
    assert (fitted.check["replayed"] > 1.5 * fitted.check["predicted"]).all()
    plan = Plan(
        items=SENTIMENT["labels"],
        prior=fitted.prior,
        noise_var=fitted.noise_var,
        budget=1500,
        stages=3,
        pilot=SENTIMENT,
    )
    with pytest.warns(UserWarning, match="for each label are used instead"):
        assert next_stage(plan).attrs["policy"] == "learnt"
    plan = Plan(
        items=list(map(str, range(100))),
        prior=fitted.prior,
        noise_var=fitted.noise_var,
        pilot=SENTIMENT,
    )
    with pytest.warns(UserWarning, match="fits the pilot badly"):
        budgets = size(plan, 10)
    assert budgets["replayed"].to_numpy() == pytest.approx(budgets["predicted"], rel=0.3)


def test_a_pilots_program_is_solved_where_ctrl_c_reaches_it(simulated, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt(threading.current_thread())

    monkeypatch.setattr(TwoGroups, "program", interrupted)
    prior = {"p": 0.3, "mu0": 0, "mu1": 1.5, "var0": 0, "var1": 0.06}
    plan = Plan(items=range(40), prior=prior, budget=120, stages=2, pilot=simulated)
    with pytest.raises(KeyboardInterrupt) as caught:
        next_stage(plan)
    assert caught.value.args == (threading.current_thread(),)


@pytest.mark.parametrize(
    ("limits", "programs"),
    [
        ({"max_units": 8}, 1),
        ({"max_units": 30}, 2),
        ({}, 2),
        ({"max_units": 8, "whole_units": False}, 2),
    ],
)
def test_a_rehearsed_program_is_followed_only_if_it_has_the_plans_limits(
    simulated, monkeypatch, limits, programs
):
    prior = {"p": 0.3, "mu0": 0, "mu1": 1.5, "var0": 0, "var1": 0.06}
    keys = {"items": range(200), "prior": prior, "budget": 900, "stages": 3, **limits}
    first = pd.DataFrame({"item": range(200), "stage": 1, "value": np.linspace(-2, 3, 200)})
    unrehearsed, solved, solve = next_stage(Plan(**keys), first), [], TwoGroups.program
    monkeypatch.setattr(TwoGroups, "program", lambda *given: solved.append(1) or solve(*given))
    monkeypatch.setattr(
        rehearsal, "expected_loss", lambda _, policy, *more: not isinstance(policy, Following)
    )
    assert next_stage(Plan(**keys, pilot=simulated), first).equals(unrehearsed)
    assert len(solved) == programs
