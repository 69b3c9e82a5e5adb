"""What every built-in policy owes the pipeline."""

import pkgutil

import numpy as np
import pytest

from pipeline import Belief, Policy
from pipeline.config.compose import compose_config
from pipeline.config.policies import policy_specs
from pipeline.models.two_group.model import TwoGroups
from pipeline.policies.catalogue import POLICIES
from pipeline.policies.olfc import OpenLoopFeedback
from pipeline.policies.optimal import Following
from pipeline.simulation.preparation import prepare_here
from pipeline.simulation.trial import play
from pipeline.simulation.worlds import Simulated
from tests.support import paper_problem, run_here, standard_error, trials

STAGES = 3
NAMES = [name for name, e in POLICIES.items() if not e.models or "two_group" in e.models]
PROBLEMS = {
    "paper": (paper_problem(n=1000), 4),
    "one test": (paper_problem(0.4, n=1), 4),
    "whole and capped": (paper_problem(n=1000, whole_units=True, max_units=7), 3.5),
    "less than a unit each": (paper_problem(n=50, whole_units=True), 0.5),
    "caps below the budget": (paper_problem(n=40, max_units=2.5), 4),
    "classes": (TwoGroups(Belief(np.resize([0.4, 0.05], 200), 1, -1, 0.3, 0.1), 200, 2, 3), 3),
    "no alternatives": (paper_problem(0, n=30), 2),
    "no nulls": (paper_problem(1, n=30), 2),
    "no budget": (paper_problem(n=30), 0),
}


def built_in(name, problem, per_test):
    if name == "olfc":
        return OpenLoopFeedback((0.5, 0.6, 1.0))
    if name == "optimal":
        return Following(problem.program(problem.budget_for(per_test), STAGES))
    spec = policy_specs(compose_config([f"policies={name}"], []), "two_group", {}, [])[0]
    policy = pkgutil.resolve_name(spec.target)(**spec.arguments)
    return prepare_here(policy, Simulated(problem), per_test, STAGES, 0)


@pytest.mark.parametrize("case", PROBLEMS)
@pytest.mark.parametrize("name", NAMES)
def test_policy_keeps_to_every_limit_and_repeats_itself(name, case):
    problem, per_test = PROBLEMS[case]
    policy, budget = built_in(name, problem, per_test), problem.budget_for(per_test)
    assert isinstance(policy, Policy)
    for seed in range(4):
        *_, end = play(policy, problem, problem.draw((0, 0, seed)), budget, STAGES)
        *_, again = play(policy, problem, problem.draw((0, 0, seed)), budget, STAGES)
        units = np.array(end.units)
        assert np.array_equal(units, again.units)
        assert units.min() >= 0
        assert units.sum() <= budget * (1 + 1e-9)
        assert units.sum(0).max() <= (problem.max_units or np.inf) * (1 + 1e-9)
        assert not problem.whole_units or (units == units.round()).all()
        if name in ("na", "olfc", "optimal"):
            room = problem.n * (problem.max_units or np.inf)
            assert units.sum() == pytest.approx(min(budget, room), rel=1e-9)


@pytest.mark.parametrize("per_test", [0, 0.5, 3.5, 20])
@pytest.mark.parametrize("name", ["learnt", "optkg"])
def test_a_policy_of_the_threshold_model_spends_all_that_its_limits_allow(name, per_test):
    model = "model=threshold", "model.kind=binary", "model.above=0.6", "model.n=100", "max_units=7"
    study = *model, f"policies={name}", f"B={per_test}", f"T={STAGES}", "seeds=2"
    (found,) = run_here(*study).values()
    assert (found["spent"] == 100 * min(per_test, 7)).all()
    np.testing.assert_equal([found], list(run_here(*study).values()))


@pytest.mark.parametrize("case", ["paper", "whole and capped", "classes"])
@pytest.mark.parametrize("name", NAMES)
def test_risk_and_counted_loss_agree_in_the_mean(name, case):
    problem, per_test = PROBLEMS[case]
    outcomes = trials(built_in(name, problem, per_test), problem, per_test, STAGES, 150)
    counted = outcomes["false_alarms"] + problem.miss_cost * outcomes["misses"]
    assert np.array_equal(outcomes["loss"], counted)
    difference = outcomes["risk"] - outcomes["loss"]
    assert abs(difference.mean()) < 4 * standard_error(difference)
