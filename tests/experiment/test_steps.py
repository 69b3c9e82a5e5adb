import io

import numpy as np
import pandas as pd
import pytest
import yaml

from pipeline import Belief, Plan, bayes_risk, decide, next_stage, size, summarize, update
from pipeline import plan as plan_command
from tests.support import standard_error

PRIOR = {"p": 0.1, "mu0": 0, "mu1": 1, "var0": 0, "var1": 0.0625}


def names(n):
    return [f"item {i}" for i in range(n)]


def readings(*rows):
    return pd.DataFrame(rows, columns=["item", "stage", "value", "units"])


def experiment(plan, rng):
    """A simulated experiment driven only through next and decide: its readings and its errors."""
    truth = rng.random(len(plan.items)) < 0.1
    means, taken = truth * rng.normal(1, 0.25, truth.size), []
    for stage in range(1, plan.stages + 1):
        asked = next_stage(plan, *taken).assign(stage=stage, mean=means).query("units > 0")
        taken.append(asked.assign(value=rng.normal(asked["mean"], asked["units"] ** -0.5)))
    return pd.concat(taken), np.count_nonzero(decide(plan, *taken)["decision"] != truth)


def test_an_experiment_has_the_loss_that_the_study_predicts(sweep):
    plan = Plan(items=names(5000), prior=PRIOR, budget=25_000, stages=3, max_units=16)
    rng, errors = np.random.default_rng(0), []
    for _ in range(25):
        taken, count = experiment(plan, rng)
        errors.append(count)
        assert taken["units"].sum() == 25_000
        assert taken.groupby("item")["units"].sum().max() <= 16
    study = "policies=[optimal]", "model.n=5000", "B=5", "T=3", "whole_units=true", "max_units=16"
    predicted = summarize(sweep(*study, "seeds=100")).squeeze()
    assert abs(np.mean(errors) - predicted.risk) < 3 * np.hypot(
        standard_error(errors), predicted.risk_se
    )


def test_next_goes_by_what_was_measured_whatever_the_order():
    plan = Plan(items=list("abcd"), prior=PRIOR, budget=30, stages=2, max_units=12)
    taken = readings(("a", 1, 0.6, 14), ("b", 1, 0.9, 2), ("b", 1, 0.7, 1), ("c", 1, np.nan, 5))
    with pytest.warns(UserWarning, match="lost"):
        asked = next_stage(plan, taken)
    assert asked["units"].sum() == 30 - 17
    assert asked["units"][0] == 0
    assert asked["units"][1] <= 9
    assert asked.attrs == {"stage": 2, "policy": "optimal", "budget_left": 13}
    pd.testing.assert_frame_equal(asked, next_stage(plan, taken[2::-1]))


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        ([("a", 1, 0.3, 1), ("a", 2, 0.2, 1)], "stages are used up"),
        ([("a", 1, 0.0, 11)], "budget is used up"),
        ([("a", 1, 0.0, 4), ("b", 1, 1.0, 4)], "max_units"),
    ],
)
def test_next_says_when_nothing_is_left(rows, reason):
    plan = Plan(items=["a", "b"], prior=PRIOR, budget=10, stages=2, max_units=4)
    with pytest.warns(UserWarning, match=reason):
        assert next_stage(plan, readings(*rows)).empty


def test_items_with_priors_of_their_own_get_olfc():
    items = pd.DataFrame({"item": names(30), "p": np.linspace(0, 0.5, 30)})
    asked = next_stage(Plan(items=items, prior=PRIOR, budget=90, stages=2))
    assert asked.attrs["policy"] == "olfc"
    assert asked["units"].iloc[0] == 0 < asked["units"].iloc[-1]
    assert asked["units"].sum() < 90


def test_decide_gives_the_posterior_and_the_longest_list():
    values = np.linspace(-0.5, 1.8, 200)
    plan = Plan(items=names(200), prior=PRIOR, miss_cost=3)
    taken = pd.DataFrame({"item": plan.items, "stage": 1, "value": values, "units": 9})
    verdicts, p = decide(plan, taken), update(Belief(**PRIOR), 9, values).p
    np.testing.assert_allclose(verdicts["probability"], p)
    assert verdicts["decision"].tolist() == (p > 0.25).tolist()
    assert verdicts.attrs == pytest.approx(
        {"false_alarms": (1 - p)[p > 0.25].sum(), "misses": p[p <= 0.25].sum()}
    )
    listed = decide(plan, taken, fdr=0.05)["decision"].to_numpy(bool)
    doubts = np.sort(1 - p)
    assert p[listed].min() > p[~listed].max()
    assert doubts[: listed.sum()].mean() <= 0.05 < doubts[: listed.sum() + 1].mean()


def test_size_inverts_the_reference_study():
    sizes = size(Plan(items=names(10_000), prior=PRIOR, whole_units=False), 164.53)
    uniform, _, two, three, four = sizes["budget"]
    assert 10_000 * bayes_risk(Belief(**PRIOR), uniform / 10_000) == pytest.approx(164.53, rel=1e-6)
    assert two == pytest.approx(100_000, rel=0.01)
    assert four < three < two
    assert sizes["saving"][2] == pytest.approx(1 - two / uniform)
    assert (sizes["predicted"] <= 164.53).all()


def test_size_gives_the_least_loss_when_the_target_is_out_of_reach():
    capped = Plan(items=names(100), prior=PRIOR, max_units=4)
    overlapping = Plan(items=names(100), prior={"p": 0.5, "mu0": 0, "mu1": 2, "var0": 1, "var1": 1})
    for plan, least in ((capped, 100 * bayes_risk(Belief(**PRIOR), 4)), (overlapping, 15.86553)):
        with pytest.warns(UserWarning, match="out of reach"):
            sizes = size(plan, 2)
        assert sizes.empty
        assert sizes.attrs["least_loss"] == pytest.approx(least)
    assert (size(capped, 10.5)["budget"] == 0).all()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "items.csv").write_text("item\n007\nNA\n1e3\nSEPT2\n=1+1\nÅse\n", encoding="utf-8")
    plan = {"items": "items.csv", "prior": PRIOR | {"p": 0.5}, "budget": 36, "stages": 2}
    (tmp_path / "plan.yaml").write_text(yaml.safe_dump(plan))
    return tmp_path


def test_the_commands_keep_names_as_text_through_a_whole_experiment(folder, capsys):
    def table(*arguments):
        assert (
            plan_command.main([arguments[0], *(str(folder / name) for name in arguments[1:])]) == 0
        )
        return pd.read_csv(io.StringIO(capsys.readouterr().out), dtype=str, keep_default_na=False)

    asked = table("next", "plan.yaml")
    assert asked["item"].tolist() == ["007", "NA", "1e3", "SEPT2", "'=1+1", "Åse"]
    asked.assign(stage=1, value=[0, 0, 0, 0, 3, 0]).to_csv(folder / "first.csv", index=False)
    spent = asked["units"].astype(int).sum()
    assert table("next", "plan.yaml", "first.csv")["units"].astype(int).sum() == 36 - spent
    verdicts = table("decide", "plan.yaml", "first.csv")
    assert list(verdicts) == ["item", "probability", "decision"]
    assert verdicts["decision"].tolist() == list("000010")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget: 36", "budgt: 36", "did you mean 'budget'"),
        ("budget: 36", "budget: 5,000", "budget must be a number"),
        ("budget: 36", "", "needs `budget`"),
        ("budget: 36", "budget: 36\nbudget: 40", "line 2: budget is given twice"),
        ("stages: 2", "stages: 1.5", "stages must be a whole number"),
        ("  p: 0.5", "", "prior.p is needed"),
        ("  p: 0.5", "  p: 50", "prior.p must be a number from 0 to 1"),
        ("items.csv", "absent.csv", "absent.csv"),
        ("stages: 2", "stages: 2\npilot: {readings: a.csv}", "pilot.labels"),
        ("stages: 2", "stages: [2", "line"),
    ],
)
def test_a_wrong_plan_gets_one_message(folder, capsys, old, new, message):
    path = folder / "plan.yaml"
    path.write_text(path.read_text().replace(old, new))
    assert plan_command.main(["next", str(path)]) == 2
    output, errors = capsys.readouterr()
    assert message in errors
    assert (output, errors.count("\n")) == ("", 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_plan_reads_as_an_editor_saves_it(folder, encoding):
    path = folder / "plan.yaml"
    path.write_text("# café\n" + path.read_text().replace("36", "5e3"), encoding, newline="\r\n")
    assert Plan.read(path).budget == 5000
