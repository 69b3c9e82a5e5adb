"""A user's policy that prepares itself, from the study to its store and back."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipeline import load, run
from tests.support import ROOT

FEW = "model.n=200", "policies=own", "B=[3]", "seeds=2"


class Spending:
    def __init__(self, share):
        self.share = share

    def allocate(self, state):
        return np.full(state.n, self.share * state.budget_left / state.n * (state.stage == 0))


def noted(log, value):
    with Path(log).open("a") as file:
        file.write("x")
    return value


def tuned(share, log="", fails_at=None):
    """Each call makes other code under the same name, as editing a file would."""

    class Tuned:
        def prepare(self, site):
            if site.per_test == fails_at:
                value = site.task(float, "no number")
            else:
                value = site.task(noted, log, share)
            return site.keep("share", value).then(Spending)

    return {"own": Tuned()}


def shares(ds):
    own = ds.sel(policy="own", T=2, p0=0.1)
    assert np.allclose(
        own["spent"] / (200 * own["B"]), own["own_share"].expand_dims(seed=ds["seed"], axis=-1)
    )
    return own["own_share"].values.tolist()


def test_a_kept_value_is_read_back_on_resuming(sweep, tmp_path):
    policies = tuned(0.95, str(log := tmp_path / "log"))
    sweep(*FEW, policies=policies)
    calls = log.read_text()
    assert shares(sweep(*FEW, "seeds=5", "check=0", policies=policies)) == [0.95]
    assert log.read_text() == calls


def test_a_failing_preparation_fails_only_its_cells_and_is_redone_when_mended(
    sweep, store, tmp_path
):
    study, log = (*FEW, "B=[3,5]"), str(tmp_path / "log")
    with pytest.raises(RuntimeError, match=r"own at p0=0.1, B=5.*in its preparation, ValueError"):
        sweep(*study, policies=tuned(0.95, log, fails_at=5))
    assert load(store)["status"].values.squeeze().tolist() == [[1, 1], [2, 2]]
    with pytest.warns(UserWarning, match="has changed since it failed"):
        assert shares(sweep(*study, policies=tuned(0.92, log))) == [0.95, 0.92]


@pytest.mark.filterwarnings("ignore:the code of own")
@pytest.mark.parametrize("finished", [False, True])
def test_what_old_code_kept_is_dropped_where_no_trial_finished(finished, sweep, store, tmp_path):
    def capped(share):
        class Tuned:
            def prepare(self, site):
                overspent = share * (1 if finished and site.per_test == 3 else share / 0.92)
                return site.keep("share", site.task(float, overspent)).then(Spending)

        return {"own": Tuned()}

    with pytest.raises(RuntimeError, match="overspent"):
        sweep(*FEW, "B=[3,5]", policies=capped(1.0))
    assert load(store)["own_share"].notnull().all()
    expected = [1 if finished else 0.92, 0.92]
    assert shares(sweep(*FEW, "B=[3,5]", policies=capped(0.92))) == pytest.approx(expected)


class Shrinking:
    def prepare(self, site):
        share = (
            site.previous().then(lambda p: p.share - 0.001)
            if site.stages > 1
            else site.task(float, 1)
        )
        return site.keep("share", share).then(Spending)


def test_a_preparation_builds_on_that_for_one_stage_fewer(sweep):
    ds = sweep(*FEW, "T=12", policies={"own": Shrinking()})
    assert ds["own_share"].values.ravel() == pytest.approx(1 - 0.001 * np.arange(12))
    assert np.allclose(ds["spent"].sel(T=12), 0.989 * 600)


def test_the_example_tunes_its_share_in_a_simulation_and_in_a_replay(client, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))
    study = "policies=tuned", "B=4", "T=2", "seeds=3", "+policy.tuned.trials=8"
    ds = run("+experiment=tuned_share", *study, "model.n=1000", client=client)
    assert 0.05 <= ds["tuned_share"].item() <= 0.4
    labels = np.arange(120) % 4 == 0
    values = labels[:, None] + np.random.default_rng(0).normal(size=(120, 30))
    rows = pd.DataFrame({"item": np.repeat(range(120), 30), "value": values.ravel()})
    rows.to_csv("readings.csv", index=False)
    pd.DataFrame({"item": range(120), "label": labels * 1}).to_csv("labels.csv", index=False)
    replay = "+experiment=replay", "data.readings=readings.csv", "data.labels=labels.csv"
    replay += "+policy.tuned._target_=tuned_share.TunedShare", *study
    first = run(*replay, client=client)
    assert first["tuned_share"].item() == first["fold_tuned_share"].mean()
    assert run(*replay, "seeds=5", client=client).sel(seed=first["seed"]).equals(first)
