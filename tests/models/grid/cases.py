"""Models, rows and trials for the threshold tests."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from pipeline.models.catalogue import Limits
from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.likelihoods.ratings import Ratings
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.priors.interface import GivenPrior
from pipeline.models.grid.readings import PlainRows, Totals
from pipeline.models.grid.region import Region
from pipeline.models.grid.spec import ThresholdSpec
from pipeline.models.state import State
from pipeline.simulation.trial import next_units
from tests.support import DATA

BINARY = {"kind": "binary"}
RATING = {"kind": "rating", "scale": [1, 5]}
CONTINUOUS = {"kind": "continuous"}


def checked(keys):
    kind = Kind.checked(keys)
    return kind, Region.checked(keys, kind)


def spec(replay=False, **keys):
    return ThresholdSpec.checked({"n": 5000, "miss_cost": 1} | keys, replay, ())


def simulated(distribution, args, cap=None, **keys):
    means = {"distribution": distribution, "args": args}
    (model,) = spec(means=means, **keys).simulated((), Limits(True, cap))[0].values()
    return model


def with_atoms(means, weights, family, n=1000, **keys):
    """A model that is told these atoms. `keys` are the question's, and `limits`."""
    limits = keys.pop("limits", {})
    (kind, question), means, weights = checked(keys), np.array(means), np.array(weights)
    yes = question.answers(means)
    known = Distribution(means, weights * ~yes, weights * yes, question.boundaries)
    return Threshold(kind, question, n, Ratings(family), GivenPrior(known), **limits)


def rows(index, value, units=1, squares=0):
    columns = np.broadcast_arrays(index, value, units, squares)
    return PlainRows(columns[0].astype(np.int64), *(each.astype(float) for each in columns[1:]))


def tallies(successes, trials):
    units = np.column_stack([successes, trials - successes]).ravel()
    found = np.flatnonzero(units)
    return rows(found // 2, 1 - found % 2, units[found])


def state_after(model, readings, budget=0, stages=2):
    spent, mean, squares, freedom = Totals.of(readings, model.n)
    start = State.start(model, budget, stages)
    return start.after(spent, np.where(spent > 0, mean, np.nan), squares, freedom)


def experiment(readings, n, budget=0, stages=2, limits=None, **keys):
    model = Threshold.asked(*checked(keys), n, [readings], **(limits or {}))
    return state_after(model, readings, budget, stages)


def played(policy, model, per_test, stages, seed, told=False):
    draw = model.draw((0, 0, seed))
    state = State.start(model if told else model.blind(), model.budget_for(per_test), stages)
    for _ in range(stages):
        units = next_units(policy, state)
        state = state.after(units, *draw.read(state, units))
    return state, draw.truth


def longest_list(log_odds, fdr=0.05):
    order = np.argsort(-log_odds, kind="stable")
    return order[np.cumsum(expit(-log_odds[order])) <= fdr * np.arange(1, order.size + 1)]


def scores(state, truth, model):
    decisions, listed = state.log_odds > 0, longest_list(state.log_odds)
    told = model.log_odds(state)
    return {
        "errors": np.count_nonzero(decisions != truth),
        "risk": expit(np.where(decisions, -told, told)).sum(),
        "promised": expit(-np.abs(state.log_odds)).sum(),
        "false_share": np.count_nonzero(~truth[listed]) / max(listed.size, 1),
        "found": np.count_nonzero(truth[listed]),
    }


def trials(policy, model, per_test, stages, count, told=False):
    plays = (played(policy, model, per_test, stages, seed, told) for seed in range(count))
    return pd.DataFrame([scores(*play, model) for play in plays])


@cache
def recorded(name, fdr=None):
    if name == "captions":
        table = pd.read_csv(DATA / "captions-readings.csv.gz").value_counts().reset_index()
        readings = rows(pd.factorize(table["item"], sort=True)[0], table["value"], table["count"])
        keys, cap = {"kind": "rating", "scale": [1, 3], "above": 1.4017}, 400
    elif name == "flaky":
        table = pd.read_csv(DATA / "flaky-tests.csv.gz")
        runs = table["NumFailingRuns"] + table["NumPassingRuns"]
        readings = tallies(table["NumFailingRuns"][runs > 0], runs[runs > 0])
        keys, cap = BINARY | {"above": 0.01}, 1000
    else:
        table = pd.read_csv(DATA / "math500-counts.csv")
        table = table[table["model"].str.contains(name)]
        readings = tallies(table["correct"], table["count"])
        keys, cap = BINARY | {"above": 0.5}, 200
    return spec(replay=True, **keys).recorded(readings, Limits(True, cap, fdr))
