"""Readings that break a threshold question's assumptions, and those that only seem to."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pipeline import Plan, decide, fit, size
from pipeline import plan as command
from tests.support import standard_error

pytestmark = pytest.mark.filterwarnings("error")
CONTINUOUS, RATING = {"kind": "continuous", "above": 0.5}, {"kind": "rating", "scale": [1, 5]}


def replicates(means, count, rng):
    item = np.repeat(np.arange(len(means)), count)
    return pd.DataFrame({"item": item, "value": rng.normal(means[item], 0.3)})


@pytest.mark.parametrize(("kind", "side"), [("binary", 1), ("binary", -1), ("continuous", 1)])
def test_items_exactly_on_the_threshold_count_as_no(kind, side):
    plan, shares = Plan(kind=kind, **{"above" if side > 0 else "below": 0.5}), []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        means = 0.5 + side * (rng.random(1000) < 0.3) * rng.uniform(0.1, 0.45, 1000)
        tallies = {"item": range(1000), "successes": rng.binomial(50, means), "trials": 50}
        readings = pd.DataFrame(tallies) if kind == "binary" else replicates(means, 20, rng)
        with pytest.warns(UserWarning, match=r"about [5-7]\d% of the items seem to lie exactly"):
            listed = decide(plan, readings, fdr=0.05)["decision"] == 1
        assert listed.sum() > 200
        shares.append(np.mean(means[listed] == 0.5))
    assert np.mean(shares) < 0.05 + 3 * standard_error(shares)


@pytest.mark.parametrize("place", ["alone", "after a stage", "after a pilot"])
def test_a_file_on_another_scale_is_noticed(place):
    rng = np.random.default_rng(0)
    first, second = (replicates(np.linspace(0, 1, 200), 3, rng) for _ in range(2))
    plan = Plan(**CONTINUOUS, pilot=first if place == "after a pilot" else None)
    earlier = [first] if place == "after a stage" else []
    decide(plan, *earlier, second)
    raw = second.assign(value=second["value"] * 1000 + (5000 if place == "alone" else 0))
    # Under this file's filter a warning is raised too, and a lone file gets no more than that.
    with pytest.raises(UserWarning if place == "alone" else ValueError, match=r"scale\?"):
        decide(plan, *earlier, raw)


@pytest.mark.parametrize("kind", ["continuous", "count"])
@pytest.mark.parametrize("wild", [[9.9e37], [5e3], [9.9e37, 9.91e37, 9.9e37]])
def test_a_wild_reading_is_refused_by_its_row(kind, wild):
    values = np.random.default_rng(0).poisson(5, 200) * 1.0
    values[7 : 7 + len(wild)] = wild
    readings = pd.DataFrame({"item": np.arange(200) // 4, "value": values})
    with pytest.raises(
        ValueError, match=rf"index {7 + np.argmax(wild)}: the value .* far from all"
    ):
        decide(Plan(kind=kind, above=5), readings)


@pytest.mark.parametrize("n", [12, 200])
def test_an_accepted_wild_reading_leaves_the_other_items_alone(n):
    rng = np.random.default_rng(0)
    plan = Plan(**CONTINUOUS, accept=["extreme_values"])
    first, second = (replicates(np.linspace(-1, 2, n), 4, rng) for _ in range(2))
    before = decide(plan, first, second)["probability"]
    second.loc[0, "value"] = 9.9e37
    assert (decide(plan, first, second)["probability"] - before)[1:].abs().max() < 0.03


def test_an_item_far_from_the_rest_is_no_wild_reading():
    means = np.append(np.linspace(0, 1, 40), 500)
    readings = replicates(means, 4, np.random.default_rng(0))
    assert decide(Plan(**CONTINUOUS), readings)["estimate"][40] == pytest.approx(500, abs=1)


def test_three_of_three_is_above_a_half():
    successes = np.repeat([3, 2, 1, 0], [6, 31, 23, 100])
    tallies = pd.DataFrame({"item": range(160), "successes": successes, "trials": 3})
    with warnings.catch_warnings(action="ignore"):
        verdicts = decide(Plan(kind="binary", above=0.5), tallies)
    assert verdicts["decision"][successes == 3].all()
    assert not verdicts["decision"][successes < 2].any()


def test_readings_of_two_values_get_the_probabilities_of_binary_ones():
    rng = np.random.default_rng(0)
    stages = [replicates(np.linspace(-0.3, 1.3, 100), count, rng) for count in (6, 1, 3)]
    passes = [each.assign(value=1 * (each["value"] > 0.5)) for each in stages]
    marks = [each.assign(value=20 + 80 * each["value"]) for each in passes]
    binary = decide(Plan(kind="binary", above=0.5), *passes)["probability"]
    continuous = decide(Plan(kind="continuous", above=60), *marks)["probability"]
    assert (continuous - binary).abs().max() < 0.01


def test_means_of_ratings_need_a_spread_that_is_possible():
    plan = Plan(**RATING, above=3.05)
    means = pd.DataFrame({"item": range(31), "value": np.linspace(1.5, 4.5, 31), "units": 10})
    with pytest.warns(UserWarning, match="Give each row's `sd`"):
        decide(plan, means)
    assert decide(plan, means.assign(sd=1.0))["decision"].sum() == 15
    with pytest.raises(ValueError, match="the sd is 7, but readings from 1 to 5 cannot"):
        decide(plan, means.assign(sd=7))


def test_a_pilot_alone_sizes_an_experiment_of_as_many_items():
    pilot = replicates(np.linspace(0, 1, 60), 8, np.random.default_rng(0))
    named = size(Plan(**CONTINUOUS, pilot=pilot, items=range(60)), 3)
    assert size(Plan(**CONTINUOUS, pilot=pilot), 3).equals(named)


def test_a_negative_threshold_with_an_exponent_is_no_flag(tmp_path, capsys):
    replicates(np.linspace(-1, 1, 40), 8, np.random.default_rng(0)).to_csv(
        pilot := tmp_path / "pilot.csv", index=False
    )
    assert command.main(["fit", str(pilot), "--kind", "continuous", "--below", "-1e-1"]) == 0
    assert "below: -0.1" in capsys.readouterr().out


def test_items_listed_in_a_plan_keep_their_spelling(tmp_path):
    names = ["007", "no", "null", "2024-09-02", "1e3"]
    (path := tmp_path / "plan.yaml").write_text(
        f"items: [{', '.join(names)}]\nkind: binary\nabove: 0.5"
    )
    assert Plan.read(path).items == names


def test_fit_without_a_question_offers_only_the_questions_that_it_takes():
    pilot = replicates(np.linspace(-1, 1, 40), 8, np.random.default_rng(0))
    with pytest.raises(ValueError, match="give above, below, between or outside, or else labels"):
        fit(pilot, kind="continuous")
