import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats

from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.forecast import Forecast
from pipeline.models.grid.lattice.induction import UNLIMITED, Induction
from pipeline.models.grid.lattice.program import QUICK
from pipeline.models.grid.likelihoods.tilted import BERNOULLI, Tilted
from pipeline.models.grid.priors.interface import GivenPrior
from pipeline.models.grid.region import Region
from pipeline.models.state import State
from tests.models.grid.cases import BINARY, CONTINUOUS, RATING, simulated, with_atoms

WEIGHTS = [0.3, 0.2, 0.1, 0.25, 0.15]
COIN = with_atoms([0.1, 0.4, 0.5, 0.6, 0.95], WEIGHTS, BERNOULLI, above=0.5, **BINARY)
VOTES = with_atoms(
    [1.3, 1.7, 2, 2.2, 2.8],
    WEIGHTS,
    Tilted(1, (0.5, 0.2, 0.3)),
    kind="rating",
    scale=[1, 3],
    outside=[1.8, 2.3],
)
_LABELS = np.array([[0.3, 0.2, 0.05, 0.1, 0.01], [0.02, 0.05, 0.1, 0.02, 0.15]])
LABELLED = replace(
    COIN, question=Region(), prior=GivenPrior(Distribution(COIN.prior.known.means, *_LABELS, ()))
)


def brute_force(model, cap, stages, price):
    """One item's least loss plus spending, over every amount and every count of each reading."""
    known, chances = (
        model.prior.known,
        model.likelihood.family.probabilities(model.prior.known.means),
    )

    def more(counts, reading):
        return tuple(count + (k == reading) for k, count in enumerate(counts))

    @cache
    def value(counts, owed, left):
        likelihood = (chances**counts).prod(axis=1)
        if owed:
            return price * likelihood @ known.weights + sum(
                value(more(counts, reading), owed - 1, left) for reading in range(len(counts))
            )
        if not left:
            return min(likelihood @ known.null, model.miss_cost * likelihood @ known.alternative)
        return min(value(counts, units, left - 1) for units in range(cap - sum(counts) + 1))

    return value((0,) * chances.shape[1], 0, stages)


@pytest.mark.parametrize("model", [COIN, VOTES, LABELLED], ids=["binary", "rating", "labels"])
@pytest.mark.parametrize("stages", [1, 3, UNLIMITED])
def test_the_induction_is_exact(model, stages):
    model, prices = replace(model, miss_cost=1.7), np.array([0.002, 0.02])
    known = model.prior.known
    induction = Induction(model.likelihood.family, known, 1.7, 6, QUICK._replace(spacing=0.2))
    target, later, saving = (field[:, 0] for field in induction.solve(prices, stages)[stages])
    unmeasured = min(known.null.sum(), 1.7 * known.alternative.sum())
    exact = [brute_force(model, 6, stages or 6, price) for price in prices]
    assert unmeasured - saving + prices * (target + later) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "per_test", "stages"), [(COIN, 3, 2), (COIN, 0.5, 3), (VOTES, 2.5, 2)]
)
def test_the_bound_is_the_best_dual_value(model, per_test, stages):
    def dual(price):
        return price * per_test - brute_force(model, 6, stages, price)

    best = optimize.minimize_scalar(dual, bounds=(0, 0.3), options={"xatol": 1e-8})
    bound = replace(model, max_units=6).program(per_test * model.n, stages).bound
    assert bound == pytest.approx(-best.fun * model.n, rel=2e-4)


@pytest.mark.parametrize(("threshold", "units"), [(0.5, 400), (0.03, 777), (0.001, 100_000)])
def test_long_runs_of_readings_lose_nothing_to_the_grid(threshold, units):
    model = simulated("beta", [0.6, 0.6 / threshold], above=threshold, n=1000, **BINARY)
    a, b, sums = 0.6, 0.6 / threshold, np.arange(units + 1)
    above = stats.beta.sf(threshold, a + sums, b + units - sums)
    exact = 1000 * stats.betabinom.pmf(sums, units, a, b) @ np.minimum(above, 1 - above)
    forecast = Forecast(model, State.start(model, 0, 1))
    assert forecast.uniform(1000 * units) == pytest.approx(exact, rel=0.005)


def test_ratings_that_are_never_used_do_no_harm():
    ends = simulated("uniform", [1, 4], above=3.4, frequencies=[1, 1e-8, 1e-8, 1e-8, 1], **RATING)
    coin = simulated("uniform", [], above=0.6, **BINARY)
    assert ends.program(300_000, 3).bound == pytest.approx(coin.program(300_000, 3).bound, rel=0.02)


def test_gaussian_readings_have_the_loss_of_the_closed_form():
    model = simulated("norm", [3, 2], above=3, noise_var=9, n=1000, **CONTINUOUS)
    exact = 1000 * np.arctan(3 / (2 * np.sqrt(20))) / np.pi
    assert model.program(20_000, 1).bound == pytest.approx(exact, rel=0.002)


def test_the_bound_falls_with_stages_to_its_limit():
    model = simulated("beta", [2, 1.2], above=0.7, **BINARY)
    bounds = [model.program(70_000, stages).bound for stages in (1, 2, 4, 12)]
    limit = model.bound_limit(70_000)
    assert (np.diff([*bounds, limit]) < 0).all()
    assert limit > 0.97 * bounds[-1]


def test_what_was_solved_before_changes_no_plan():
    model = simulated("beta", [2, 1.2], above=0.7, n=40, **BINARY)
    program, states = model.program(560, 3), []
    for seed in range(6):
        start = State.start(model, 560, 3)
        units = program.allocate(start)
        states.append(start.after(units, *model.draw((0, seed)).read(start, units)))
    forwards = [program.allocate(state) for state in states]
    fresh = pickle.loads(pickle.dumps(program))
    assert np.array_equal(forwards[::-1], [fresh.allocate(state) for state in states[::-1]])


@pytest.mark.parametrize("keys", [BINARY, CONTINUOUS])
def test_no_budget_and_no_doubt_are_the_two_extremes(keys):
    model = simulated("uniform", [], above=0.7, n=100, **keys)
    forecast = Forecast(model, State.start(model, 0, 1))
    losses = (
        model.program(0, 2).bound,
        model.bound_limit(0),
        forecast.uniform(0),
        forecast.adaptive(0, 2),
    )
    assert losses == pytest.approx([30] * 4)
    settled = simulated("uniform", [0, 0.5], above=0.7, n=100, **keys)
    program = settled.program(500, 2)
    assert program.bound == pytest.approx(0, abs=1e-9)
    assert not program.allocate(State.start(settled, 500, 2)).any()
