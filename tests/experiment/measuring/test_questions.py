"""`conduct` with two arms, a budget in a currency, a target loss, and moving boundaries."""

import numpy as np
import pandas as pd
import pytest

from pipeline import conduct, decide
from tests.experiment.measuring.lab import ITEMS, coin, rows_of, small_plan

ARMS = ["new, large", "=old"]
COSTS = pd.Series(np.tile([0.001, 0.003, 0.05], 10), ITEMS)


def two_arms(**changes):
    keys = {"arms": ARMS, "above": None, "below": -0.3, "budget": 1200, "units_per_call": 5}
    return small_plan(**keys | {"columns": {"arm": "model"}} | changes)


def worse_on_five(item, units, rng, *, arm):
    return rng.random(units) < (0.1 if arm == ARMS[0] and item in ITEMS[:5] else 0.9)


def priced(costs=COSTS, **changes):
    items = pd.DataFrame({"item": costs.index, "dollars": costs.to_numpy()})
    return small_plan(items=items, columns={"cost": "dollars"}, **changes)


def test_each_arm_has_its_own_readings_and_resumes(client, tmp_path, journal):
    verdicts = conduct(two_arms(), worse_on_five, journal, client)
    assert verdicts["decision"].tolist() == [1] * 5 + [0] * 25
    assert verdicts.equals(decide(two_arms(), journal))
    rows = pd.read_csv(journal)
    assert len(rows) == 1200
    first, second = (own["value"].to_numpy() for _, own in _opening(rows).groupby("arm"))
    assert (first != second).any()  # As they would be with one `rng` for both.

    cut = tmp_path / "cut.csv"
    cut.write_bytes(journal.read_bytes()[:-5000])
    conduct(two_arms(), worse_on_five, cut, client)
    assert rows_of(cut) == rows_of(journal)
    more = two_arms(items=[*ITEMS, "item30"], budget=1260)
    conduct(more, worse_on_five, journal, client)
    assert pd.read_csv(journal).query("item == 'item30'")["arm"].value_counts().tolist()[1] >= 5
    with pytest.raises(ValueError, match="another question"):
        conduct(two_arms(arms=ARMS[::-1]), worse_on_five, cut)


def _opening(rows):
    same = rows[(rows["stage"] == 1) & rows["item"].isin(ITEMS[5:])]
    return same.sort_values(["item", "call"], kind="stable")


def test_a_function_without_the_keyword_arm_is_refused(journal):
    with pytest.raises(ValueError, match=r"function of \(item, units, rng, arm\)"):
        conduct(two_arms(), coin, journal)


@pytest.mark.usefixtures("short_waits")
def test_an_arm_that_always_fails_stops_the_run(client, journal):
    def measure(item, units, rng, arm):
        return {ARMS[0]: [1] * units}[arm]

    with pytest.raises(RuntimeError, match=r"(?s)arm='=old'.*KeyError"):
        conduct(two_arms(budget=240), measure, journal, client, retries=0)
    assert pd.read_csv(journal)["stage"].max() == 1


@pytest.mark.filterwarnings("ignore:.*lost reading")
@pytest.mark.usefixtures("short_waits")
def test_a_budget_in_a_currency_bounds_the_bill_as_prices_change(client, tmp_path, journal, capsys):
    log = tmp_path / "log"

    def run(costs, budget):
        def measure(item, units, rng):
            with log.open("a") as file:
                file.write(f"{costs[item] * units}\n")
            return None if np.random.default_rng().random() < 0.1 else coin(item, units, rng)

        conduct(priced(costs, budget=budget, stages=3), measure, journal, client)
        return np.loadtxt(log).sum().round(9)

    assert 0.9 < (bill := run(COSTS, 0.99)) <= 0.99
    assert f"at most {bill:g} of 0.99 can have been billed" in capsys.readouterr().err
    assert run(COSTS / 2, 0.99) <= 0.99
    assert 1.4 < run(COSTS / 2, 1.5) <= 1.5


def test_a_target_loss_stops_the_run_whatever_the_budget(client, journal, capsys):
    for budget in (30_000, 60_000):
        verdicts = conduct(small_plan(loss=3, budget=budget, stages=8), coin, journal, client)
        assert "which meets the plan's 3" in (said := capsys.readouterr().err)
        assert verdicts.attrs["false_alarms"] + verdicts.attrs["misses"] <= 3
    assert "Taking" not in said
    assert verdicts["units"].sum() < 15_000


@pytest.mark.parametrize(
    ("question", "sure"), [({"top": 5}, ITEMS[-2:]), ({"bottom": 5}, ITEMS[:2]), ({"bh": 0.6}, [])]
)
def test_a_moving_boundary(client, journal, question, sure):
    plan = small_plan(above=None, budget=1500, units_per_call=20, **question)
    verdicts = conduct(plan, coin, journal, client)
    assert verdicts.equals(decide(plan, journal))
    assert verdicts["units"].sum() == 1500
    assert set(sure) <= set(verdicts.query("decision == 1")["item"])
    assert "bh" in question or verdicts["decision"].sum() == 5
