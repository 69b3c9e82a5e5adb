from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pipeline import Belief
from pipeline.models.two_group.model import TwoGroups
from pipeline.numerics.streams import SCORING
from pipeline.policies.olfc import OpenLoopFeedback
from pipeline.policies.olfc_shortcut import OlfcTrials
from pipeline.policies.own import Adapted
from pipeline.simulation.batch import TrialBatch, run_batch
from pipeline.simulation.scoring import run_trial
from pipeline.simulation.trial import foreseen_risk
from pipeline.simulation.worlds import Fold, Simulated
from tests.support import paper_problem, run_here


def assert_same_as_stage_by_stage(policy, problem, per_test, seeds=2):
    world, stages, budget = Simulated(problem), len(policy.betas), problem.budget_for(per_test)
    found = run_batch(TrialBatch(per_test, [stages], 0, range(seeds)), [Fold(world, world)], policy)
    plain = Adapted(SimpleNamespace(allocate=policy.allocate))
    for seed in range(seeds):
        given = world.draw((0, SCORING, seed, 0)), budget, stages
        assert found.values[0, seed].tolist() == list(run_trial(plain, world, *given))
        assert foreseen_risk(policy, problem, *given) == foreseen_risk(plain, problem, *given)


def is_taken(policy, problem, per_test):
    budget = problem.budget_for(per_test)
    shortcut = policy.shortcut([(policy, len(policy.betas))], problem, budget)
    return shortcut is not None and shortcut(problem.draw((0, SCORING, 0, 0))) is not None


def test_the_shortcuts_have_the_bits_of_the_policy_itself():
    rng, taken = np.random.default_rng(0), 0
    for _ in range(80):
        gap, noise_var, cost = 10 ** rng.uniform(-1, 1, 3)
        variances = np.where(rng.random(2) < 0.35, 0, gap**2 * 10 ** rng.uniform(-3, -0.5, 2))
        prior = Belief(rng.uniform(0.01, 0.9), 3, 3 + gap * rng.choice([-1, 1]), *variances)
        problem = TwoGroups(prior, int(rng.integers(1000, 6000)), noise_var, cost)
        per_test = noise_var / gap**2 * 10 ** rng.uniform(-1, 1.5)
        policy = OpenLoopFeedback((*rng.uniform(0.05, 0.95, rng.integers(1, 5)).tolist(), 1.0))
        assert_same_as_stage_by_stage(policy, problem, per_test)
        taken += is_taken(policy, problem, per_test)
    assert taken > 50


@pytest.mark.parametrize(
    ("betas", "taken"),
    [
        ((0, 0.5, 0, 1), True),
        ((0.5, 1, 0.3, 1), True),
        ((1, 0.5, 1), False),
        ((0, 0), False),
        ((0.5, 0.5), False),
        ((1e-17, 1), False),
        ((0.5, 1 - 1e-10, 1), False),
        ((*[1 - 1e-5] * 3, 1), False),
    ],
)
def test_shares_of_nothing_and_of_everything(betas, taken):
    problem, policy = paper_problem(n=1000), OpenLoopFeedback(betas)
    assert_same_as_stage_by_stage(policy, problem, 5.0)
    assert is_taken(policy, problem, 5.0) == taken


@pytest.mark.parametrize(
    ("problem", "per_test"),
    [
        (paper_problem(n=1000, whole_units=True), 5.0),
        (paper_problem(n=1000, max_units=9), 5.0),
        (paper_problem(n=1000, fdr=0.1), 5.0),
        (paper_problem(n=1000), 0.0),
        (paper_problem(n=1000), 1e7),
        (paper_problem(0.5, 1000), 1e-4),
    ],
    ids=["whole units", "a cap", "a list", "no budget", "beyond the rows", "faint"],
)
def test_the_policy_itself_runs_where_the_shortcut_does_not_apply(problem, per_test):
    policy = OpenLoopFeedback((0.5, 0.5, 1.0))
    assert not is_taken(policy, problem, per_test)
    assert_same_as_stage_by_stage(policy, problem, per_test)


def test_a_policy_that_plans_for_another_cost_keeps_to_it():
    policy = replace(OpenLoopFeedback((0.5, 1.0)), miss_cost=5.0)
    assert_same_as_stage_by_stage(policy, paper_problem(n=1000), 5.0)


def test_a_study_takes_the_shortcut_unless_a_metric_needs_the_states(monkeypatch):
    study = "policies=olfc", "model.n=1000", "B=5", "T=2", "seeds=3"
    taken, scores = [], OlfcTrials.scores
    monkeypatch.setattr(OlfcTrials, "scores", lambda *given: taken.append(1) or scores(*given))
    (plain,) = run_here(*study).values()
    assert len(taken) == 3
    (measured,) = run_here(*study, metrics={"calls": lambda _, calls, __: calls.sum()}).values()
    assert len(taken) == 3
    assert measured.pop("calls").tolist() == plain["discoveries"].tolist()
    np.testing.assert_equal(measured, plain)


def test_a_users_policy_may_have_any_attribute():
    class Own:
        foresight = shortcut = told_prior = isolated = is_sequential = sees = "mine"

        def prepare(self, site):
            return site.loss(self, 2).then(lambda loss: Own())

        def allocate(self, state):
            return np.full(state.n, state.budget_left / state.n)

    found = run_here("policies=na", "model.n=50", "B=2", "T=1", "seeds=2", policies={"own": Own()})
    np.testing.assert_equal(found["own", 1], found["na", 1])
