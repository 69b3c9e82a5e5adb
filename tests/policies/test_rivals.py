"""The sequential rivals against plain loops, and against the reference on public data."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import betainc

from pipeline import IndexRule
from pipeline.common.tasks import evaluate
from pipeline.numerics.index_allocation import tie_breaker
from pipeline.numerics.unit_readings import reading
from pipeline.policies.interface import PolicyError
from pipeline.policies.rivals import Apt, _optimistic_change
from pipeline.simulation.trial import decided, errors_of
from tests.support import DATA, REFERENCE, needs_data, run_here, set_up_here, standard_error

THRESHOLD = "model=threshold", "model.n=30"
BINARY = (*THRESHOLD, "model.kind=binary")
# Overrides, the boundaries and scale of a reading, its σ², and the question.
CASES = {
    "paper": (("model.n=30", "p0=0.4", "model.noise_var=2"), [0.5], 1, 2, lambda m: m > 0.5),
    "falling": (("model.n=30", "model.mu0=1", "model.mu1=-2"), [-0.5], 1, 1, lambda m: m < -0.5),
    "binary": ((*BINARY, "model.above=0.5", "max_units=14"), [0.5], 1, 0.25, lambda m: m > 0.5),
    "between": (
        (*BINARY, "model.between=[0.3,0.72]"),
        [0.3, 0.72],
        1,
        0.25,
        lambda m: 0.3 < m < 0.72,
    ),
    "rating": (
        (*THRESHOLD, "model.kind=rating", "model.scale=[1,5]", "model.below=2.5"),
        *([2.5], 4, 0.25, lambda m: m < 2.5),
    ),
    "continuous": (
        (*THRESHOLD, "model.kind=continuous", "model.outside=[-1,1]", "model.noise_var=3"),
        *([-1, 1], 1, 3, lambda m: abs(m) > 1),
    ),
}


def doubt(a, b, boundaries):
    p = betainc(a, b, boundaries[0]) + (betainc(b, a, 1 - boundaries[1]) if boundaries[1:] else 0)
    q = betainc(a, b, boundaries[1]) - betainc(a, b, boundaries[0]) if boundaries[1:] else 0
    return min(p, q if boundaries[1:] else betainc(b, a, 1 - boundaries[0]))


def optimistic(a, b, boundaries):
    return min(doubt(a + 1, b, boundaries), doubt(a, b + 1, boundaries)) - doubt(a, b, boundaries)


def plain_index(name, seen, boundaries, width, noise_var):
    s, d = len(seen), min(abs(sum(seen) / len(seen) - each) for each in boundaries) / width
    if name == "optkg":
        return optimistic(1 + sum(seen), 1 + s - sum(seen), boundaries)
    x = max(1, s * d**2 / (2 * noise_var))
    return {
        "apt": math.sqrt(s) * (d + 0.1),
        "lsa": 1.35 * s * d**2 + math.log(s) / 2,
        "fwt": x - math.log(x) + math.log(s),
    }[name]


def prepared(*overrides, **own):
    setup = set_up_here(*overrides, **own)
    (tasks,) = setup.prepared(setup.places[0])[1].values()
    return evaluate(tasks[0]), setup.folds[setup.places[0][0]][0].scored


@pytest.mark.parametrize(
    ("name", "case"),
    [(name, case) for name in ("apt", "lsa", "fwt") for case in CASES]
    + [("optkg", "binary"), ("optkg", "between")],
)
def test_a_rival_makes_each_choice_that_a_plain_loop_makes(name, case):
    overrides, *line, is_yes = CASES[case]
    policy, world = prepared(*overrides, f"policies={name}")
    draw, n, cap = world.draw((0, 0, 3)), 30, world.problem.max_units or math.inf
    sampler, seen, indices = draw.unit_sampler(), [[] for _ in range(n)], np.full(n, -math.inf)
    for budget in range(1, 301):
        tied = np.flatnonzero(np.isclose(indices, indices.min(), rtol=1e-10, atol=1e-14))
        test = min(tied, key=lambda i: tie_breaker(sampler.seed, i, len(seen[i])))
        seen[test].append(reading(sampler, test, len(seen[test])))
        full = len(seen[test]) == cap
        indices[test] = math.inf if full else plain_index(name, seen[test], *line)
        state, decisions = decided(policy, world.problem, draw, budget, 1)
        assert state.spent.tolist() == list(map(len, seen))
        assert decisions.tolist() == [bool(each) and is_yes(np.mean(each)) for each in seen]
    assert state.mean == pytest.approx(list(map(np.mean, seen)))
    if state.squares is not None:
        assert state.squares == pytest.approx([np.var(each) * len(each) for each in seen])


@pytest.mark.parametrize("boundaries", [[0.5], [0.01], [0.93], [0.2, 0.6], [0.45, 0.5]])
def test_the_optimistic_change_is_the_incomplete_beta_functions(boundaries):
    counts = (1.0, 2, 3, 4, 5, 7, 11, 40, 41, 99, 500, 3000)
    for a in counts:
        for b in counts:
            found = _optimistic_change(a * 1.0, b * 1.0, boundaries[0], boundaries[-1])
            assert found == pytest.approx(optimistic(a, b, boundaries), rel=1e-8, abs=1e-14)


def test_ties_favour_no_place():
    policy, world = prepared("model.n=5", "policies=apt")
    spent = sum(decided(policy, world.problem, world.draw((k,)), 1, 1)[0].spent for k in range(500))
    assert np.abs(spent - 100).max() < 4 * math.sqrt(500 * 0.2 * 0.8)


def helper(test):
    return math.sqrt(test.units)


class Own(IndexRule):
    def __init__(self, margin):
        self.margin = margin

    def index(self, test):
        return np.sqrt(test.units) * (test.distance + self.margin)


class Uncompilable(Own):
    def index(self, test):
        return helper(test) * (test.distance + self.margin)


class Broken(Own):
    def index(self, test):
        if test.units > self.margin:
            raise ValueError("too many")
        return test.units


class Undefined(IndexRule):
    def index(self, test):
        return test.distance / test.variance * test.variance


class BrokenInPython(IndexRule):
    def index(self, test):
        return {}[helper(test)]


SMALL = "model.n=200", "B=6", "seeds=3", "policies=apt"


def test_a_users_rule_gives_the_built_ins_trials_compiled_or_not():
    own = {"own": Own(0.1), "other": Own(0.3), "slow": Uncompilable(0.1)}
    with pytest.warns(UserWarning, match="index of slow will run as Python.*helper") as caught:
        found = run_here(*SMALL, policies=own)
    assert len(caught) == 1
    for label in ("own", "slow"):
        assert np.array_equal(found[label, 1]["risk"], found["apt", 1]["risk"])
    assert not np.array_equal(found["other", 1]["risk"], found["apt", 1]["risk"])


@pytest.mark.filterwarnings("ignore:the index of")
@pytest.mark.parametrize(
    ("rule", "error", "message"),
    [
        (Broken(2), PolicyError, "raised, for 3 units"),
        (Undefined(), PolicyError, "NaN.* for 1 units"),
        (BrokenInPython(), KeyError, "1.0"),
    ],
)
def test_a_failing_index_fails_the_trial(rule, error, message):
    with pytest.raises(error, match=message):
        run_here(*SMALL, policies={"own": rule})


@pytest.mark.parametrize("name", ["apt", "lsa", "fwt"])
def test_with_the_posterior_a_rival_measures_the_same_and_errs_less(name):
    study = f"policies=[{name}]", "model.n=1000", "p0=0.02", "B=3", "seeds=8"
    metrics = {
        "squares": lambda truth, decisions, state: (state.spent**2).sum(),
        "bayes": lambda truth, decisions, state: (decisions == (state.log_odds > 0)).all(),
    }
    plain, fair = (
        run_here(*study, f"policy.{name}.posterior={x}", metrics=metrics)[name, 1]
        for x in ("false", "true")
    )
    assert (fair["squares"] == plain["squares"]).all()
    assert fair["bayes"].all()
    assert fair["loss"].mean() < plain["loss"].mean() / 3


def test_of_several_constants_the_best_is_kept():
    policy, _ = prepared("model.n=1000", "B=8", "policies=apt", "policy.apt.epsilon=[0.3,100]")
    assert policy == Apt(0.3)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["policies=optkg"], "does not run on the two_group model"),
        ([*CASES["rating"][0], "policies=optkg"], "needs readings of 0 or 1"),
        (["policies=apt", "policy.apt.epsilon=-1"], "policy.apt.epsilon must be"),
        (["policies=apt", "policy.apt.epsilom=1"], "did you mean 'policy.apt.epsilon'"),
    ],
)
def test_a_rival_that_cannot_run_is_refused(overrides, message):
    with pytest.raises(ValueError, match=message):
        set_up_here(*overrides)


@pytest.mark.parametrize("model", [(), ("model=threshold", "model.kind=continuous")])
def test_a_replay_that_reads_every_replicate_compares_the_full_means(model, tmp_path):
    random, labels = np.random.default_rng(0), np.arange(80) % 2
    values = labels[:, None] + random.normal(0, 1.5, (80, 5))
    rows = pd.DataFrame({"item": np.repeat(np.arange(80), 5), "value": values.ravel()})
    rows.to_csv(tmp_path / "readings.csv", index=False)
    pd.DataFrame({"item": range(80), "label": labels}).to_csv(tmp_path / "labels.csv", index=False)
    files = (f"data.{name}={tmp_path / name}.csv" for name in ("readings", "labels"))
    line = ("model.above=0.5",) if model else ("model.mu0=0", "model.mu1=1")
    found = run_here("+experiment=replay", *model, *line, *files, "policies=lsa", "B=5", "seeds=3")
    assert (found["lsa", 1]["loss"] == np.sum((values.mean(1) > 0.5) != labels)).all()


@cache
def reference():
    return pd.read_csv(REFERENCE / "threshold.csv").groupby("data").last()


MATH = "math500-counts.csv", "data.columns={item:example_id,successes:correct,trials:count}"
FLAKY = "data.columns={item:[Project,Test],successes:NumFailingRuns,failures:NumPassingRuns}"
PUBLIC = {
    "math500 llama-3.1-8B-instruct": (*MATH, "data.where.model=llama-3.1-8B-instruct"),
    "math500 qwen3-8b": (*MATH, "data.where.model=qwen3-8b"),
    "captions": ("captions-readings.csv.gz", "model.kind=rating", "model.scale=[1,3]"),
    "flaky failures": ("flaky-tests.csv.gz", FLAKY),
}


@needs_data
@pytest.mark.parametrize("data", PUBLIC)
def test_the_best_rival_makes_the_references_errors(data):
    row, (file, *keys) = reference().loc[data], PUBLIC[data]
    name, constant = row.rival_rule.split()
    setting = {"apt": "epsilon", "lsa": "alpha", "fwt": "noise_var"}[name]
    policy, world = prepared(
        *("+experiment=replay", "model=threshold", "model.kind=binary", *keys),
        *(f"data.readings={DATA / file}", f"model.above={row.above}", f"max_units={row.max_units}"),
        f"policies={name}",
        f"policy.{name}.{setting}={0.5 / float(constant) if name == 'fwt' else constant}",
    )
    budget, errors = row.B * world.problem.n, []
    for draw in (world.draw((0, 0, seed)) for seed in range(row.trials)):
        errors.append(sum(errors_of(draw, decided(policy, world.problem, draw, budget, 1)[1])))
    print(f"{data}: {np.mean(errors):.1f} ± {standard_error(errors):.1f}, against {row.rival}")
    assert abs(np.mean(errors) - row.rival) < 3 * math.hypot(standard_error(errors), row.se)
