"""Slips in readings and plans that only the model can expose."""

import numpy as np
import pandas as pd
import pytest

from pipeline import Plan, decide, fit, next_stage
from tests.support import DATA, needs_data

PRIOR = {"p": 0.2, "mu0": 0, "mu1": 1, "var0": 0, "var1": 0.06}
SCREEN = {"item": "GENE", "value": ["T18A", "T18B", "T18C"]}


@pytest.fixture
def readings():
    values = np.random.default_rng(0).normal(size=40)
    return pd.DataFrame({"item": np.repeat(np.arange(20), 2), "stage": 1, "value": values})


@pytest.mark.parametrize("code", [-999, 9999, -99.9])
def test_a_lost_readings_code_is_refused_until_it_is_declared(readings, code):
    marked = readings.assign(value=readings["value"].mask(readings.index == 7, code))
    for step in (decide, next_stage):
        with pytest.raises(ValueError, match=rf"index 7: neither group.*missing: \[{code}\]"):
            step(Plan(prior=PRIOR, budget=80, stages=2), marked)
    with pytest.warns(UserWarning, match="1 lost reading"):
        declared = decide(Plan(prior=PRIOR, missing=[code]), marked)
    pd.testing.assert_frame_equal(declared, decide(Plan(prior=PRIOR), readings.drop(index=7)))


def test_a_code_is_refused_without_a_prior_too(readings):
    readings.loc[7, "value"] = -999
    message = r"(?s)index 7: the value -999 is far from all others.*missing: \[-999\]"
    with pytest.raises(ValueError, match=message):
        decide(Plan(kind="continuous", above=0), readings)
    with pytest.raises(ValueError, match=message):
        fit(readings)


def test_one_wild_reading_may_be_real_and_draws_a_warning(readings):
    readings.loc[3, "value"] = 41.5
    with pytest.warns(UserWarning, match="index 3: neither group could have given the value 41.5"):
        assert decide(Plan(prior=PRIOR), readings)["decision"][1] == 1


def test_a_file_on_another_scale_is_not_decided_in_silence(readings):
    def scaled(times, plus=0, **keys):
        values = readings["value"] * times + plus
        return decide(Plan(prior=PRIOR, **keys), readings.assign(value=values))

    with pytest.raises(ValueError, match="prior's scale"):
        scaled(100, 500)
    for cause, change in {"far from both groups": (1, 6), "vary far less": (0.001, 0)}.items():
        with pytest.raises(ValueError, match=rf"(?s){cause}.*accept: \[scale\]"):
            scaled(*change)


@pytest.mark.filterwarnings("error")
def test_the_models_own_readings_draw_no_warning():
    rng = np.random.default_rng(1)
    means = np.repeat((rng.random(20_000) < 0.2) * rng.normal(1, 0.25, 20_000), 3)
    rows = pd.DataFrame({"item": np.repeat(np.arange(20_000), 3), "value": rng.normal(means)})
    assert len(decide(Plan(prior=PRIOR), rows)) == 20_000


def test_yes_or_no_readings_are_pointed_to_the_threshold_question(readings):
    with pytest.warns(UserWarning, match="kind: binary"):
        decide(Plan(prior=PRIOR), readings.assign(value=readings["value"] > 0))


def test_a_blank_key_is_noticed_and_an_explicit_null_is_not(tmp_path, recwarn):
    def read(line):
        (tmp_path / "plan.yaml").write_text(f"prior: {PRIOR}\n{line}\n")
        return Plan.read(tmp_path / "plan.yaml")

    assert read("max_units: null").problem.max_units is None
    assert not recwarn
    for key in ("noise_var", "miss_cost", "whole_units", "max_units", "where"):
        with pytest.raises(ValueError, match=f"line 2: {key} is blank"):
            read(f"{key}:")
    with pytest.warns(UserWarning, match="line 2: budget is blank"):
        assert read("budget:").budget is None


def test_low_hits_are_the_same_fit_with_the_groups_exchanged(recwarn):
    rng = np.random.default_rng(0)
    means = np.repeat(-4.0 * (np.arange(300) < 45), 4)
    pilot = pd.DataFrame({"item": np.repeat(np.arange(300), 4), "value": rng.normal(means)})
    low, confirmed = fit(pilot, hits="low").prior, fit(pilot, hits="high").prior
    assert not recwarn
    with pytest.warns(UserWarning, match="85% of the items.*--hits low"):
        assert fit(pilot).prior == confirmed
    assert (low["p"], low["mu1"]) == pytest.approx((1 - confirmed["p"], confirmed["mu0"]))
    assert low["p"] == pytest.approx(0.15, abs=0.01)


@needs_data
@pytest.mark.filterwarnings("error")
def test_the_crispr_screen_finds_the_essential_genes():
    screen = DATA / "hap1-fold-changes.tsv.gz"
    fitted = fit(screen, hits="low", columns=SCREEN)
    verdicts = decide(Plan(prior=fitted.prior, noise_var=fitted.noise_var, columns=SCREEN), screen)
    labels = pd.read_csv(DATA / "hap1-labels.csv", index_col="GENE")["essential"]
    assert (verdicts.set_index("item")["decision"][labels.index] != labels).mean() < 0.03
