"""Against a prototype's results on public data, which were computed apart from this project."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pipeline.models.grid.diagnosis import diagnose
from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.priors.interface import GivenPrior
from pipeline.models.state import State
from pipeline.policies.learnt import Learnt
from pipeline.simulation.trial import next_units
from tests.models.grid.cases import BINARY, checked, played, recorded, scores, tallies, trials
from tests.support import DATA, needs_data

pytestmark = needs_data

# By data and stages: B, the bound on 80 cells, and the errors of the prototype's learnt policy.
PROTOTYPE = {
    ("llama", 1): (16, 27.5, 28.1),
    ("llama", 3): (16, 16.0, 16.6),
    ("llama", 6): (16, 13.4, 14.2),
    ("qwen", 1): (16, 11.9, 12.6),
    ("qwen", 3): (16, 4.3, 4.4),
    ("qwen", 6): (16, 3.3, 4.1),
    ("captions", 1): (40, 317.0, 312.5),
    ("captions", 3): (40, 247.9, 248.8),
    ("captions", 5): (40, 233.3, 233.8),
}


@pytest.mark.parametrize(("name", "stages"), PROTOTYPE)
def test_the_bound_agrees_on_the_same_cells(name, stages):
    model, (per_test, bound, _) = recorded(name), PROTOTYPE[name, stages]
    if name != "captions":  # So few items are near 0.5 that moving them to cell centres matters.
        angles = model.likelihood.transform.position(model.population.totals.mean)
        weights = np.histogram(angles, 80, (0, np.pi / 2))[0] / model.n
        means = np.sin((np.arange(80) + 0.5) * np.pi / 160) ** 2
        cells = Distribution(means, weights * (means < 0.5), weights * (means > 0.5), (0.5,))
        model = replace(model, prior=GivenPrior(cells))
    assert model.program(per_test * model.n, stages).bound == pytest.approx(bound, rel=0.03)


@pytest.mark.parametrize(("name", "stages"), [key for key in PROTOTYPE if key[1] <= 3])
def test_learnt_matches_the_prototype_and_keeps_its_promises(name, stages):
    model, (per_test, _, errors) = recorded(name), PROTOTYPE[name, stages]
    plays = [played(Learnt(), model, per_test, stages, seed) for seed in range(24)]
    found = pd.DataFrame([scores(*play, model) for play in plays])
    mean, slack = found.mean(), 3 * found.sem()
    assert mean["errors"] < 1.05 * errors + slack["errors"]
    assert abs(mean["promised"] - mean["errors"]) < 0.2 * mean["errors"] + slack["errors"]
    assert mean["false_share"] < 0.065 + slack["false_share"]
    assert not any(diagnose(state.problem, state) for state, _ in plays)


def test_on_flaky_tests_it_beats_plain_means_and_promises_nothing():
    model = recorded("flaky")
    rates = model.population.totals.mean
    plain = np.where(
        rates > 0.01, stats.binom.cdf(0, 30, rates), stats.binom.sf(0, 30, rates)
    ).sum()
    assert model.program(30 * model.n, 1).bound == pytest.approx(plain, rel=0.005)
    assert trials(Learnt(), model, 30, 3, 6)["errors"].mean() < plain
    for stages in (1, 3, 6):
        state, _ = played(Learnt(), model, 30, stages, 0)
        assert "About 300 readings an item" in diagnose(state.problem, state)


def test_aiming_at_a_rate_finds_the_funny_captions():
    found = trials(Learnt(), recorded("captions", fdr=0.05), 40, 4, 10)
    assert found["found"].mean() > 105
    assert found["false_share"].mean() < 0.065 + 2 * found["false_share"].sem()


def test_a_labelled_pilot_keeps_its_promises_on_other_items():
    votes = pd.read_csv(DATA / "sentiment-readings.csv").groupby("item")["value"].sum()
    labels = pd.read_csv(DATA / "sentiment-labels.csv", index_col="item")["label"][votes.index]
    votes, labels, rng, found = (
        votes.to_numpy(),
        labels.to_numpy() == 1,
        np.random.default_rng(0),
        [],
    )
    for _ in range(24):
        pilot, items = rng.permutation(500).reshape(2, -1)
        given = {"pilot": tallies(votes[pilot], 20), "labels": labels[pilot], "max_units": 20}
        model = Threshold.asked(*checked(BINARY), 250, **given)
        state, ones = State.start(model, 750, 3), votes[items]
        for _ in range(3):
            units = next_units(Learnt(), state).astype(int)
            drawn = rng.hypergeometric(ones, state.room.astype(int) - ones, units)
            state, ones = state.after(1.0 * units, drawn / np.maximum(units, 1)), ones - drawn
        found.append(scores(state, labels[items], model))
    mean = pd.DataFrame(found).mean()
    assert mean["promised"] == pytest.approx(mean["errors"], rel=0.2)
    assert mean["false_share"] < 0.065
