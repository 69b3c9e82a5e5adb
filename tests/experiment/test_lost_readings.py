"""Lost readings may differ from the others, and the verdicts allow for that."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pipeline import Plan, decide
from pipeline.models.lost_readings import Biases, Extremes, Lost

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PRIOR = {"p": 0.5, "mu0": 0, "mu1": 1, "var0": 0, "var1": 0}


def table(values, **more):
    items = np.arange(len(values)).repeat(values.shape[1]).astype(str)
    return pd.DataFrame({"item": items, "value": values.ravel(), **more})


def errors(verdicts, truth):
    promised = verdicts.attrs["false_alarms"] + verdicts.attrs["misses"]
    return promised, (verdicts["decision"] != truth).sum()


def test_failures_that_time_out_leave_no_wrong_verdict_certain():
    rng = np.random.default_rng(0)
    rates = rng.random(200)
    values = (rng.random((200, 100)) < rates[:, None]).astype(float)
    values[(values == 0) & (rng.random(values.shape) < 0.8)] = np.nan
    plan, truth = Plan(kind="binary", above=0.5), rates > 0.5
    verdicts, blind = decide(plan, table(values)), decide(plan, table(values).dropna())
    assert verdicts["lost"].tolist() == np.isnan(values).sum(axis=1).tolist()
    assert (blind["probability"][rates < 0.45] > 0.99).sum() > 20
    assert verdicts["probability"][rates < 0.45].max() < 0.95
    covered = [
        ((each["low"] < rates) & (rates < each["high"])).mean() for each in (blind, verdicts)
    ]
    # This is the most extreme case, which has a chance of 0.2. A 5% tail cuts off a quarter of it.
    assert covered[0] < 0.3 < 0.75 - 3 * np.sqrt(0.75 * 0.25 / 200) < covered[1]
    assert errors(verdicts, truth)[0] > 3 * errors(blind, truth)[0]


def test_losses_at_random_change_little():
    rng = np.random.default_rng(1)
    rates = rng.random(300)
    values = (rng.random((300, 60)) < rates[:, None]).astype(float)
    values[rng.random(values.shape) < 0.1] = np.nan
    plan = Plan(kind="binary", above=0.5)
    verdicts, blind = decide(plan, table(values)), decide(plan, table(values).dropna())
    assert (verdicts["probability"] - blind["probability"]).abs().max() < 0.03
    assert "lost" not in blind


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "continuous", "above": 0.5},
        {"kind": "continuous", "top": 20},
        {"kind": "continuous", "outside": (-1, 0.5)},
        {"kind": "continuous", "above": 0.5, "arms": ("new", "old")},
        {"prior": PRIOR},
    ],
)
def test_only_an_item_that_lost_many_becomes_doubtful(keys):
    rng = np.random.default_rng(2)
    values = rng.normal(np.arange(40)[:, None] < 20, 1, (40, 400))
    values[0, 160:], values[1, 0] = np.nan, np.nan
    rows = table(values)
    if "arms" in keys:
        rows = pd.concat([table(values, arm="new"), table(rng.normal(size=(40, 400)), arm="old")])
    verdicts, blind = decide(Plan(**keys), rows), decide(Plan(**keys), rows.dropna())
    assert 0.5 < verdicts["probability"][0] < 0.9 < 0.99 < blind["probability"][0]
    assert verdicts["lost"].tolist() == [240, 1] + [0] * 38
    pd.testing.assert_frame_equal(verdicts[1:].drop(columns="lost"), blind[1:])


def test_the_mixture_is_that_of_drawing_the_bias():
    ones = np.ones(20)
    lost = Lost(*[np.r_[41.0, 0 * ones[1:]]] * 2)
    biases = Biases.of(lost, 59 * ones, Extremes(0.7 * ones, 0 * ones, ones), 20)
    rng, size = np.random.default_rng(3), 400_000
    distance = rng.choice([0.25, 0.5, 0.75, 1, 1, 1], size) * rng.choice([-0.7, 0.3], size)
    means = rng.normal(0.7, 0.05, size) + 0.4 * distance * (rng.random(size) < 0.8)

    unbiased = stats.norm(0.7 * ones, 0.05)
    low, high = biases.intervals(unbiased.ppf(0.05), unbiased.ppf(0.95))
    assert [low[0], high[0]] == pytest.approx(np.quantile(means, [0.05, 0.95]), abs=0.002)
    odds = unbiased.logsf(0.5) - unbiased.logcdf(0.5)
    found = biases.log_odds(odds, stats.norm.sf(0.5, 0.7 + biases.sizes, 0.05))
    assert stats.logistic.cdf(found[0]) == pytest.approx((means > 0.5).mean(), abs=0.003)
