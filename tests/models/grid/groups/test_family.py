"""The likelihood and the posterior against SciPy, quadrature and the threshold model's families."""

import numpy as np
import pytest
from scipy import integrate, stats

from pipeline.models.grid.groups.family import log_density
from pipeline.models.grid.groups.items import FamilyItems
from pipeline.models.grid.likelihoods.poisson import Poisson
from pipeline.models.grid.likelihoods.tilted import BERNOULLI
from pipeline.numerics.unit_readings import reading
from tests.models.grid.groups.likelihoods import family_of, groups, state_after

NAMES = "poisson", "exponential", "bernoulli", "Gaussian", "Gamma", "Overdispersed"


@pytest.mark.parametrize("name", [*NAMES, "InverseGaussian"])
def test_two_points_of_one_reading_give_the_likelihood_of_any_total(name):
    family, means = family_of(name, 0.5), np.array([0.05, 0.3, 0.31, 0.9])
    units = np.array([1.0, 3, 20, 5000])
    sums = family.total(0.4, units).ppf(0.7)
    exact = log_density(family.total(means, units[:, None]), sums[:, None])
    found = family.log_likelihood(units, sums, means)
    np.testing.assert_allclose(np.diff(found), np.diff(exact), 1e-9, 1e-9)


@pytest.mark.parametrize(("name", "other"), [("poisson", Poisson()), ("bernoulli", BERNOULLI)])
@pytest.mark.parametrize(("units", "stride"), [(1, 1), (9, 1), (400, 5), (100_000, 70)])
def test_steps_on_the_lattice_are_those_of_the_threshold_models_family(name, other, units, stride):
    gains = round(0.4 * units) + stride * np.arange(-30.0, 30)
    found = family_of(name, 0.5).chances(units, 0.4, gains, stride)
    np.testing.assert_allclose(found, other.chances(units, 0.4, gains, stride), atol=2e-5)


@pytest.mark.parametrize("name", NAMES[:3])
def test_a_built_in_draws_what_its_distribution_would(name):
    family, means, units = family_of(name, 0.5), np.linspace(0.1, 0.9, 50), np.arange(1, 400, 8)
    drawn = family.draw(means, units, np.random.default_rng(1))
    assert (drawn == family.total(means, units).rvs(random_state=np.random.default_rng(1))).all()


@pytest.mark.parametrize(
    ("name", "means0", "means1", "readings"),
    [
        ("exponential", 1, ("gamma", 4, 1, 0.25), [(1, 3), (10, 1.6), (100, 1.3), (1000, 1.13)]),
        ("Gaussian", 0, ("norm", 0, 1), [(1, 2), (30, -0.6), (400, 0.02), (3000, 0.06)]),
        ("poisson", ("gamma", 5, 0, 0.2), ("lognorm", 0.5, 0, 2), [(1, 0), (8, 2), (900, 1.9)]),
        ("bernoulli", ("beta", 1, 9), ("uniform", 0, 1), [(1, 1), (20, 0), (500, 0.3)]),
    ],
)
def test_the_log_odds_are_those_of_quadrature(name, means0, means1, readings):
    model = groups(name, means0, means1, n=len(readings))
    family, (units, means) = model.prior.family, np.transpose(readings)

    def evidence(group, units, mean):
        if group.name is None:
            return np.exp(log_density(family.total(group.median, units), units * mean))
        grid = np.linspace(*group.quantiles[[0, -1]], 40_001)
        densities = np.exp(log_density(family.total(grid, units), units * mean))
        return integrate.simpson(densities * group.law.pdf(grid), x=grid)

    exact = [
        np.log(evidence(model.prior.alternative, *each) / evidence(model.prior.null, *each) / 9)
        for each in readings
    ]
    state = state_after(model, units, units * means)
    np.testing.assert_allclose(state.log_odds, exact, atol=0.03)
    np.testing.assert_allclose(state.belief.log_odds, state.log_odds)


def test_a_null_that_never_counts_is_ruled_out_by_one_count():
    state = state_after(groups("poisson", 0, 0.5, n=3), [0, 4, 4], [0, 0, 1])
    assert state.log_odds[:2] == pytest.approx(np.log(1 / 9) - np.array([0, 2]))
    assert state.log_odds[2] > 20


@pytest.mark.parametrize("name", NAMES)
def test_single_units_have_the_likelihoods_distribution(name):
    family, means = family_of(name, 0.5), np.random.default_rng(0).uniform(0.1, 0.9, 6000)
    sampler = FamilyItems(family, means).unit_sampler((3,))
    values = np.array([reading(sampler, test, 0) for test in range(means.size)])
    one = family.total(means, 1)
    ranks = one.cdf(values)
    if family.reading.is_whole:
        ranks -= one.pmf(values) * np.random.default_rng(1).random(means.size)
    assert stats.kstest(ranks, "uniform").pvalue > 0.001
