import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from pipeline import Belief, bayes_risk, update
from pipeline.models.two_group.bound import bound_limit, solve_program
from pipeline.models.two_group.model import TwoGroups
from tests.support import REFERENCE, paper_problem

BOUNDS = pd.read_csv(REFERENCE / "study.csv").query("policy == 'bound'")


@pytest.mark.parametrize("row", list(BOUNDS.itertuples()), ids=lambda r: f"{r.p0}-{r.B}-{r.T}")
def test_reference_values(row):
    program = solve_program(paper_problem(row.p0), row.B * 10_000, row.T)
    assert program.bound == pytest.approx(row.loss, rel=0.01)
    assert 0 < program.error < 0.01 * program.bound


def test_two_stages_match_direct_quadrature_for_a_wide_lower_null():
    prior, cost, per_test = Belief(0.3, 1, 0, 0.3, 0.05), 2.0, 4.0
    y, second = np.linspace(-7, 8, 500), np.concatenate([[0], np.geomspace(0.05, 200, 120)])
    outcomes = []
    for first in np.linspace(1, 4, 25):
        density = 0.7 * stats.norm.pdf(y, 1, np.sqrt(0.3 + 1 / first))
        density += 0.3 * stats.norm.pdf(y, 0, np.sqrt(0.05 + 1 / first))
        outcomes.append(
            (first, density, bayes_risk(update(prior, first, y), second[:, None], 1, cost))
        )

    def dual(price):
        values = (
            price * first + np.trapezoid(density * (risks + price * second[:, None]).min(0), y)
            for first, density, risks in outcomes
        )
        return min(values) - price * per_test

    best = optimize.minimize_scalar(lambda price: -dual(price), bounds=(1e-3, 0.1))
    bound = solve_program(TwoGroups(prior, 1000, 1, cost), per_test * 1000, 2).bound
    assert bound == pytest.approx(-1000 * best.fun, rel=0.002)


@pytest.mark.parametrize("per_test", [0.5, 10])
def test_one_stage_is_the_convex_envelope_of_the_risk(per_test):
    problem = paper_problem(0.05)
    funded = np.linspace(per_test, 40, 4000)
    share = per_test / funded
    envelope = (share * bayes_risk(problem.prior, funded) + (1 - share) * 0.05).min()
    assert solve_program(problem, per_test * 10_000, 1).bound == pytest.approx(
        10_000 * envelope, rel=1e-5
    )


def test_more_stages_or_budget_never_raise_the_bound():
    problem, budgets = paper_problem(0.01), (0, 2e3, 3e4, 5e5)
    programs = [[solve_program(problem, budget, T) for T in (1, 2, 3, 12)] for budget in budgets]
    for line in (*programs, *zip(*programs, strict=True)):
        for fewer, more in itertools.pairwise(line):
            assert more.bound <= fewer.bound * (1 + 1e-12) + fewer.error + more.error
    for budget, line in zip(budgets[1:], programs[1:], strict=True):
        assert 0.8 * line[-1].bound < bound_limit(problem, budget) < line[-1].bound


def test_the_limit_for_point_hypotheses_is_walds_sequential_test():
    # Between barriers ±a, a Brownian log-odds errs with chance 1/(1 + e^a) and takes 2a·tanh(a/2).
    barrier = 3.0
    per_test = 2 * barrier * np.tanh(barrier / 2)
    found = bound_limit(TwoGroups(Belief(0.5, 0, 1, 0, 0), 1000), 1000 * per_test)
    assert found == pytest.approx(1000 / (1 + np.exp(barrier)), rel=0.003)


def test_priors_that_all_differ_are_sent_to_olfc():
    with pytest.raises(ValueError, match="use olfc"):
        solve_program(TwoGroups(Belief(np.linspace(0.1, 0.9, 50), 0, 1, 0, 1), 50), 100, 2)
