"""The likelihoods of batches against quadrature, and what is learnt of their errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from pipeline import Plan, decide, next_stage
from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.likelihoods.batch_averages import NoisyBatches
from pipeline.models.grid.likelihoods.batch_sums import ConjugateBatches
from pipeline.models.grid.likelihoods.noise import Noise
from pipeline.models.grid.likelihoods.poisson import Poisson
from pipeline.models.grid.likelihoods.tilted import BERNOULLI, Tilted
from pipeline.models.grid.likelihoods.variance_function import Constant
from tests.support import standard_error

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
UNITS, RATIOS, N = np.array([4.0, 9, 30]), np.array([0, 0.05, 0.8]), 400
SHIFTS = np.array([0, 0.3, -0.5])


def one_item(means):
    zeros = np.zeros(3, np.int64)
    return BatchTotals(1, zeros, np.arange(3), zeros - 1, UNITS, means, 0 * UNITS, 0 * UNITS)


def assert_alike(logs, expected, tolerance=1e-6):
    """Up to one constant, over all the ratios and means."""
    assert np.ptp(logs[:, 0] - np.array(expected)) < tolerance


def test_batches_of_pass_rates_are_beta_binomial():
    sums, means = np.array([0, 6, 14]), np.array([0.05, 0.4, 0.9])
    rates = special.expit(special.logit(means)[:, None] + SHIFTS)
    laws = [stats.binom(UNITS, rates)]
    laws += [stats.betabinom(UNITS, rates / r, (1 - rates) / r) for r in RATIOS[1:]]
    logs = ConjugateBatches(BERNOULLI, one_item(sums / UNITS)).log_likelihoods(
        RATIOS, SHIFTS, means
    )
    assert_alike(logs, [law.logpmf(sums).sum(axis=1) for law in laws])


def test_batches_of_counts_are_negative_binomial():
    sums, means = np.array([0, 16, 50]), np.array([0.2, 1.5, 4])
    rates = means[:, None] * np.exp(SHIFTS)
    laws = [stats.poisson(UNITS * rates)]
    laws += [stats.nbinom(rates / r, 1 / (1 + r * UNITS)) for r in RATIOS[1:]]
    logs = ConjugateBatches(Poisson(), one_item(sums / UNITS)).log_likelihoods(
        RATIOS, SHIFTS, means
    )
    assert_alike(logs, [law.logpmf(sums).sum(axis=1) for law in laws])


def test_batches_of_ratings_match_quadrature():
    frequencies, sums, means = (
        (0.3, 0.1, 0.2, 0.4),
        np.array([2, 16, 50]),
        np.array([0.6, 1.5, 2.6]),
    )
    tilts = np.linspace(-60, 60, 24_001)
    normalisers = special.logsumexp(np.outer(tilts, range(4)), b=frequencies, axis=1)

    def log_chance(ratio, mean):
        prior = special.log_softmax((mean * tilts - normalisers) / ratio)
        logs = np.outer(sums, tilts) - np.outer(UNITS, normalisers) + prior
        return special.logsumexp(logs, axis=1).sum()

    model = ConjugateBatches(Tilted(0, frequencies), one_item(sums / UNITS))
    expected = [[log_chance(ratio, mean) for mean in means] for ratio in RATIOS[1:]]
    assert_alike(model.log_likelihoods(RATIOS[1:], 0 * SHIFTS, means), expected, 0.05)


def test_continuous_batches_match_quadrature_over_the_variance():
    seen, means, squares, freedom = np.array([0.2, 1.4, 0.1]), np.array([-1, 0.5, 2]), 31.0, 40.0

    def log_chance(ratio, mean):
        def density(variance):
            errors = np.sqrt(variance * (ratio + 1 / UNITS))
            chance = stats.norm.pdf(seen, mean + SHIFTS, errors).prod()
            chance *= stats.gamma.pdf(squares, freedom / 2, scale=2 * variance)
            return chance * stats.invgamma.pdf(variance, 5 / 2, scale=5 * 1.3 / 2)

        variances = np.geomspace(0.05, 100, 400)
        return np.log(integrate.simpson([*map(density, variances)], x=variances))

    noise, spread = Noise(np.array([1.3]), np.ones(1), 5), np.array([[squares], [freedom]])
    model = NoisyBatches(Constant(), noise, one_item(seen), *spread, True)
    expected = [[log_chance(ratio, mean) for mean in means] for ratio in RATIOS]
    assert_alike(model.log_likelihoods(RATIOS, SHIFTS, means), expected, 1e-4)


def experiment(seed, kind, read):
    """`read` takes the generator, the items' rates, the stage, and each reading's item."""
    rng, tables = np.random.default_rng(seed), []
    means = rng.beta(0.8, 0.8, N)
    plan = Plan(items=range(N), kind=kind, above=0.5, budget=16 * N, stages=3)
    for stage in range(3):
        items = np.repeat(np.arange(N), next_stage(plan, *tables)["units"])
        tables.append(pd.DataFrame({"item": items, "value": read(rng, means, stage, items)}))
    return decide(plan, *tables), means > 0.5


def passes(sd=0, shift=0):
    def read(rng, means, stage, items):
        logits = special.logit(means) + rng.normal(0, sd, N) + shift * (stage > 0)
        return rng.binomial(1, special.expit(logits)[items])

    return read


CASES = {
    "clean": ("binary", passes(), "No error"),
    "batches": ("binary", passes(sd=0.9), "share an error"),
    "drift": ("binary", passes(shift=-0.8), "lower than the first"),
    "cache": ("binary", lambda rng, means, _, items: rng.binomial(1, means)[items], "are copies"),
    "processes": (
        "continuous",
        lambda rng, means, _, items: rng.normal(rng.normal(means, 0.2)[items], 0.3),
        "share an error",
    ),
    "times": ("continuous", lambda rng, means, _, items: rng.exponential(means[items]), "No error"),
    "piled at 0": (
        "continuous",
        lambda rng, means, _, items: rng.binomial(1, means[items]) * rng.uniform(0, 2, items.size),
        "No error",
    ),
    "counts": ("count", lambda rng, means, _, items: rng.poisson(means[items]), "No error"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_promise_holds_and_what_was_found_is_said(name):
    (kind, read, words), made, promised, said = CASES[name], [], [], []
    for seed in range(6):
        verdicts, truth = experiment(seed, kind, read)
        made.append((verdicts["decision"] != truth).sum())
        promised.append(verdicts.attrs["false_alarms"] + verdicts.attrs["misses"])
        said.append(words in verdicts.attrs["shared_errors"])
    excess = np.subtract(made, promised)
    assert abs(excess.mean()) < 0.1 * np.mean(made) + 3 * standard_error(excess)
    assert sum(said) >= 5


def in_batches(count, sd):
    rng, (item, batch, _) = np.random.default_rng(0), np.indices((N, count, 5)).reshape(3, -1)
    centres = rng.normal(rng.normal(size=(N, 1)), sd, (N, count))
    named = {"item": item, "batch": item * count + batch}
    return pd.DataFrame(named | {"value": rng.normal(centres[item, batch])})


def test_next_asks_for_as_many_batches_as_the_readings_call_for():
    plan = Plan(items=range(N), kind="continuous", above=0, budget=25 * N, stages=2)
    assert (next_stage(plan)["batches"] == 2).all()
    assert next_stage(plan, in_batches(2, 0))["batches"].max() == 1
    asked = next_stage(plan, in_batches(2, 0.7)).query("units >= 10")
    assert (asked["batches"] >= 4).all()
    assert (asked["batches"] <= asked["units"]).all()


def test_one_batch_an_item_is_said_to_hide_the_effect():
    verdicts = decide(Plan(kind="continuous", above=0), in_batches(1, 0.7))
    assert "assume none" in verdicts.attrs["shared_errors"]


def test_the_order_of_the_rows_does_not_matter():
    plan, table = Plan(items=range(N), kind="continuous", above=0), in_batches(3, 0.4)
    verdicts = (decide(plan, each) for each in (table, table.sample(frac=1, random_state=0)))
    assert np.array_equal(*(each["probability"] for each in verdicts))
