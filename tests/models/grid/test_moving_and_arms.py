"""The posteriors of `top`, `bottom`, `bh` and `arms`, against brute force."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from pipeline.models.grid.arms.levels import LearntLevels
from pipeline.models.grid.arms.model import TwoArms
from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.likelihoods.continuous import Continuous, KnownNoise
from pipeline.models.grid.model import Threshold, likelihoods_of
from pipeline.models.grid.priors.interface import GivenPrior
from pipeline.models.grid.questions.bh import BenjaminiHochberg
from pipeline.models.grid.questions.top import Top
from pipeline.models.grid.region import Region
from pipeline.models.state import State

BINARY = Kind.checked({"kind": "binary"})
COINS = likelihoods_of(BINARY).for_readings(BINARY, [], ())


def prior_on(edges, weights, region):
    means = (edges[:-1] + edges[1:]) / 2
    yes, weights = region.answers(means), weights / weights.sum()
    return GivenPrior(Distribution(means, weights * ~yes, weights * yes, region.boundaries, edges))


def probabilities(model, means, units):
    state = State.start(model, 0, 1).after(np.array(units, float), np.array(means, float))
    return expit(state.log_odds)


def with_uniform_prior(question, ones, units):
    """The probabilities, and each item's exact posterior."""
    ones, units, edges = np.array(ones), np.array(units), np.linspace(0, 1, 401) ** 2
    prior = prior_on(edges, np.diff(edges), Region("above", (0.25,)))
    model = Threshold(BINARY, question, ones.size, COINS, prior)
    return probabilities(model, ones / units, units), stats.beta(ones + 1, units - ones + 1)


@pytest.mark.parametrize(("end", "k"), [("top", 1), ("top", 2), ("bottom", 2), ("top", 5)])
def test_the_chance_of_a_place_on_the_list_is_that_of_quadrature(end, k):
    found, exact = with_uniform_prior(Top(end, k), [3, 11, 1, 40, 0], [5, 20, 4, 60, 2])
    x = (np.arange(4000)[:, None] + 0.5) / 4000
    ahead, expected = exact.sf(x) if end == "top" else exact.cdf(x), np.zeros(5)
    for item in range(5):
        others = set(range(5)) - {item}
        for better in (set(each) for count in range(k) for each in combinations(others, count)):
            chance = ahead[:, list(better)].prod(1) * (1 - ahead[:, list(others - better)]).prod(1)
            expected[item] += (exact.pdf(x)[:, item] * chance).mean()
    assert found == pytest.approx(expected, abs=0.005)


def test_the_chance_of_being_significant_is_that_of_scipys_procedure_on_posterior_draws():
    ones, units = [0, 2, 9, 6, 30, 1], [200, 100, 200, 80, 60, 10]
    found, exact = with_uniform_prior(BenjaminiHochberg(0.1), ones, units)
    listed = stats.false_discovery_control(exact.rvs((80_000, 6), random_state=0), axis=1) <= 0.1
    assert found == pytest.approx(listed.mean(axis=0), abs=0.008)


def test_the_right_list_is_scipys():
    for p_values in np.random.default_rng(0).beta(0.3, 2, (50, 30)):
        expected = stats.false_discovery_control(p_values) <= 0.1
        assert (BenjaminiHochberg(0.1).answers(p_values) == expected).all()


def test_two_arms_of_pass_rates_have_the_posterior_of_two_betas():
    """Jeffreys's prior for each arm is flat in the arcsines."""
    ones = np.array([[3, 8], [10, 10], [0, 4], [40, 5], [70, 95], [0, 0], [30, 30]])
    units = np.array([[10, 10], [10, 10], [6, 30], [80, 7], [100, 120], [4, 4], [30, 30]])
    shares, region = (np.arange(1000)[:, None] + 0.5) / 1000, Region("below", (-0.1,))
    edges, jeffreys, flat = np.linspace(-1, 1, 401), stats.beta(0.5, 0.5), (np.zeros(1),) * 2
    prior = prior_on(edges, np.diff(jeffreys.cdf(jeffreys.ppf(shares) + edges).mean(0)), region)
    levels = LearntLevels(COINS.transform, COINS.transform.ends, flat, flat)
    model = TwoArms(BINARY, region, 7, COINS, prior, levels=levels)
    first, second = (stats.beta(k + 0.5, n - k + 0.5) for k, n in zip(ones.T, units.T, strict=True))
    expected = first.cdf(second.ppf(shares) - 0.1).mean(axis=0)
    found = probabilities(model, (ones / units).ravel(), units.ravel())
    assert found == pytest.approx(expected, abs=0.01)


def test_two_arms_of_gaussian_readings_have_the_conjugate_posterior():
    means = np.array([[5.0, 4.2], [-30, -30.5], [0.3, 0.9], [100, 98]])
    units, variances = np.array([[4, 4], [50, 2], [1, 9], [3, 30]]), np.linspace(0.5, 3, 8)
    edges, region = np.linspace(-6, 6, 481), Region("above", (0.5,))
    prior = prior_on(edges, np.diff(stats.norm.cdf(edges)), region)
    likelihood = KnownNoise(variances, Continuous(None, ()))
    model = TwoArms(Kind.checked({"kind": "continuous"}), region, 4, likelihood, prior)
    noise = (variances.reshape(4, 2) / units).sum(axis=1)
    exact = stats.norm(-np.diff(means)[:, 0] / (1 + noise), np.sqrt(noise / (1 + noise)))
    assert probabilities(model, means.ravel(), units.ravel()) == pytest.approx(
        exact.sf(0.5), abs=0.005
    )
