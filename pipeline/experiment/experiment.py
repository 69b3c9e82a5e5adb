"""A plan and its readings so far: what to measure next, and what to conclude."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pipeline.common import fields
from pipeline.common.errors import InputError, InputWarning
from pipeline.common.progress import progress
from pipeline.experiment.approach import StageRows
from pipeline.experiment.budgets import budgets_for, least_budget
from pipeline.experiment.plans import Plan
from pipeline.models.lost_readings import Biases, Lost
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.policies.spending import counts_whole_units, spendable
from pipeline.simulation.trial import next_units
from pipeline.tables.notation import plain_number
from pipeline.tables.readings import Readings, read_readings
from pipeline.tables.sources import Source

_LEAST_TO_COMPARE, _ROOM_TO_COMPARE = 0.05, 1.1


@dataclass(frozen=True, eq=False)
class Experiment:
    plan: Plan
    items: list[str]
    state: State
    lost: Lost

    @classmethod
    def of(
        cls,
        plan: Plan,
        sources: Sequence[Source],
        stages: int | None = None,
        may_be_empty: bool = True,
        like_pilot: bool = False,
    ) -> Self:
        """A lost reading is kept out of the state, but shows that its stage took place.

        With `like_pilot`, if nothing names the items, they are as many as the pilot's.
        """
        stages = stages or plan.stages or fields.MOST_STAGES
        readings = read_readings(
            sources,
            plan.keys,
            items=plan.items,
            stages=stages,
            arms=plan.common.arms,
            may_be_empty=may_be_empty,
        )
        items = readings.items
        if not items and like_pilot and (pilot := plan.common.pilot[0]) is not None:
            items = pilot.items
        if not items:
            raise InputError("the plan needs `items`, a table with a column `item`, to start from")
        if len(items) > fields.MOST_TESTS:
            raise InputError(f"there are {len(items):,} items; the limit is {fields.MOST_TESTS:,}")
        _refuse_missing_stage(readings)
        model = plan.approach.model(len(items), readings)
        state = State.start(model, spendable(model, plan.budget or 0.0), stages)
        columns = [getattr(readings, name) for name in StageRows._fields]
        for stage in range(1, readings.stage.max(initial=0) + 1):
            kept = (readings.stage == stage) & ~np.isnan(readings.value)
            rows = StageRows(*(column[kept] for column in columns))
            units, measured = plan.approach.measured(rows, state.n)
            state = state.after(units, *measured)
        return cls(plan, items, state, _lost(readings, state.n))

    @property
    def series(self) -> pd.DataFrame:
        """What each entry of the state stands for: an `item`, and any `arm` of it."""
        arms = self.plan.common.arms
        frame = pd.DataFrame({"item": np.array(self.items, object).repeat(len(arms) or 1)})
        return frame.assign(arm=arms * len(self.items)) if arms else frame

    def next_stage(self) -> pd.DataFrame:
        state = self.state
        if reason := self._why_finished():
            warnings.warn(f"{reason}, so nothing is next but to decide", InputWarning, stacklevel=3)
            return self.series[:0].assign(units=pd.Series(dtype=float))
        with progress("Planning the stage"):
            self._review_target()
            name, policy = self.plan.approach.policy(state)
            facts = {"stage": state.stage + 1, "policy": name, "budget_left": state.budget_left}
            units = next_units(policy, state)
            while not units.any() and state.stages_left > 1:
                # A stage that the policy sits out would leave no readings to show that it passed.
                state = state.after(units, np.full(state.n, np.nan))
                units = next_units(policy, state)
        frame = self.series.assign(units=units)
        if state.problem.whole_units:
            frame["units"] = frame["units"].astype(int)
        if (batches := self.plan.approach.batches(self.state, units)) is not None:
            frame["batches"] = batches
        frame.attrs.update(facts)
        if state.problem.costs is not None:
            frame.attrs["price"] = state.problem.price(units)
        return frame

    @cached_property
    def log_odds(self) -> Floats:
        """The state's, once what the lost readings could have been is allowed for."""
        if (biases := self._biases) is None:
            return self.state.log_odds
        yes = self.plan.approach.chances_of_yes(self.state, biases)
        return biases.log_odds(self.state.log_odds, yes)

    @cached_property
    def _biases(self) -> Biases | None:
        state = self.state
        if not (self.lost.may_bias and state.spent.any()):
            return None
        extremes = self.plan.approach.extremes(state)
        return Biases.of(self.lost, state.spent, extremes, len(self.items))

    def verdicts(self, fdr: float | None = None) -> pd.DataFrame:
        """`fdr` replaces the plan's."""
        state = self.state
        with progress("Weighing the readings"):
            log_odds = self.log_odds
            self.plan.approach.review(state)
            decisions = state.problem.decisions(log_odds, fdr)
            more = self._with_lost(self.plan.approach.estimates(state, decisions))
        with np.errstate(over="ignore"):
            probability, doubt = 1 / (1 + np.exp(-log_odds)), 1 / (1 + np.exp(log_odds))
        columns = {"item": self.items, "probability": probability, "decision": decisions * 1}
        frame = pd.DataFrame(columns | more)
        frame.attrs["false_alarms"] = float(doubt[decisions].sum())
        frame.attrs["misses"] = float(probability[~decisions].sum())
        if sentence := self.plan.approach.shared_errors(state):
            frame.attrs["shared_errors"] = sentence
        return frame

    def _with_lost(self, columns: dict[str, Any]) -> dict[str, Any]:
        if self._biases is None:
            return columns
        if "low" in columns:
            low, high = self._biases.intervals(columns["low"], columns["high"])
            columns = columns | {"low": low, "high": high}
        counts = self.lost.readings.reshape(len(self.items), -1).sum(axis=1)
        return columns | {"lost": np.ceil(counts).astype(int)}

    def check(self, values: Floats) -> None:
        """Raises InputError unless a function may return these as readings."""
        for code in self.plan.keys.missing:
            if (values == plain_number(code)).any():
                raise InputError(f"{code} is listed under `missing`, as a lost reading")
        self.plan.approach.check(values)

    def budgets(self, loss: float) -> pd.DataFrame:
        state, plan = replace(self.state, budget=0.0, budget_left=0.0), self.plan
        with progress("Searching for the budgets"):
            outlook = plan.approach.outlook(state)
            frame = budgets_for(loss, outlook, counts_whole_units(state.problem))
            if len(frame):
                plan.approach.review_budgets(frame, state)
            if len(frame) and loss == plan.common.target_loss and plan.budget and plan.stages:
                budget = min(plan.budget, outlook.most)
                if budget < frame["budget"].max():
                    _warn_if_out_of_reach(loss, outlook.staged(plan.stages, budget)(budget))
        return frame

    def uniform_budget(self) -> float | None:
        """What uniform measurement would need to do as well as these stages and this spending.

        Both are forecast for fresh items like these. None if that cannot be estimated.
        """
        state, spent = self.state, self.state.problem.price(self.state.spent)
        if state.stages_used < 2:
            return None
        outlook = self.plan.approach.outlook(state)
        if not outlook.is_supported:
            return None
        loss = outlook.staged(state.stages_used, spent)(spent)
        # Near the least loss that can be had, the budget for it could be anything.
        if loss < max(_LEAST_TO_COMPARE, _ROOM_TO_COMPARE * outlook.uniform(outlook.most)):
            return None
        whole = counts_whole_units(state.problem)
        return (
            least_budget(outlook.uniform, loss, outlook.most, whole, outlook.tolerance)[0] or None
        )

    def _why_finished(self) -> str | None:
        state, problem = self.state, self.state.problem
        target = problem.target_loss
        if target is not None and (now := self.plan.approach.loss_now(state)) <= target:
            return f"the expected loss is {now:.3g}, which meets the plan's {target:g}"
        least = 1 - 1e-9 if problem.whole_units else 1e-9 * state.budget
        open_ = np.ones(state.n, bool) if state.room is None else state.room > least
        cheapest = 1 if problem.costs is None else problem.costs[open_].min(initial=math.inf)
        if state.stages_left == 0:
            return f"the stages are used up ({state.stages} of {state.stages})"
        if not open_.any():
            return "every item has had max_units"
        if state.budget_left <= least * cheapest:
            spent, unit = problem.price(state.spent), " units" * (problem.costs is None)
            return f"the budget is used up ({spent:g} of {state.budget:g}{unit})"
        return None

    def _review_target(self) -> None:
        if (target := self.state.problem.target_loss) is not None:
            _warn_if_out_of_reach(target, self.plan.approach.least_loss(self.state))


def _lost(readings: Readings, series: int) -> Lost:
    is_lost = np.isnan(readings.value) & (readings.units > 0)
    index = (readings.index * (len(readings.arms) or 1) + np.maximum(readings.arm, 0))[is_lost]
    counts = (np.bincount(index, each, series) for each in (readings.units[is_lost], None))
    return Lost(*(each.astype(np.float64) for each in counts))


def _refuse_missing_stage(readings: Readings) -> None:
    """Its readings would be left out of the verdicts, and its share of the budget spent again."""
    rows = np.bincount(readings.stage)[1:]
    if not rows.all():
        readings.refuse_unless_accepted(
            "missing_stage",
            int(readings.stage.argmax()),
            f"there are readings of stage {rows.size} but none of stage {rows.argmin() + 1}. If it "
            "was measured, give the files of all the stages so far.",
        )


def _warn_if_out_of_reach(target: float, least: float) -> None:
    if least > target:
        warnings.warn(
            f"a loss of {target:g} is out of reach: spending the whole budget is expected to leave "
            f"about {least:.3g}. Raise `loss` to spend less, or `budget` to get nearer",
            InputWarning,
            stacklevel=4,
        )
