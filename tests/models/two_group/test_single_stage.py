from dataclasses import replace

import numpy as np

from pipeline import State, allocate
from pipeline.models.two_group import single_stage
from tests.support import paper_problem


def after_one_stage(problem, budget=400.0, stages=2, seed=0, each=1.0):
    units, readings = np.full(problem.n, each), np.random.default_rng(seed).normal(size=problem.n)
    return State.start(problem, budget, stages).after(units, readings)


def test_a_second_plan_is_reused_for_the_same_question_alone():
    problem = paper_problem(n=50)
    first = single_stage.single_stage_plan(after_one_stage(problem))
    assert single_stage.single_stage_plan(after_one_stage(problem, stages=4)) is first
    changes = {"miss_cost": 3.0}, {"noise_var": 2.0}, {"whole_units": True}, {"max_units": 9.0}
    for state in (
        *(after_one_stage(replace(problem, **change)) for change in changes),
        after_one_stage(paper_problem(0.3, n=50)),
        after_one_stage(problem, budget=300.0),
        after_one_stage(problem, seed=1),
        after_one_stage(problem, budget=450.0, each=2.0),
    ):
        model = state.problem
        limits = {"whole_units": model.whole_units, "max_units": state.room}
        best = allocate(state.belief, state.budget_left, model.noise_var, model.miss_cost, **limits)
        assert not np.array_equal(best.u, first)
        assert np.array_equal(single_stage.single_stage_plan(state), best.u)


def test_only_the_latest_plans_are_kept(monkeypatch):
    monkeypatch.setattr(single_stage, "_TESTS_TO_KEEP", 100)
    states = [after_one_stage(paper_problem(n=50), seed=seed) for seed in (5, 6, 7)]
    plans = list(map(single_stage.single_stage_plan, states))
    assert single_stage.single_stage_plan(states[1]) is plans[1]
    assert single_stage.single_stage_plan(states[0]) is not plans[0]
