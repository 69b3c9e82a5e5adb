import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pipeline.policies.olfc import OpenLoopFeedback
from pipeline.policies.optimal import Following
from pipeline.policies.screening import DistilledSensing, SequentialThresholding
from pipeline.policies.uniform import Uniform
from pipeline.simulation.trial import decided
from tests.models.grid.groups.likelihoods import groups
from tests.support import REFERENCE, paper_problem, run_here, standard_error, trials

POISSON = pd.read_csv(REFERENCE / "poisson.csv").set_index("T").loss_per_test
POLICIES = {
    "na": Uniform(),
    "olfc": OpenLoopFeedback((0.5, 0.6, 1.0)),
    "ds": DistilledSensing(False),
    "stb": SequentialThresholding(True, 0.7),
}
MODELS = {
    "counts": (groups("poisson", 1, 2, n=300), 4),
    "one test": (groups("poisson", 1, 2, 0.4, n=1), 4),
    "capped": (groups("bernoulli", 0.6, ("beta", 2, 6), n=300, max_units=7), 3.5),
    "less than a unit each": (groups("exponential", 1, 3, n=50), 0.5),
    "caps below the budget": (groups("poisson", 1, 2, n=40, max_units=2), 4),
    "no alternatives": (groups("poisson", 1, 2, 0, n=30), 2),
    "no nulls": (groups("poisson", 1, 2, 1, n=30), 2),
    "no budget": (groups("poisson", 1, 2, n=30), 0),
}


@pytest.mark.parametrize("case", MODELS)
@pytest.mark.parametrize("name", [*POLICIES, "optimal"])
def test_a_policy_keeps_to_every_limit_and_repeats_itself(name, case):
    model, per_test = MODELS[case]
    budget = model.budget_for(per_test)
    policy = POLICIES.get(name) or Following(model.program(budget, 3))
    (end, calls), (again, same) = (
        decided(policy, model, model.draw((0,)), budget, 3) for _ in "12"
    )
    units = np.array(end.units)
    assert np.array_equal(units, again.units)
    assert np.array_equal(calls, same)
    assert (units == units.round()).all()
    assert units.sum(0).max() <= (model.max_units or np.inf)
    if name in ("na", "olfc", "optimal"):
        assert units.sum() == min(budget, model.n * (model.max_units or np.inf))


def test_equal_shares_lose_what_the_reference_says():
    risks = trials(Uniform(), groups("poisson", 1, 2), 6, 1, 40)["risk"] / 10_000
    assert risks.mean() == pytest.approx(POISSON[1], abs=3 * standard_error(risks))


@pytest.mark.parametrize("stages", [2, 3, 4])
def test_the_bound_is_the_references_and_the_optimal_policy_comes_near_it(stages):
    model = groups("poisson", 1, 2)
    program = model.program(60_000, stages)
    assert program.bound / model.n == pytest.approx(POISSON[stages], rel=0.02)
    risks = trials(Following(program), model, 6, stages, 30)["risk"]
    assert risks.mean() == pytest.approx(program.bound, rel=0.03)


@pytest.mark.parametrize("name", POLICIES)
def test_a_restated_gaussian_agrees_with_the_papers_model(name):
    own, paper = (
        trials(POLICIES[name], model, 6, 3, 24)
        for model in (groups("Gaussian", 0, ("norm", 1, 0.25)), paper_problem(whole_units=True))
    )
    for score in ("risk", "false_alarms"):
        error = np.hypot(standard_error(own[score]), standard_error(paper[score]))
        assert own[score].mean() == pytest.approx(paper[score].mean(), abs=3 * error)


@pytest.mark.parametrize(
    ("name", "means0", "means1"),
    [("poisson", 0.2, 1), ("bernoulli", 0.6, 0.2), ("exponential", ("uniform", 1, 1), 4)],
)
@pytest.mark.parametrize("rho", [0.5, 0.8])
def test_a_screen_drops_its_share_of_the_nulls_even_if_totals_tie(name, means0, means1, rho):
    model = groups(name, means0, means1, n=40_000)
    draw = model.draw((0,))
    end, _ = decided(Uniform(), model, draw, 3 * model.n, 1)
    passed = model.screen(rho).passes(end, 0)
    assert stats.binomtest((~passed & ~draw.truth).sum(), (~draw.truth).sum(), rho).pvalue > 1e-3
    assert passed[draw.truth].mean() > 1.1 - rho


def test_the_odds_of_survivors_are_calibrated_if_each_group_has_one_mean():
    # With spread means, survival and the last reading are only taken as independent.
    model, policy = groups("poisson", 1, 2, n=100_000), DistilledSensing(False)
    draw = model.draw((0,))
    end, _ = decided(policy, model, draw, 3 * model.n, 3)
    alive = end.units[-1] > 0
    chances = stats.logistic.cdf(model.screen(0.5).survivors_log_odds(end, alive))
    error = np.sqrt((chances * (1 - chances)).sum())
    assert draw.truth[alive].sum() == pytest.approx(chances.sum(), abs=3 * error)


def test_every_rival_runs_and_gains_from_the_posterior_if_alternatives_are_rare():
    rivals = ("apt", "lsa", "fwt", "optkg")
    model = "model=groups", "model.likelihood=bernoulli", "model.means0=0.3", "model.means1=0.7"
    study = *model, "model.n=1000", "p0=0.02", "B=6", "seeds=3", f"policies=[{','.join(rivals)}]"
    plain = run_here(*study)
    fair = run_here(*study, *(f"policy.{name}.posterior=true" for name in rivals))
    for arm, found in fair.items():
        assert found["risk"].mean() < 0.6 * plain[arm]["risk"].mean()
