"""`loss`, `top`, `bh`, `arms` and prices, through `size`, `next` and `decide`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from pipeline import Plan, decide, next_stage, size
from pipeline.experiment.chart import draw_verdicts
from pipeline.experiment.experiment import Experiment
from pipeline.experiment.measuring.status import comparison
from pipeline.plan import main

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing is next")

N = 200
ITEMS = pd.DataFrame({"item": [f"i{number}" for number in range(N)]})
PRICED = {"items": ITEMS.assign(usd=np.geomspace(0.002, 0.1, N)), "columns": {"cost": "usd"}}
PRIOR = {"p": 0.3, "mu0": 0, "mu1": 1, "var0": 0, "var1": 0}
RATES = np.random.default_rng(0).permutation(np.linspace(0.01, 0.99, N))
ARMS = {"kind": "binary", "arms": ["new", "old"], "below": -0.2}


def coin(rng, means):
    return 1 * (rng.random(means.size) < means)


def measured(plan, means, read=coin):
    """The readings of all the stages that `next` asks for."""
    rng, tables = np.random.default_rng(1), []
    while len(asked := next_stage(plan, *tables)):
        series = np.repeat(np.arange(len(asked)), asked["units"])
        rows = asked.filter(["item", "arm"]).iloc[series]
        tables.append(rows.assign(stage=asked.attrs["stage"], value=read(rng, means[series])))
    return pd.concat(tables, ignore_index=True)


def promise(verdicts):
    return verdicts.attrs["false_alarms"] + verdicts.attrs["misses"]


def assert_promise_holds(verdicts, truth):
    made = np.count_nonzero(verdicts["decision"] != truth)
    assert abs(made - promise(verdicts)) < 3.5 * np.sqrt(promise(verdicts) + 1)


def bill(readings):
    return PRICED["items"].set_index("item")["usd"][readings["item"]].sum()


@pytest.mark.parametrize(
    ("keys", "read"),
    [
        ({"kind": "binary", "top": 20}, coin),
        ({"kind": "count", "bottom": 20}, lambda rng, means: rng.poisson(5 * means)),
    ],
)
def test_a_list_has_exactly_its_length_and_its_probabilities_add_up_to_that(keys, read):
    plan = Plan(**PRICED, **keys, budget=80.5, stages=3)
    verdicts = decide(plan, readings := measured(plan, RATES, read))
    assert verdicts["decision"].sum() == 20
    assert verdicts["probability"].sum() == pytest.approx(20, abs=0.3)
    assert_promise_holds(verdicts, RATES > 0.893 if "top" in keys else RATES < 0.107)
    assert 80.4 < bill(readings) <= 80.5
    shorter = decide(plan, readings, fdr=0.02)
    assert 0 < shorter.attrs["false_alarms"] <= 0.02 * shorter["decision"].sum() < 0.02 * 20


def test_bh_comes_near_the_list_of_the_exact_p_values():
    p_values = RATES**4
    plan = Plan(items=ITEMS, bh=0.05, budget=500 * N, stages=3)
    verdicts = decide(plan, measured(plan, p_values))
    assert_promise_holds(verdicts, stats.false_discovery_control(p_values) <= 0.05)
    assert promise(verdicts) < 2


def test_rare_events_in_rows_of_means_are_not_taken_for_copies():
    """As `run` writes them: a long call is one row, and a short one has a row for each reading."""
    long = ITEMS[:20].assign(stage=1, value=np.arange(1, 21) / 500, units=500)
    short = ITEMS[:20].loc[np.arange(20).repeat(5)].assign(stage=2, value=0, units=1)
    verdicts = decide(Plan(bh=0.05), pd.concat([long, short], ignore_index=True))
    assert "copies" not in verdicts.attrs["shared_errors"]


def test_arms_share_the_budget_and_the_estimate_is_their_difference():
    changes = -0.5 * (np.arange(N) % 4 == 0) * RATES
    plan = Plan(items=ITEMS, **ARMS, budget=60 * N, stages=2)
    assert list(next_stage(plan))[:3] == ["item", "arm", "units"]
    readings = measured(plan, np.column_stack([RATES + changes, RATES]).ravel())
    verdicts = decide(plan, readings)
    assert len(readings) == verdicts["units"].sum() == 60 * N
    assert_promise_holds(verdicts, changes < -0.2)
    assert np.polyfit(verdicts["estimate"], changes, 1)[0] == pytest.approx(1, abs=0.25)
    with pytest.raises(ValueError, match="no row is of the arm 'old'"):
        decide(plan, readings.query("arm == 'new'"))


@pytest.mark.filterwarnings("ignore:the expected errors rest on a guess")
def test_arms_that_are_just_alike_are_not_called_different():
    plan = Plan(items=ITEMS, **ARMS | {"below": 0}, budget=60 * N, stages=2)
    assert decide(plan, measured(plan, RATES.repeat(2)))["decision"].sum() < 0.05 * N


@pytest.mark.parametrize(
    ("keys", "means", "read"),
    [
        ({"kind": "binary", "above": 0.5}, RATES, coin),
        ({"prior": PRIOR}, 1.0 * (RATES > 0.7), lambda rng, means: rng.normal(means)),
    ],
)
def test_loss_spends_what_it_needs_and_then_asks_for_nothing(keys, means, read):
    plan = Plan(**PRICED, **keys, loss=12, budget=10_000, stages=4)
    readings = measured(plan, means, read)
    assert bill(readings) < 100
    assert promise(decide(plan, readings)) == pytest.approx(12, rel=0.3)
    content = Plan(**PRICED, **keys, loss=40, budget=10_000, stages=9)
    with pytest.warns(UserWarning, match="meets the plan's 40"):
        assert next_stage(content, readings).empty


@pytest.fixture(scope="module")
def first():
    return measured(Plan(items=ITEMS, kind="binary", above=0.5, budget=8 * N, stages=1), RATES)


def test_a_loss_out_of_reach_says_what_the_budget_can_reach(first):
    plan = Plan(items=ITEMS, kind="binary", above=0.5, loss=1, budget=12 * N, stages=2)
    with pytest.warns(UserWarning, match=r"out of reach.* to leave about 1\d\b"):
        assert next_stage(plan, first)["units"].sum() == 4 * N


def test_size_answers_for_the_plans_own_list_and_loss(first):
    keys = {"items": ITEMS, "kind": "binary", "above": 0.5, "loss": 20}
    plain, strict = size(Plan(**keys), None, first), size(Plan(**keys, fdr=0.005), None, first)
    assert (strict["budget"] > 1.5 * plain["budget"]).all()
    plan = Plan(**keys | {"loss": None}, fdr=0.005, budget=strict["budget"].iloc[0], stages=1)
    assert promise(decide(plan, measured(plan, RATES))) == pytest.approx(20, rel=0.3)


def test_an_items_own_max_units_holds():
    items = ITEMS.assign(max_units=[3, None] * (N // 2))
    plan = Plan(items=items, kind="binary", above=0.5, max_units=30, budget=12 * N, stages=2)
    units = decide(plan, measured(plan, RATES))["units"]
    assert (units[::2].max(), units[1::2].max()) == (3, 30)


def test_outside_says_on_which_side_and_the_plot_counts_every_item(first):
    experiment = Experiment.of(Plan(kind="binary", outside=[0.3, 0.7]), [first])
    verdicts, axes = experiment.verdicts(), Figure().subplots()
    sides = np.where(verdicts["estimate"] > 0.5, "above", "below")
    assert (verdicts["side"] == np.where(verdicts["decision"], sides, "")).all()
    draw_verdicts(axes, experiment, verdicts)
    areas = np.concatenate([marks.get_sizes() for marks in axes.collections])
    counts = verdicts.groupby([1 - verdicts["decision"], "estimate"]).size()
    assert stats.spearmanr(areas, counts).statistic == pytest.approx(1)
    assert f"{counts.max()}" in [text.get_text() for text in axes.figure.legends[0].get_texts()]
    assert "uniform" not in comparison(experiment)  # One stage is itself uniform.


def test_the_command_shows_a_stages_price(tmp_path, capsys):
    PRICED["items"].to_csv(tmp_path / "items.csv", index=False)
    (plan := tmp_path / "plan.yaml").write_text(
        "{items: items.csv, columns: {cost: usd}, kind: binary, arms: [on, off], top: 5, "
        "budget: 250.5, stages: 2}"
    )
    assert main(["next", str(plan)]) == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines()[1].startswith("i0,on,")
    assert "of the 250.5 left, on 200 of 200 items" in printed.err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "binary", "top": 201}, "top is 201, but there are only 200 items"),
        ({"kind": "binary", "top": 0}, "top must be"),
        ({"kind": "binary", "top": 5, "above": 0.5}, "above and top are different questions"),
        ({"kind": "binary", "top": 5, "miss_cost": 2}, "every miss is also a false alarm"),
        ({"prior": PRIOR, "top": 5}, "leave out `prior`, or `top`"),
        ({"kind": "continuous", "bh": 0.05}, "bh needs binary readings"),
        ({"bh": 0.05, "arms": ["a", "b"]}, "bh is about p-values and arms about a difference"),
        ({"kind": "binary", "arms": ["a", "b"]}, "arms needs a question"),
        (ARMS | {"arms": ["a", "a"]}, "two different names"),
        (ARMS | {"below": -1.5}, "run from -1 to 1"),
        (ARMS | {"arms": None, "columns": {"arm": "model"}}, "columns.arm needs `arms`"),
        (ARMS | {"loss": 0}, "loss must be"),
        (ARMS | {"loss": 5, "stages": 1}, "needs a first stage"),
        (ARMS | PRICED | {"items": ITEMS.assign(usd=0)}, "is not above 0"),
        (ARMS | PRICED | {"items": None}, "give `items` as a table"),
        (ARMS | {"items": ITEMS.assign(miss_cost=2)}, "'miss_cost' is not used"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(keys, message):
    with pytest.raises(ValueError, match=message):
        Plan(**{"items": ITEMS} | keys)


def test_a_column_called_cost_is_no_price_unless_the_plan_says_so():
    plan = Plan(items=ITEMS.assign(cost=50), kind="binary", above=0.5, budget=4 * N, stages=1)
    assert next_stage(plan)["units"].sum() == 4 * N
