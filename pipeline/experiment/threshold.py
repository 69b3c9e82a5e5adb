"""An experiment that asks a threshold question, and learns the rest from its own readings."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError, InputWarning
from pipeline.experiment.approach import Outlook, StageRows
from pipeline.experiment.settings import Common
from pipeline.models.grid.batches import BatchTotals, batches_of
from pipeline.models.grid.diagnosis import diagnose
from pipeline.models.grid.forecast import Forecast
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.plausibility import notice_doubts
from pipeline.models.grid.readings import PlainRows, ReadingRows, Totals, check_readings
from pipeline.models.grid.region import Region
from pipeline.models.grid.shared.replicates import replicates
from pipeline.models.state import Measured, State
from pipeline.numerics.checks import Floats, Integers
from pipeline.policies.interface import Policy
from pipeline.policies.learnt import Learnt
from pipeline.tables.readings import Readings

_MOST_PER_ITEM = 100_000


class ThresholdApproach:
    def __init__(self, given: Mapping[str, Any], common: Common) -> None:
        self.kind, self.common = Kind.checked(given), common
        self.question = Region.checked(given, self.kind)
        if given["prior"] is not None:
            raise InputError("a threshold question learns its prior; leave out `prior`, or `kind`")
        if not common.limits.whole_units:
            raise InputError("a threshold question asks for whole readings; leave out whole_units")
        labelled = common.pilot_files is not None and common.pilot_files[1] is not None
        if not (self.question.boundaries or labelled):
            raise InputError(
                "nothing says which items are wanted; give above, below, between or outside, or "
                "else a pilot with labels"
            )

    @property
    def keys(self) -> dict[str, Any]:
        return {
            "kind": self.kind.name,
            "scale": self.kind.scale and list(self.kind.scale),
            "relation": self.question.relation,
            "boundaries": list(self.question.boundaries),
            "noise_var": self.kind.noise_var,
        }

    def model(self, n: int, readings: Readings | None = None) -> Threshold:
        common, tables = self.common, list[ReadingRows]([] if readings is None else [readings])
        pilot, labels = common.pilot
        if pilot is not None:
            notice_doubts(self.kind, self.question, pilot)
        if readings is not None:
            notice_doubts(self.kind, self.question, readings, pilot)
        _, cap, fdr = common.limits
        limits = {"miss_cost": common.miss_cost, "max_units": cap, "fdr": fdr}
        if readings is not None and self.kind.takes("frequencies"):
            check_readings(self.kind, readings)
            tables = [replicates(readings)]
        model = Threshold.asked(self.kind, self.question, n, tables, pilot, labels, None, **limits)
        if pilot is None or model.pilot is None:
            return model
        rows = PlainRows(pilot.index, pilot.value, pilot.units, pilot.squares)
        batches = batches_of(rows, pilot.batch, pilot.call)
        return replace(model, pilot=BatchTotals.of(batches, model.pilot.n))

    def check(self, values: Floats) -> None:
        if np.isinf(values).any():
            raise InputError("a reading must be a finite number")
        ones = np.ones(values.size)
        check_readings(self.kind, PlainRows(ones.astype(np.int64), values, ones, 0 * ones))

    def measured(self, rows: StageRows, n: int) -> tuple[Floats, Measured]:
        plain = PlainRows(*rows[:4])
        spent, mean, squares, freedom = Totals.of(plain, n)
        is_split = max(rows.batch.max(initial=-1), rows.call.max(initial=-1)) >= 0
        batches = batches_of(plain, rows.batch, rows.call) if is_split else None
        return spent, Measured(np.where(spent > 0, mean, np.nan), squares, freedom, batches)

    def batches(self, state: State, units: Floats) -> Integers:
        model = cast(Threshold, state.problem)
        if not model.knows_noise(state):
            return np.minimum(units, 2).astype(np.int64)
        return model.findings(state).batches_for(units)

    def shared_errors(self, state: State) -> str:
        return str(cast(Threshold, state.problem).findings(state))

    def policy(self, state: State) -> tuple[str, Policy]:
        return "learnt", Learnt()

    def review(self, state: State) -> None:
        if doubt := diagnose(cast(Threshold, state.problem), state):
            warnings.warn(doubt, InputWarning, stacklevel=2)

    def estimates(self, state: State) -> dict[str, Any]:
        found, whole = state.belief.estimates(), (state.spent == np.rint(state.spent)).all()
        units = state.spent.astype(int) if whole else state.spent
        return {"estimate": found.estimate, "low": found.low, "high": found.high, "units": units}

    def outlook(self, state: State) -> Outlook:
        model = cast(Threshold, state.problem)
        if not model.can_plan(state):
            raise InputError(
                "nothing is known of the items yet; give the plan a `pilot`, or measure a first "
                "stage with replicates and pass its readings"
            )
        forecast = Forecast(model, state)
        most = model.n * min(_MOST_PER_ITEM, np.inf if model.caps is None else model.caps.max())
        return Outlook(
            forecast.uniform,
            lambda stages, near: lambda budget: forecast.adaptive(budget, stages),
            "learnt",
            most,
            forecast.uniform(most),
            f"no item gets more than {most / model.n:,.0f} units"
            + ("" if self.question.boundaries else ", and the labels overlap"),
            0.002,
        )

    def review_budgets(self, budgets: pd.DataFrame, state: State) -> None:
        self.review(state)
