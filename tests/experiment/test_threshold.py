"""The threshold question, as an experimenter asks it."""

import io

import numpy as np
import pandas as pd
import pytest
import yaml

from pipeline import Plan, decide, fit, next_stage, size
from pipeline import plan as command
from tests.support import DATA, needs_data, standard_error

N = 400
ITEMS = [f"prompt {i}" for i in range(N)]
FLAKY = {"item": "Test", "successes": "NumFailingRuns", "failures": "NumPassingRuns"}


def experiment(plan, read):
    """The files of a whole run, a stage each and none with a stage column."""
    files = []
    for _ in range(plan.stages):
        units = next_stage(plan, *files)["units"].to_numpy()
        index = np.repeat(np.arange(N), units)
        files.append(pd.DataFrame({"item": np.array(ITEMS)[index], "value": read(index)}))
    return files


def binary_run(seed, **keys):
    rng = np.random.default_rng(seed)
    means = rng.beta(2, 1.2, N)
    plan = Plan(items=ITEMS, kind="binary", above=0.7, **{"budget": 14 * N, "stages": 3} | keys)
    return plan, experiment(plan, lambda index: rng.binomial(1, means[index])), means


@pytest.mark.filterwarnings("error")
def test_promises_and_intervals_hold_and_size_foretells_the_loss():
    made, promised, covered, foretold = [], [], [], []
    for seed in range(12):
        plan, files, means = binary_run(seed, max_units=60)
        verdicts = decide(plan, *files)
        assert verdicts["units"].sum() == 14 * N
        assert verdicts["units"].max() <= 60
        made.append((verdicts["decision"] != (means > 0.7)).sum())
        promised.append(verdicts.attrs["false_alarms"] + verdicts.attrs["misses"])
        covered.append(((verdicts["low"] < means) & (means < verdicts["high"])).mean())
        foretold.append(size(plan, promised[-1], *files)["budget"][3] / (14 * N))
    excess = np.subtract(made, promised)
    assert abs(excess.mean()) < 3 * standard_error(excess)
    assert abs(np.mean(covered) - 0.9) < 0.01 + 3 * standard_error(covered)
    assert abs(np.mean(foretold) - 1) < 0.05 + 3 * standard_error(foretold)


def test_the_plans_fdr_gives_the_list_and_the_argument_replaces_it():
    plan, files, _ = binary_run(0, fdr=0.05)
    for asked, verdicts in ((0.05, decide(plan, *files)), (0.2, decide(plan, *files, fdr=0.2))):
        called = verdicts["decision"].sum()
        assert asked - 1 / called < verdicts.attrs["false_alarms"] / called <= asked


def test_an_fdr_aims_the_two_groups_too():
    prior = {"p": 0.05, "mu0": 0, "mu1": 1, "var0": 0, "var1": 0.06}
    first = pd.DataFrame({"item": ITEMS, "value": np.linspace(-1.5, 2, N), "units": 2})
    keys = {"items": ITEMS, "prior": prior, "budget": 3 * N, "stages": 2}
    plain, aimed = (next_stage(Plan(**keys, fdr=fdr), first)["units"] for fdr in (None, 0.02))
    assert aimed.sum() == plain.sum() == N
    # A strict list is won by confirming the likeliest items.
    assert aimed @ first["value"] > plain @ first["value"]


def test_unequal_noise_is_learnt_from_the_replicates():
    rng = np.random.default_rng(0)
    means, sd = rng.normal(size=N), np.where(np.arange(N) % 2, 3.0, 0.5)
    plan = Plan(items=ITEMS, kind="continuous", outside=[-1, 1], budget=20 * N, stages=3)
    verdicts = decide(plan, *experiment(plan, lambda index: rng.normal(means[index], sd[index])))
    width = verdicts["high"] - verdicts["low"]
    assert width[1::2].mean() > 2 * width[::2].mean()
    expected = verdicts.attrs["false_alarms"] + verdicts.attrs["misses"]
    assert abs((verdicts["decision"] != (abs(means) > 1)).sum() - expected) < 3 * expected**0.5


def test_the_commands_need_no_items_to_decide_and_fit_prints_a_plan(tmp_path, capsys):
    rng, file = np.random.default_rng(0), tmp_path / "ratings.csv"
    stars = 1 + rng.binomial(4, np.repeat(rng.random(60), 9))
    pd.DataFrame({"film": np.repeat(np.arange(60), 9), "stars": stars}).to_csv(file, index=False)
    question = ["--kind", "rating", "--scale", "1", "5", "--between", "2", "4"]
    tables = ["--columns", "item=film,value=stars", "--plot", str(tmp_path / "fit.png")]
    assert command.main(["fit", str(file), *question, *tables]) == 0
    keys = yaml.safe_load(capsys.readouterr().out)
    assert keys == {"kind": "rating", "scale": [1, 5], "between": [2, 4]}
    assert (tmp_path / "fit.png").stat().st_size > 5000
    plan = tmp_path / "plan.yaml"
    plan.write_text(yaml.safe_dump(keys | {"columns": {"item": "film", "value": "stars"}}))
    assert command.main(["decide", str(plan), str(file)]) == 0
    output, errors = capsys.readouterr()
    columns = ["item", "probability", "decision", "estimate", "low", "high", "units"]
    assert list(pd.read_csv(io.StringIO(output))) == columns
    assert "of 60 items called between 2 and 4" in errors
    assert command.main(["size", str(plan), "--loss", "3", str(file)]) == 0
    assert "learnt" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "binary"}, "nothing says which items"),
        ({"above": 0.5}, "kind is missing"),
        ({"kind": "binary", "above": 50}, "write 0.5"),
        ({"kind": "binary", "above": 0.5, "prior": {"p": 0.1}}, "leave out `prior`"),
        ({}, "the plan asks nothing"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        Plan(items=["a"], **keys)


def test_steps_that_lack_something_say_what():
    plan = Plan(kind="binary", above=0.5, budget=10, stages=2)
    with pytest.raises(ValueError, match="needs `items`"):
        next_stage(plan)
    with pytest.raises(ValueError, match="index 1: the value is 2"):
        decide(plan, pd.DataFrame({"item": ["a", "b"], "value": [1, 2]}))
    with pytest.raises(ValueError, match="nothing is known"):
        size(Plan(items=ITEMS, kind="binary", above=0.5), 5)


def test_a_forgotten_stage_is_refused_unless_it_spent_nothing():
    keys = {"items": ["a", "b"], "kind": "binary", "above": 0.5, "budget": 20, "stages": 3}
    second = pd.DataFrame({"item": list("aabb"), "stage": 2, "value": [0, 1, 1, 1]})
    for step in (next_stage, decide):
        with pytest.raises(ValueError, match=r"(?s)none of stage 1.*accept: \[missing_stage\]"):
            step(Plan(**keys), second)
    coming = next_stage(Plan(**keys, accept="missing_stage"), second)
    assert (coming.attrs["stage"], coming.attrs["budget_left"]) == (3, 16)


def test_a_table_given_in_place_of_the_plan_is_refused(tmp_path):
    (file := tmp_path / "stage1.csv").write_text("item,value\na,1\n")
    with pytest.raises(ValueError, match="this is not a plan"):
        Plan.read(file)


def test_fit_learns_the_share_from_tallies():
    rng = np.random.default_rng(0)
    means = rng.random(2000)
    pilot = pd.DataFrame({"item": range(2000), "successes": rng.binomial(30, means), "trials": 30})
    assert fit(pilot, kind="binary", below=0.3).facts["share"] == pytest.approx(0.3, abs=0.035)


@needs_data
def test_decide_says_when_the_flaky_tests_have_had_too_few_runs():
    tests = pd.read_csv(DATA / "flaky-tests.csv.gz")
    rates = tests["NumFailingRuns"] / (tests["NumFailingRuns"] + tests["NumPassingRuns"])
    failed = np.random.default_rng(0).binomial(30, rates.fillna(0))
    shallow = tests.assign(NumFailingRuns=failed, NumPassingRuns=30 - failed)
    plan = Plan(kind="binary", above=0.01, columns=FLAKY)
    with pytest.warns(UserWarning, match="readings"):
        decide(plan, shallow[list(FLAKY.values())])
