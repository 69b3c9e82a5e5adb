"""A plan and its readings so far: what to measure next, and what to conclude."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pipeline.common import fields
from pipeline.common.errors import InputError, InputWarning
from pipeline.common.progress import progress
from pipeline.experiment.approach import StageRows
from pipeline.experiment.budgets import budgets_for, least_budget
from pipeline.experiment.plans import Plan
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.numerics.lists import longest_list
from pipeline.numerics.spread import whole_part
from pipeline.policies.interface import bayes_decisions
from pipeline.simulation.trial import next_units
from pipeline.tables.notation import plain_number
from pipeline.tables.readings import read_readings
from pipeline.tables.sources import Source


@dataclass(frozen=True, eq=False)
class Experiment:
    plan: Plan
    items: list[str]
    state: State

    @classmethod
    def of(
        cls,
        plan: Plan,
        sources: Sequence[Source],
        stages: int | None = None,
        may_be_empty: bool = True,
        like_pilot: bool = False,
    ) -> Self:
        """A lost reading tells nothing and costs nothing, but shows that its stage took place.

        With `like_pilot`, if nothing names the items, they are as many as the pilot's.
        """
        stages = stages or plan.stages or fields.MOST_STAGES
        readings = read_readings(
            sources, plan.keys, items=plan.items, stages=stages, may_be_empty=may_be_empty
        )
        items = readings.items
        if not items and like_pilot and (pilot := plan.common.pilot[0]) is not None:
            items = pilot.items
        if not items:
            raise InputError("the plan needs `items`, a table with a column `item`, to start from")
        if len(items) > fields.MOST_TESTS:
            raise InputError(f"there are {len(items):,} items; the limit is {fields.MOST_TESTS:,}")
        model, budget = plan.approach.model(len(items), readings), plan.budget or 0.0
        state = State.start(model, whole_part(budget) if model.whole_units else budget, stages)
        columns = [getattr(readings, name) for name in StageRows._fields]
        for stage in range(1, readings.stage.max(initial=0) + 1):
            kept = (readings.stage == stage) & ~np.isnan(readings.value)
            rows = StageRows(*(column[kept] for column in columns))
            units, measured = plan.approach.measured(rows, state.n)
            state = state.after(units, *measured)
        return cls(plan, items, state)

    def next_stage(self) -> pd.DataFrame:
        state = self.state
        if reason := _why_finished(state):
            warnings.warn(f"{reason}, so nothing is next but to decide", InputWarning, stacklevel=3)
            return pd.DataFrame({"item": pd.Series(dtype=str), "units": pd.Series(dtype=float)})
        with progress("Planning the stage"):
            name, policy = self.plan.approach.policy(state)
            facts = {"stage": state.stage + 1, "policy": name, "budget_left": state.budget_left}
            units = next_units(policy, state)
            while not units.any() and state.stages_left > 1:
                # A stage that the policy sits out would leave no readings to show that it passed.
                state = state.after(units, np.full(state.n, np.nan))
                units = next_units(policy, state)
        frame = pd.DataFrame({"item": self.items, "units": units})
        if state.problem.whole_units:
            frame["units"] = frame["units"].astype(int)
        if (batches := self.plan.approach.batches(self.state, units)) is not None:
            frame["batches"] = batches
        frame.attrs.update(facts)
        return frame

    def verdicts(self, fdr: float | None = None) -> pd.DataFrame:
        """`fdr` replaces the plan's."""
        state = self.state
        with progress("Weighing the readings"):
            log_odds = state.log_odds
            self.plan.approach.review(state)
            more = self.plan.approach.estimates(state)
        with np.errstate(over="ignore"):
            probability, doubt = 1 / (1 + np.exp(-log_odds)), 1 / (1 + np.exp(log_odds))
        decisions = bayes_decisions(state) if fdr is None else longest_list(log_odds, fdr)
        columns = {"item": self.items, "probability": probability, "decision": decisions * 1}
        frame = pd.DataFrame(columns | more)
        frame.attrs["false_alarms"] = float(doubt[decisions].sum())
        frame.attrs["misses"] = float(probability[~decisions].sum())
        frame.attrs["shared_errors"] = self.plan.approach.shared_errors(state)
        return frame

    def estimates(self) -> pd.DataFrame:
        """Each item's `estimate` and `units`. Without the model's own, the mean reading."""
        state = self.state
        plain = {"estimate": np.where(state.spent > 0, state.mean, np.nan), "units": state.spent}
        return pd.DataFrame({"item": self.items} | plain | self.plan.approach.estimates(state))

    def check(self, values: Floats) -> None:
        """Raises InputError unless a function may return these as readings."""
        for code in self.plan.keys.missing:
            if (values == plain_number(code)).any():
                raise InputError(f"{code} is listed under `missing`, as a lost reading")
        self.plan.approach.check(values)

    def budgets(self, loss: float) -> pd.DataFrame:
        state = replace(self.state, budget=0.0, budget_left=0.0)
        with progress("Searching for the budgets"):
            frame = budgets_for(loss, self.plan.approach.outlook(state), state.problem.whole_units)
            if len(frame):
                self.plan.approach.review_budgets(frame, state)
        return frame

    def uniform_budget(self, loss: float) -> float | None:
        """The units that uniform measurement would need for this loss, if any would do."""
        outlook = self.plan.approach.outlook(self.state)
        if not 0 < loss >= outlook.uniform(outlook.most):
            return None
        whole = self.state.problem.whole_units
        return least_budget(outlook.uniform, loss, outlook.most, whole, outlook.tolerance)[0]


def _why_finished(state: State) -> str | None:
    least = 1 - 1e-9 if state.problem.whole_units else 1e-9 * state.budget
    if state.stages_left == 0:
        return f"the stages are used up ({state.stages} of {state.stages})"
    if state.budget_left <= least:
        return f"the budget is used up ({state.spent.sum():g} of {state.budget:g} units)"
    if state.room is not None and state.room.max() <= least:
        return "every item has had max_units"
    return None
