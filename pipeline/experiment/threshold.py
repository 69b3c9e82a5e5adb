"""An experiment that asks a threshold question, and learns the rest from its own readings."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError, InputWarning
from pipeline.experiment.approach import Outlook, StageRows
from pipeline.experiment.budgets import MOST_STAGES
from pipeline.experiment.settings import Common
from pipeline.experiment.simulated import SimulatedForecast
from pipeline.models.grid import biased
from pipeline.models.grid.batches import BatchTotals, batches_of
from pipeline.models.grid.diagnosis import diagnose
from pipeline.models.grid.forecast import Forecast
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.plausibility import notice_doubts
from pipeline.models.grid.questions.keys import QUESTIONS, QuestionKeys
from pipeline.models.grid.readings import PlainRows, ReadingRows, Totals, check_readings
from pipeline.models.grid.region import Region
from pipeline.models.grid.shared.replicates import replicates
from pipeline.models.lost_readings import Biases, Extremes
from pipeline.models.state import Measured, State
from pipeline.numerics.checks import Flags, Floats, Integers
from pipeline.policies.interface import Policy
from pipeline.policies.learnt import Learnt, is_opening, spending
from pipeline.policies.spending import loss_of_deciding
from pipeline.tables.readings import Readings

_MOST_PER_ITEM = 100_000


class ThresholdApproach:
    model_class = Threshold
    share: float | None = None  # Of alternatives, in place of a labelled pilot's own.

    def __init__(self, given: Mapping[str, Any], common: Common) -> None:
        if given["prior"] is not None:
            key = next(
                key for key in (*QUESTIONS, "arms", "kind", "scale") if given[key] is not None
            )
            raise InputError(
                f"a question with `{key}` learns its prior, and `prior` is for telling two groups "
                f"apart; leave out `prior`, or `{key}`"
            )
        if given["bh"] is not None and given["kind"] is None:
            given = {**given, "kind": "binary"}
        self.kind, self.common = Kind.checked(given), common
        self.asked = QuestionKeys.checked(given, self.kind)
        self.question = self.asked.question
        self.asked.check_list(len(common.items) or None, common.miss_cost, common.limits.fdr)
        if not common.limits.whole_units:
            raise InputError("a threshold question asks for whole readings; leave out whole_units")
        labelled = common.pilot_files is not None and common.pilot_files[1] is not None
        if not (self.asked.key or labelled):
            raise InputError(
                "nothing says which items are wanted; give above, below, between, outside, top, "
                "bottom or bh, or else a pilot with labels"
            )
        if common.target_loss and given["stages"] in (1, "1") and common.pilot_files is None:
            raise InputError(
                "`loss` needs a first stage to learn how much to spend; make `stages` 2 or more, "
                "or give a `pilot`"
            )

    @property
    def wanted(self) -> str:
        return str(self.question)

    @property
    def keys(self) -> dict[str, Any]:
        return {
            "kind": self.kind.name,
            "scale": self.kind.scale and list(self.kind.scale),
            "relation": self.asked.key,
            "boundaries": list(self.question.boundaries),
            "noise_var": self.kind.noise_var,
        } | ({} if isinstance(self.question, Region) else self.question.keys)

    def suited_to_pilot(self) -> Self:
        return self

    def model(self, n: int, readings: Readings | None = None) -> Threshold:
        pilot = self.common.pilot[0]
        if pilot is not None:
            notice_doubts(self.kind, self.question, pilot)
        if readings is not None:
            notice_doubts(self.kind, self.question, readings, pilot)
        return self._model(n, readings, pilot, self.common.pilot[1])

    def _model(
        self, n: int, readings: Readings | None, pilot: Readings | None, labels: Flags | None
    ) -> Threshold:
        common, tables = self.common, list[ReadingRows]([] if readings is None else [readings])
        cap, fdr = common.max_units, common.limits.fdr
        if readings is not None:
            self.asked.check_list(n, common.miss_cost, fdr)
        limits: dict[str, Any] = {"miss_cost": common.miss_cost, "max_units": cap, "fdr": fdr}
        limits |= {"costs": common.costs, "target_loss": common.target_loss}
        if readings is not None and self.kind.takes("frequencies"):
            check_readings(self.kind, readings)
            tables = [replicates(readings)]
        model = self.model_class.asked(
            self.kind, self.question, n, tables, pilot, labels, self.share, **limits
        )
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

    def loss_now(self, state: State) -> float:
        return math.inf if is_opening(state) else loss_of_deciding(state.problem, state.log_odds)

    def least_loss(self, state: State) -> float:
        return 0.0 if is_opening(state) else spending(state).least_loss()

    def review(self, state: State) -> None:
        if doubt := diagnose(cast(Threshold, state.problem), state):
            warnings.warn(doubt, InputWarning, stacklevel=2)

    def estimates(self, state: State, decisions: Flags) -> dict[str, Any]:
        belief, spent = state.belief, state.spent.reshape(state.problem.n, -1).sum(axis=1)
        units = spent.astype(int) if (spent == np.rint(spent)).all() else spent
        columns: dict[str, Any] = belief.estimates()._asdict() | {"units": units}
        if belief.region.relation == "outside":
            means, (low, high) = belief.distribution.means[:, None], belief.region.boundaries
            is_high = belief.expectations((means > high) * 1.0 - (means < low))[:, 0] > 0
            columns["side"] = np.where(decisions, np.where(is_high, "above", "below"), "")
        return columns

    def extremes(self, state: State) -> Extremes:
        return biased.extremes(cast(Threshold, state.problem), state)

    def chances_of_yes(self, state: State, biases: Biases) -> Floats:
        return biased.chances_of_yes(state.belief, biases)

    def boundaries(self, state: State) -> tuple[float, ...]:
        return tuple(state.belief.region.boundaries)

    def outlook(self, state: State) -> Outlook:
        model = cast(Threshold, state.problem)
        if not model.can_plan(state):
            raise InputError(
                "nothing is known of the items yet; give the plan a `pilot`, or measure a first "
                "stage with replicates and pass its readings"
            )
        findings, doubt = model.findings(state), diagnose(model, state)
        shares = findings.shares_error or findings.copies
        is_plain = not (shares or model.obstacle(1) or model.fdr) and model.costs is None
        is_plain = is_plain and (model.caps is None or not np.ptp(model.caps))
        forecast = (Forecast if is_plain else SimulatedForecast)(model, state)
        caps = np.minimum(
            np.inf if model.caps is None else model.caps, np.full(state.n, _MOST_PER_ITEM)
        )
        least = forecast.uniform(most := model.price(caps))
        reasons = [f"no item gets more than {caps.max():,.0f} units"]
        if np.ptp(caps):
            reasons = ["of the items' max_units"]
        reasons += [] if self.asked.key else ["the labels overlap"]
        reasons += [] if model.fdr is None else ["a list at this fdr has false alarms by design"]
        if shares:
            least = min(least, forecast.adaptive(most, MOST_STAGES))
            reasons.append("the readings of a batch share an error")
        return Outlook(
            forecast.uniform,
            lambda stages, near: lambda budget: forecast.adaptive(budget, stages),
            "learnt",
            most,
            least,
            ", and ".join(reasons),
            0.002,
            doubt is None,
        )

    def review_budgets(self, budgets: pd.DataFrame, state: State) -> None:
        self.review(state)
