from itertools import product

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from scipy.special import expit

from pipeline.common.errors import InputError
from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.belief import GridBelief
from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.likelihoods.batch_averages import NoisyBatches
from pipeline.models.grid.likelihoods.interface import Sharing
from pipeline.models.grid.likelihoods.noise import Noise, fit_noise
from pipeline.models.grid.likelihoods.sums import Sums
from pipeline.models.grid.likelihoods.tilted import BERNOULLI, Tilted
from pipeline.models.grid.likelihoods.variance_function import Constant
from pipeline.models.grid.priors.cells import Cells
from pipeline.models.grid.readings import Totals
from pipeline.models.grid.region import Region
from tests.models.grid.cases import (
    BINARY,
    CONTINUOUS,
    experiment,
    rows,
    simulated,
    state_after,
    tallies,
    with_atoms,
)


def chances_at(mean, frequencies):
    """Of ratings from 1 up, by a root search of its own."""
    ratings = np.arange(1, len(frequencies) + 1)

    def tilt(eta):
        return frequencies * np.exp(eta * ratings) / (frequencies @ np.exp(eta * ratings))

    return tilt(optimize.brentq(lambda eta: tilt(eta) @ ratings - mean, -20, 20, xtol=1e-14))


def test_the_posterior_of_ratings_is_bayes_rule_on_the_sequence():
    frequencies, means = np.array([0.5, 0.1, 0.3, 0.1]), [1.2, 2, 2.4, 3, 3.7]
    weights, sequences = (
        np.array([0.1, 0.3, 0.2, 0.15, 0.25]),
        np.array([*product(range(4), repeat=3)]),
    )
    keys = {"kind": "rating", "scale": [1, 4], "between": [2, 3.5]}
    model = with_atoms(means, weights, Tilted(1, tuple(frequencies)), 64, **keys)
    state = state_after(model, rows(np.arange(64).repeat(3), sequences.ravel() + 1))
    joint = (
        weights * np.array([chances_at(m, frequencies)[sequences].prod(axis=1) for m in means]).T
    )
    assert expit(state.log_odds) == pytest.approx(joint[:, 2:4].sum(1) / joint.sum(1), rel=1e-8)
    assert state.belief.estimates().estimate == pytest.approx(joint @ means / joint.sum(1))


@pytest.mark.parametrize(
    ("a", "b", "threshold", "trials"),
    [(2, 1.2, 0.7, 14), (0.5, 0.5, 0.5, 300), (0.3, 200, 1e-3, 10**5)],
)
def test_a_beta_distribution_gives_the_beta_posterior(a, b, threshold, trials):
    deviation = np.sqrt(trials * threshold * (1 - threshold))
    successes = np.rint(trials * threshold + deviation * np.linspace(-2, 2, 9))
    model = simulated("beta", [a, b], n=9, above=threshold, **BINARY)
    state = state_after(model, tallies(successes, trials))
    exact = stats.beta(a + successes, b + trials - successes).sf(threshold)
    assert expit(state.log_odds) == pytest.approx(exact, abs=1e-3)


def test_an_unknown_variance_is_integrated_out():
    values, noise = np.array([0.3, 1.9, 1.1]), Noise(np.array([0.7, 6]), np.array([0.8, 0.2]), 5)
    batches = BatchTotals.whole(Totals.of(rows(0, values)))
    model = NoisyBatches(Constant(), noise, batches, batches.squares, batches.freedom, True)
    evidence = model.evidence(Sharing.none(batches))

    def likelihood(mean):
        def density(variance):
            prior = noise.shares @ stats.invgamma.pdf(variance, 2.5, scale=2.5 * noise.variances)
            return prior * stats.norm.pdf(values, mean, np.sqrt(variance)).prod()

        return integrate.quad(density, 0, np.inf, epsabs=0)[0]

    two = Distribution(np.array([-1.0, 1]), np.array([0.5, 0]), np.array([0, 0.5]), (0,))
    assert GridBelief(Region(), two, evidence).log_odds == pytest.approx(
        np.log(likelihood(1) / likelihood(-1))
    )


def test_intervals_are_exact_however_many_the_readings():
    trials = np.array([0, 1, 10, 10, 200, 5000, 1e5, 1e5, 1e5, 1e5])
    successes = np.array([0, 1, 3, 10, 70, 100, 30_000, 50_010, 7, 99_000])
    evidence = Sums(BERNOULLI, trials, successes / np.maximum(trials, 1))
    grid = Cells(evidence[1:], (0.5,))
    weights = np.diff(stats.beta.cdf(grid.edges, 0.5, 0.5))
    jeffreys = Distribution(grid.means, weights, 0 * weights, (0.5,), grid.edges)
    exact = stats.beta(successes + 0.5, trials - successes + 0.5)
    found = np.array(GridBelief(Region(), jeffreys, evidence).estimates())
    assert (
        np.abs((found - [exact.mean(), exact.ppf(0.05), exact.ppf(0.95)]) / exact.std()).max()
        < 0.03
    )


def test_noisy_and_quiet_items_are_both_covered():
    rng, n = np.random.default_rng(0), 4000
    means, deviations = rng.normal(0, 1, n), np.resize([0.01, 0.5, 3], n)
    index = np.arange(n).repeat(6)
    state = experiment(
        rows(index, rng.normal(means[index], deviations[index])), n, above=1, **CONTINUOUS
    )
    _, low, high = state.belief.estimates()
    covered = (low < means) & (means < high)
    assert all(covered[k::3].mean() > 0.84 for k in range(3))
    wrong = (state.log_odds > 0) != (means > 1)
    assert expit(-np.abs(state.log_odds)).sum() == pytest.approx(wrong.sum(), rel=0.2)


@pytest.mark.parametrize("freedom", [4, 20])
def test_the_spread_of_variances_is_recovered(freedom):
    rng = np.random.default_rng(0)
    own = rng.integers(1, 8, 20_000).astype(float)
    squares = 3 * freedom / rng.chisquare(freedom, own.size) * rng.chisquare(own)
    noise = fit_noise(squares, own, None, 1)
    quantiles = stats.invgamma.ppf([0.1, 0.5, 0.9], freedom / 2, scale=3 * freedom / 2)
    parts = stats.invgamma(noise.freedom / 2, scale=noise.variances * noise.freedom / 2)
    assert parts.cdf(quantiles[:, None]) @ noise.shares == pytest.approx([0.1, 0.5, 0.9], abs=0.04)


def test_a_few_noisy_items_get_a_part_of_their_own():
    own = np.full(5000, 3.0)
    squares = np.resize([0.3] * 9 + [9], 5000) * np.random.default_rng(0).chisquare(own)
    noise = fit_noise(squares, own, None, 1)
    assert [*noise.variances, *noise.shares] == pytest.approx([0.3, 9, 0.9, 0.1], rel=0.15)


def test_noise_var_is_needed_only_without_replicates():
    rng, index = np.random.default_rng(0), np.arange(300).repeat(4)
    readings = rows(index, rng.normal(rng.normal(size=300)[index]))
    with pytest.raises(InputError, match="no item has two readings"):
        _ = experiment(rows(np.arange(5), np.arange(5)), 5, above=0, **CONTINUOUS).log_odds
    learnt = experiment(readings, 300, above=0, **CONTINUOUS)
    misinformed = experiment(readings, 300, above=0, noise_var=0.3, **CONTINUOUS)
    assert expit(misinformed.log_odds) == pytest.approx(expit(learnt.log_odds), abs=0.01)


@pytest.mark.parametrize(("shift", "factor"), [(1e9, 1), (0, 1e-9), (-5e6, 1e4)])
def test_the_unit_of_measurement_does_not_matter(shift, factor):
    rng, index = np.random.default_rng(0), np.arange(300).repeat(3)
    values = rng.normal(rng.normal(size=300)[index])
    plain = experiment(rows(index, values), 300, above=0.5, **CONTINUOUS)
    moved = experiment(
        rows(index, shift + factor * values), 300, above=shift + factor / 2, **CONTINUOUS
    )
    assert expit(moved.log_odds) == pytest.approx(expit(plain.log_odds), abs=0.005)
