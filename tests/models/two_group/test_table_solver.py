from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pipeline import Belief, State, allocate, bayes_risk
from pipeline.models.two_group import table_solver as table
from pipeline.models.two_group.model import TwoGroups
from tests.support import paper_problem


def halfway(problem, per_test, seed=0, uneven=False):
    state = State.start(problem, float(np.ceil(per_test * problem.n)), 2)
    units = per_test * (
        np.random.default_rng(seed).random(problem.n) if uneven else np.full(problem.n, 0.5)
    )
    units = np.floor(units) if problem.whole_units else units
    return state.after(units, *problem.draw((0, 0, seed)).read(state, units))


def tabulated(state):
    return table.tabulated_units(state.problem, state.spent, state.log_odds, state.budget_left)


def test_the_table_is_within_0_2_percent_of_the_exact_solver():
    rng, excesses = np.random.default_rng(0), []
    for seed in range(250):
        gap, noise_var, cost = 10 ** rng.uniform(-1, 1, 3)
        variances = np.where(rng.random(2) < 0.35, 0, gap**2 * 10 ** rng.uniform(-3, 1, 2))
        prior = Belief(
            1 / (1 + np.exp(rng.normal(1, 2.5))), 3, 3 + gap * rng.choice([-1, 1]), *variances
        )
        per_test, whole = noise_var / gap**2 * 10 ** rng.uniform(-1.5, 2.5), seed % 3 == 0
        cap = int(3 * per_test) + 2 if seed % 6 == 0 else None
        problem = TwoGroups(prior, int(rng.choice([1000, 4000])), noise_var, cost, whole, cap)
        state = halfway(problem, per_test, seed, uneven=seed % 2 == 1)
        if (units := tabulated(state)) is None:
            continue
        assert units.sum() == pytest.approx(state.budget_left, rel=1e-9)
        assert cap is None or (units <= state.room).all()
        exact = allocate(
            state.belief,
            state.budget_left,
            noise_var,
            cost,
            whole_units=whole,
            max_units=state.room,
        )
        excesses.append(bayes_risk(state.belief, units, noise_var, cost).sum() / exact.risk - 1)
    assert len(excesses) > 150
    assert max(excesses) < 0.002


@pytest.mark.parametrize(
    ("problem", "per_test"),
    [
        (paper_problem(n=999), 5),
        (paper_problem(max_units=7.5), 5),
        (paper_problem(), 1e7),
        (paper_problem(p=0.5), 1e-4),
        (TwoGroups(Belief(0.1, 0, 1, 0, 0), 5000), 200),
        (TwoGroups(Belief(0.1, 0, 1, 1, 2), 5000), 5),
        (TwoGroups(Belief(np.linspace(0.1, 0.2, 5000), 0, 1, 0, 1), 5000), 5),
    ],
    ids=["few", "fractional cap", "many units", "faint", "cheap", "overlap", "own priors"],
)
def test_the_table_is_not_used_outside_its_range(problem, per_test):
    assert tabulated(halfway(problem, per_test)) is None


@pytest.mark.parametrize("whole", [False, True])
def test_the_search_ends_alike_from_any_start(whole):
    state = halfway(paper_problem(whole_units=whole), 4)
    expected, solver = tabulated(state), table.solver_of(state.problem)
    assert expected.sum() == pytest.approx(state.budget_left)
    for start in (np.nan, *range(solver.table.spec.cheapest, solver.table.spec.dearest + 1, 3)):
        solver._hints = dict.fromkeys(solver._hints, float(start))
        assert np.array_equal(tabulated(state), expected)


def test_threads_that_share_a_table_get_what_one_would(monkeypatch):
    states = [halfway(paper_problem(n=2000), 0.5 + seed, seed, uneven=True) for seed in range(24)]
    expected = list(map(tabulated, states))
    monkeypatch.setattr("pipeline.models.two_group.units_table._MOST_LAYERS", 40)
    table._shared_solver.cache_clear()
    table.solver_of.cache_clear()
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(tabulated, 3 * states)), 3 * expected)


def test_what_was_solved_before_changes_nothing():
    table._shared_solver.cache_clear()
    state = halfway(paper_problem(), 10)
    cold = tabulated(state)
    table._shared_solver.cache_clear()
    table.solver_of.cache_clear()
    for per_test in (30, 9, 11):
        tabulated(halfway(paper_problem(), per_test, 1, uneven=True))
    assert np.array_equal(cold, tabulated(state))
