"""A live experiment's two questions: what to measure next, and what to conclude.

Both work from the plan and the readings alone, and keep no state of their own.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from pipeline import fields
from pipeline.campaign.plans import Plan
from pipeline.campaign.rehearsal import best_policy, rehearse, warn_of_misfit
from pipeline.errors import InputError, InputWarning
from pipeline.inference.checks import Flags, Floats
from pipeline.inference.spread import whole_part
from pipeline.models.state import State
from pipeline.policies.interface import bayes_decisions
from pipeline.simulation.trial import next_units
from pipeline.tables.readers import Source, read_readings


def next_stage(plan: Plan, *readings: Source) -> pd.DataFrame:
    """The coming stage's `units` for each `item`, given all the readings so far.

    `attrs` has the `stage` (from 1), the `policy` and the `budget_left` before this stage. When
    nothing more can be measured the frame is empty, and a warning says why.

    Raises:
        ValueError: if the plan has no budget or stages, or a reading is wrong.
    """
    if plan.budget is None or plan.stages is None:
        raise InputError("the plan needs `budget` (total units) and `stages` to say what is next")
    budget = whole_part(plan.budget) if plan.problem.whole_units else plan.budget
    state = _state_after(plan, readings, budget, plan.stages)
    if reason := _why_finished(state):
        warnings.warn(f"{reason}, so nothing is next but to decide", InputWarning, stacklevel=2)
        return pd.DataFrame({"item": pd.Series(dtype=str), "units": pd.Series(dtype=float)})

    name, policy = best_policy(plan.problem, budget, plan.stages, plan.pilot)
    facts = {"stage": state.stage + 1, "policy": name, "budget_left": state.budget_left}
    units = next_units(policy, state)
    while not units.any() and state.stages_left > 1:
        # A stage that the policy sits out would leave no readings to show that it had passed.
        state = state.after(units, np.full(state.n, np.nan))
        units = next_units(policy, state)
    frame = pd.DataFrame({"item": plan.items, "units": units})
    if plan.problem.whole_units:
        frame["units"] = frame["units"].astype(int)
    frame.attrs.update(facts)
    return frame


def decide(plan: Plan, *readings: Source, fdr: float | None = None) -> pd.DataFrame:
    """Each `item`'s `probability` of being an alternative, and its `decision`, 0 or 1.

    The decisions have the least expected loss. With `fdr`, they are instead the longest list whose
    Bayesian false discovery rate is within it. `attrs` has expected `false_alarms` and `misses`.

    Raises:
        ValueError: if `fdr` is not between 0 and 1, or a reading is wrong.
    """
    fdr = fields.optional(fields.fraction, "fdr", fdr)
    state = _state_after(plan, readings, 0.0, fields.MOST_STAGES)
    probability, doubt = expit(state.log_odds), expit(-state.log_odds)
    decisions = bayes_decisions(state) if fdr is None else _longest_list(doubt, fdr)
    if plan.pilot is not None:
        check = rehearse(plan.problem, float(state.spent.sum()), 1, plan.pilot, only_uniform=True)
        warn_of_misfit([check] if check else [])
    frame = pd.DataFrame(
        {"item": plan.items, "probability": probability, "decision": decisions.astype(int)}
    )
    frame.attrs["false_alarms"] = float(doubt[decisions].sum())
    frame.attrs["misses"] = float(probability[~decisions].sum())
    return frame


def _longest_list(doubt: Floats, fdr: float) -> Flags:
    order = np.argsort(doubt, kind="stable")
    rates = np.cumsum(doubt[order]) / np.arange(1, doubt.size + 1)
    decisions = np.zeros(doubt.size, bool)
    decisions[order[: np.count_nonzero(rates <= fdr)]] = True
    return decisions


def _state_after(plan: Plan, sources: tuple[Source, ...], budget: float, stages: int) -> State:
    """A lost reading tells nothing and costs nothing, but shows that its stage took place."""
    readings = read_readings(sources, plan.items, stages)
    past = int(readings["stage"].max()) if len(readings) else 0
    # Sorted, so that neither the order of the rows nor that of the files changes a sum.
    readings = readings.dropna(subset="value").sort_values(["value", "units"])
    state = State.start(plan.problem, budget, stages)
    for stage in range(1, past + 1):
        rows = readings[readings["stage"] == stage]
        units = np.bincount(rows["index"], rows["units"], state.n).astype(float)
        sums = np.bincount(rows["index"], rows["units"] * rows["value"], state.n)
        state = state.after(units, sums / np.where(units > 0, units, np.nan))
    return state


def _why_finished(state: State) -> str | None:
    least = 1 - 1e-9 if state.problem.whole_units else 1e-9 * state.budget
    if state.stages_left == 0:
        return f"the stages are used up ({state.stages} of {state.stages})"
    if state.budget_left <= least:
        return f"the budget is used up ({state.spent.sum():g} of {state.budget:g} units)"
    if state.room is not None and state.room.max() <= least:
        return "every item has had max_units"
    return None
