"""OLFC's single-stage problem against brute force, with risks summed or integrated directly."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.special import expit

from pipeline.models.grid.groups.family import log_density
from tests.models.grid.groups.likelihoods import groups, state_after

CASES = [
    ("poisson", 1, 2),
    ("poisson", 0.3, 0.05),
    ("bernoulli", 0.3, 0.7),
    ("Overdispersed", 1, 4),
    ("exponential", 1, 3),
    ("Gamma", 1, 5),
    ("Gaussian", 0, 1),
]


def risks(model, log_odds, most):
    """By [test, further units], for groups that each have one mean."""
    family, means = model.prior.family, [model.prior.null.median, model.prior.alternative.median]
    (of_sum, of_units), cost = np.diff(family.coefficients(np.array(means))), model.miss_cost

    @cache
    def totals(units):
        return [family.total(mean, units) for mean in means]

    p = expit(log_odds)
    found = [np.minimum(1 - p, cost * p)]
    for units in range(1, most + 1):
        null, alternative = totals(units)
        if family.reading.is_whole:
            sums = np.arange(20.0 * units + 100)
            chances = (np.exp(log_density(each, sums)) for each in (null, alternative))
            losses = map(np.outer, (1 - p, cost * p), chances)
            found.append(np.minimum(*losses).sum(axis=1))
        else:
            cut = (-np.log(cost) - log_odds - units * of_units) / of_sum
            found.append((1 - p) * null.sf(cut) + cost * p * alternative.cdf(cut))
    return np.transpose(found)


def measured_once(model, left, seed):
    random = np.random.default_rng(seed)
    units = random.integers(1, 4, model.n)
    return state_after(
        model,
        units,
        model.prior.family.total(model.draw((seed,)).items.means, units).rvs(random_state=random),
        left,
    )


def test_the_risk_is_not_convex_in_the_units():
    model = groups("bernoulli", 0.3, 0.7, p0=0.5)
    gains = -np.diff(risks(model, np.zeros(1), 3)[0])
    assert gains[1] == pytest.approx(0, abs=1e-12)
    assert gains[2] > 0.05


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize(("miss_cost", "max_units"), [(1, None), (3, 8)])
def test_a_few_tests_get_the_best_of_all_allocations(case, miss_cost, max_units):
    model, budget = groups(*case, p0=0.4, n=4, miss_cost=miss_cost, max_units=max_units), 13
    every = np.array([u for u in product(range(budget + 1), repeat=4) if sum(u) <= budget])
    for seed in range(3):
        state = measured_once(model, budget, seed)
        table, plan = risks(model, state.log_odds, budget), model.single_stage_plan(state)
        room = np.inf if state.room is None else state.room
        best = table[np.arange(4), every[(every <= room).all(axis=1)]].sum(axis=1).min()
        assert plan.sum() == budget
        assert (plan <= room).all()
        # A continuous total is moved to the nearest of the lattice's nodes.
        slack = 1e-9 if model.prior.family.reading.is_whole else 0.01
        assert table[np.arange(4), plan.astype(int)].sum() <= best * (1 + slack)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_many_tests_come_near_the_optimum_of_an_exact_knapsack(case):
    model, budget, most = groups(*case, p0=0.3, n=300), 1500, 60
    state = measured_once(model, budget, 0)
    table, plan = risks(model, state.log_odds, most), model.single_stage_plan(state)
    least, left = np.zeros(budget + 1), np.arange(budget + 1) - np.arange(most + 1)[:, None]
    for row in table:
        least = np.where(left >= 0, least[left] + row[:, None], np.inf).min(axis=0)
    assert plan.sum() == budget
    assert table[np.arange(model.n), plan.astype(int)].sum() == pytest.approx(least[-1], rel=0.003)
