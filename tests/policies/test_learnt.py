import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.models.grid.diagnosis import diagnose
from pipeline.models.state import State
from pipeline.policies.learnt import Learnt
from pipeline.policies.uniform import Uniform
from pipeline.simulation.trial import next_units
from tests.models.grid.cases import (
    BINARY,
    CONTINUOUS,
    RATING,
    experiment,
    rows,
    simulated,
    trials,
)

CASES = {
    "binary, U-shaped": ("beta", [0.4, 0.4], BINARY | {"above": 0.5}, 14),
    "binary, rare": ("beta", [0.3, 200], BINARY | {"above": 0.001, "cap": 100_000}, 4000),
    "ratings, spiky": ("beta", [0.1, 1, 1, 4], RATING | {"below": 2}, 8),
    "continuous, bell-shaped": ("norm", [], CONTINUOUS | {"outside": [-0.8, 0.8]}, 14),
}


@pytest.mark.parametrize("case", CASES)
def test_optimal_and_learnt_come_near_the_bound(case):
    name, args, keys, per_test = CASES[case]
    model = simulated(name, args, **keys)
    program = model.program(per_test * model.n, 3)
    for policy, told, margin in (program, True, 1.02), (Learnt(), False, 1.05):
        risks = trials(policy, model, per_test, 3, 8, told)["risk"]
        slack = 3 * risks.sem()
        assert program.bound - program.error - slack < risks.mean() < margin * program.bound + slack


@pytest.mark.parametrize(("n", "per_test", "count"), [(20, 14, 40), (1000, 0.6, 10)])
def test_learnt_beats_uniform_with_few_items_or_few_units(n, per_test, count):
    model = simulated("beta", [1, 1], above=0.7, n=n, **BINARY)
    gain = trials(Uniform(), model, per_test, 1, count) - trials(
        Learnt(), model, per_test, 3, count
    )
    assert gain["risk"].mean() > 0


def test_promises_hold_when_noise_differs_between_items():
    model = simulated("norm", [], above=0.8, noise_spread=0.7, n=2000, **CONTINUOUS)
    found = trials(Learnt(), model, 8, 3, 6).mean()
    assert found["promised"] == pytest.approx(found["errors"], rel=0.2)
    assert found["false_share"] < 0.065


@pytest.mark.parametrize(("budget", "stages"), [(100, 1), (60, 3), (1000, 3)])
def test_the_first_stage_shows_the_noise_if_it_is_unknown(budget, stages):
    model = experiment(rows([], []), 100, above=0, **CONTINUOUS).problem
    assert (next_units(Learnt(), State.start(model, budget, stages)) >= 2).sum() >= 10


@settings(max_examples=40)
@given(
    keys=st.sampled_from(
        [
            BINARY | {"above": 0.001},
            BINARY | {"between": [0.01, 0.6]},
            RATING | {"outside": [2, 4.9]},
            CONTINUOUS | {"below": 30},
            CONTINUOUS | {"above": 0, "noise_var": 1e-4},
        ]
    ),
    n=st.sampled_from([1, 2, 30]),
    per_test=st.sampled_from([0.4, 1, 7, 3000]),
    stages=st.integers(1, 3),
    cap=st.sampled_from([None, 1, 13]),
    fdr=st.sampled_from([None, None, 0.1]),
    seed=st.integers(0, 99),
)
def test_any_amounts_may_be_measured_or_lost(keys, n, per_test, stages, cap, fdr, seed):
    model, rng = simulated(None, [], cap, n=n, fdr=fdr, **keys), np.random.default_rng(seed)
    draw, state = (
        model.draw((0, seed)),
        State.start(model.blind(), model.budget_for(per_test), stages),
    )
    for _ in range(stages):
        asked = next_units(Learnt(), state)  # Raises if it breaks a limit.
        if state.stages_left == 1:
            room = np.inf if state.room is None else state.room.sum()
            assert asked.sum() == min(state.budget_left, room)
        units = np.rint(asked * rng.choice([0, 0.7, 1, 1.3], n))
        state = state.after(units, *draw.read(state, units))
    estimate, low, high = state.belief.estimates()
    assert np.isfinite([state.log_odds, estimate]).all()
    assert (low <= high).all()
    diagnose(state.problem, state)
