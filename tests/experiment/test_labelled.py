"""Two groups that a labelled pilot shows not to be Gaussian."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from pipeline import Plan, decide, next_stage, size

pytestmark = pytest.mark.filterwarnings("ignore:the Gaussian model fits the pilot badly")

PRIOR = {"p": 0.3, "mu0": 0, "mu1": 2.7, "var0": 0, "var1": 1}


def screen(rng, p):
    """A third of the alternatives read as nulls do, and the rest far higher."""
    labels = rng.random(p.size) < p
    return labels, 4.0 * (labels & (rng.random(p.size) > 1 / 3))


def read(rng, means, units):
    item = np.arange(means.size).repeat(units)
    return pd.DataFrame({"item": item, "value": rng.normal(means[item])})


@pytest.fixture(scope="module")
def pilot():
    rng = np.random.default_rng(0)
    labels, means = screen(rng, np.full(1500, 0.3))
    known = pd.DataFrame({"item": range(1500), "label": 1 * labels})
    return {"readings": read(rng, means, 10), "labels": known}


def promised(verdicts):
    return verdicts.attrs["false_alarms"] + verdicts.attrs["misses"]


def test_each_label_gets_the_distribution_that_the_pilot_shows(pilot):
    rng = np.random.default_rng(1)
    truth, means = screen(rng, np.full(2000, 0.3))
    readings, keys = read(rng, means, 4), {"items": range(2000), "prior": PRIOR}
    plan = Plan(**keys, pilot=pilot)
    with pytest.warns(UserWarning, match="for each label are used instead"):
        learnt = decide(plan, readings)
    made = (learnt["decision"] != truth).sum()
    assert abs(promised(learnt) - made) < 4 * made**0.5
    assert decide(Plan(**keys), readings).attrs["misses"] < made / 2
    assert plan.question == Plan(**keys).question  # So a journal that was begun goes on.


def test_an_items_own_prior_moves_its_odds_by_bayes_rule(pilot):
    rng = np.random.default_rng(2)
    p = np.r_[0, 1, rng.uniform(0.02, 0.98, 198)]
    readings = read(rng, screen(rng, p)[1], 2)
    items = pd.DataFrame({"item": range(200), "p": p})
    own = decide(Plan(items=items, prior=PRIOR, pilot=pilot), readings)
    common = decide(Plan(items=range(200), prior=PRIOR, pilot=pilot), readings)
    expected = expit(logit(common["probability"][2:]) + logit(p[2:]) - logit(0.3))
    assert own["probability"].to_numpy() == pytest.approx([0, 1, *expected], abs=1e-6)


def test_own_priors_keep_the_promise_and_the_forecast_through_the_stages(pilot):
    rng = np.random.default_rng(3)
    p = rng.choice([0, 0.05, 0.3, 0.9], 3000)
    truth, means = screen(rng, p)
    keys = {"items": pd.DataFrame({"item": range(p.size), "p": p}), "prior": PRIOR, "pilot": pilot}
    plan, tables = Plan(**keys, budget=6000, stages=2), []
    for _ in range(2):
        units = next_stage(plan, *tables)["units"].to_numpy()
        assert not units[p == 0].any()
        tables.append(read(rng, means, units))
    verdicts = decide(plan, *tables)
    made = (verdicts["decision"] != truth).sum()
    assert abs(promised(verdicts) - made) < 4 * made**0.5
    assert promised(decide(Plan(**keys | {"pilot": None}), *tables)) < 0.7 * made

    budgets = size(plan, 1.2 * promised(verdicts))
    assert budgets["budget"].max() < 6000
    replayed = budgets.dropna(subset="replayed")
    assert replayed["replayed"].to_numpy() == pytest.approx(replayed["predicted"], rel=0.25)


def test_a_forecast_plans_the_first_stage_by_the_priors_as_next_does(pilot):
    p = np.resize([0.01, 0.4, 0.99], 1500)
    plan = Plan(items=pd.DataFrame({"item": range(p.size), "p": p}), prior=PRIOR, pilot=pilot)
    one_stage = size(plan, 130).query("stages == 1").set_index("policy")
    # Only a third of the items are in doubt.
    assert one_stage["budget"]["learnt"] < 0.5 * one_stage["budget"]["na"]
    assert one_stage["replayed"].to_numpy() == pytest.approx(130, rel=0.15)


def test_lost_readings_leave_a_certain_item_certain(pilot):
    rng = np.random.default_rng(4)
    p = np.r_[0, 1, np.full(98, 0.3)]
    readings = read(rng, screen(rng, p)[1], 6)
    readings.loc[(readings["item"] < 10) & (readings.index % 2 == 0), "value"] = np.nan
    items = pd.DataFrame({"item": range(100), "p": p})
    with pytest.warns(UserWarning, match="lost"):
        verdicts = decide(Plan(items=items, prior=PRIOR, pilot=pilot), readings)
    assert verdicts["probability"][:2].tolist() == pytest.approx([0, 1])
