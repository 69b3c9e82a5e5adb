"""An experiment on the paper's two groups, whose prior the plan gives."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import expit

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.common.fingerprint import table_digest
from pipeline.experiment.approach import Approach, Curve, Outlook, StageRows
from pipeline.experiment.budgets import interpolated
from pipeline.experiment.rehearsal import (
    best_policy,
    depth_of,
    expected_loss,
    misfit,
    rehearse,
    warn_of_misfit,
    warn_of_shallow,
    worst_of,
)
from pipeline.experiment.settings import Common
from pipeline.models.grid.planners.whole_units import evenly
from pipeline.models.lost_readings import MOST_DEVIATIONS, Biases, Extremes
from pipeline.models.recording import Recording
from pipeline.models.state import Measured, State
from pipeline.models.two_group.allocation import allocate
from pipeline.models.two_group.belief import FIELDS, Belief
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.plausibility import check_plausible
from pipeline.models.two_group.risk import risks_after, standardised
from pipeline.models.two_group.single_stage import single_stage_plan
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.spread import spread
from pipeline.numerics.streams import CALIBRATION
from pipeline.policies.aiming import aimed, best_miss_cost
from pipeline.policies.interface import Policy
from pipeline.policies.optimal import following
from pipeline.policies.priced_olfc import PricedOlfc, PricedTwoGroups, single_stage_spending
from pipeline.policies.spending import loss_of_deciding, spendable
from pipeline.policies.uniform import Uniform
from pipeline.simulation.trial import next_units
from pipeline.simulation.worlds import Simulated
from pipeline.tables.readings import Readings

_RANGES = {"p": (0, 1), "mu0": (), "mu1": (), "var0": (0,), "var1": (0,)}
_GROUPS = FIELDS[1:]
_MOST_PER_TEST, _MOST_SIMULATED = 1e9, 2.0**20
_TESTS_TO_SIMULATE = 30_000
_SIMULATED_TOLERANCE = 0.003
_OWN_PRIORS = (
    "The probabilities still rest on it, since the items have means or variances of their own. "
    "Without those, the distributions that the pilot shows for each label would be used instead"
)


class TwoGroupApproach:
    wanted = "alternatives"

    def __init__(self, given: Mapping[str, Any], common: Common) -> None:
        if given["prior"] is None and not set(FIELDS) & set(common.items.columns):
            raise InputError(
                "the plan asks nothing; give `kind` and a threshold, as in `kind: binary` and "
                "`above: 0.5`, or else the two groups' `prior`"
            )
        if common.pilot_files and common.pilot_files[1] is None:
            raise InputError("pilot.labels must name a file; calibrating needs both")
        defaults = fields.section("prior", {} if given["prior"] is None else given["prior"], FIELDS)
        self.noise_var = fields.optional(fields.positive, "noise_var", given["noise_var"]) or 1.0
        self.prior = Belief(*(_field(name, common.items, defaults[name]) for name in FIELDS))
        self.common, self._given = common, given

    @property
    def keys(self) -> dict[str, Any]:
        return {"prior": table_digest(self.prior._columns()), "noise_var": self.noise_var}

    @cached_property
    def pilot(self) -> Recording | None:
        readings, labels = self.common.pilot
        if readings is None or labels is None:
            return None
        return Recording.of(readings, labels, self.noise_var)

    def suited_to_pilot(self) -> Approach:
        if self.pilot is None or not self._has_common_groups:
            return self
        p = np.ravel(self.prior.p)
        groups = (float(np.ravel(getattr(self.prior, name))[0]) for name in _GROUPS)
        prior = Belief(float(p.mean() if np.ptp(p) else p[0]), *groups)
        problem = TwoGroups(prior, self.pilot.labels.size, self.noise_var, self.common.miss_cost)
        if (worst := misfit(problem, self.pilot)) is None:
            return self
        from pipeline.experiment.labelled import LabelledApproach, OwnPriorsApproach  # Slow.

        instead = "The distributions that the pilot shows for each label are used instead"
        warn_of_misfit(worst, instead)
        if np.ptp(p):
            return OwnPriorsApproach(self._given, self.common, self.pilot, p)
        return LabelledApproach(self._given, self.common, self.pilot, float(p[0]))

    @property
    def _has_common_groups(self) -> bool:
        """A pilot's distributions cannot replace those that are given for each item."""
        return not any(np.ptp(getattr(self.prior, name)) for name in _GROUPS)

    def model(self, n: int, readings: Readings | None = None) -> TwoGroups:
        common = self.common
        limits = common.limits.whole_units, common.max_units, common.limits.fdr
        parts = self.prior, n, self.noise_var, common.miss_cost, *limits
        model = TwoGroups(*parts)
        if common.costs is not None or common.target_loss is not None:
            model = PricedTwoGroups(*parts, common.costs, common.target_loss)
        if readings is not None:
            check_plausible(model, readings)
        return model

    def check(self, values: Floats) -> None:
        if np.isinf(values).any():
            raise InputError("a reading must be a finite number")

    def measured(self, rows: StageRows, n: int) -> tuple[Floats, Measured]:
        # Sorted, so that neither the order of the rows nor that of the files changes a sum.
        alike = (rows.units == rows.units[:1]).all()
        order = np.argsort(rows.value) if alike else np.lexsort((rows.units, rows.value))
        index, value, units = rows.index[order], rows.value[order], rows.units[order]
        spent = np.bincount(index, units, n).astype(float)
        sums = np.bincount(index, units * value, n)
        return spent, Measured(sums / np.where(spent > 0, spent, np.nan))

    def policy(self, state: State) -> tuple[str, Policy]:
        return _policy(cast(TwoGroups, state.problem), state.budget, state.stages, self.pilot)

    def loss_now(self, state: State) -> float:
        return loss_of_deciding(state.problem, state.log_odds)

    def least_loss(self, state: State) -> float:
        at_once = single_stage_spending(state).least_loss()
        if state.stages_left == 1 or at_once <= (state.problem.target_loss or 0):
            return at_once
        model = replace(
            cast(PricedTwoGroups, state.problem), prior=state.belief, max_units=state.room
        )
        return _simulated(model, state.budget_left, state.stages_left)

    def batches(self, state: State, units: Floats) -> None:
        return None

    def shared_errors(self, state: State) -> str:
        return ""

    def review(self, state: State) -> None:
        if self.pilot is not None and not self._has_common_groups:
            model = replace(cast(TwoGroups, state.problem), fdr=None)
            check = rehearse(model, float(state.spent.sum()), 1, self.pilot, only_uniform=True)
            warn_of_misfit(worst_of([check]), _OWN_PRIORS)

    def estimates(self, state: State, decisions: Flags) -> dict[str, Any]:
        return {}

    def extremes(self, state: State) -> Extremes:
        reach = MOST_DEVIATIONS * math.sqrt(self.noise_var)
        return Extremes(state.mean, state.mean - reach, state.mean + reach)

    def chances_of_yes(self, state: State, biases: Biases) -> Floats:
        means = np.tile(state.mean, (biases.sizes.shape[1], 1))
        means[:, biases.items] += biases.sizes.T
        log_odds = [replace(state, mean=mean).log_odds[biases.items] for mean in means]
        return np.asarray(expit(np.column_stack(log_odds)))

    def boundaries(self, state: State) -> tuple[float, ...]:
        return ()

    def outlook(self, state: State) -> Outlook:
        model = cast(TwoGroups, state.problem)
        if not _is_plain(model):
            return _simulated_outlook(model)
        if isinstance(model, PricedTwoGroups):
            model = replace(model, target_loss=None)
        tests = standardised(model.prior, model.noise_var, model.miss_cost, (model.n,))

        def one_stage(rule: Callable[[State], Floats]) -> Curve:
            return lambda b: float(risks_after(tests, rule(State.start(model, b, 1))).sum())

        def staged(stages: int, near: float) -> Curve:
            if stages == 1:
                return one_stage(single_stage_plan)
            # OLFC's shares matter little, and are tuned once.
            fixed = best_policy(model, near, stages)[1] if model.obstacle(stages) else None
            world = Simulated(model)
            return lambda b: expected_loss(world, fixed or following(model, b, stages), b, stages)

        capped = model.caps is not None
        most = np.full(model.n, math.inf) if model.caps is None else model.caps
        return Outlook(
            one_stage(Uniform().allocate),
            staged,
            "olfc" if model.obstacle(1) else "optimal",
            float(most.sum()) if capped else _MOST_PER_TEST * model.n,
            float(risks_after(tests, most).sum()),
            "of max_units and any overlap" if capped else "the groups overlap",
            _SIMULATED_TOLERANCE,
        )

    def review_budgets(self, budgets: pd.DataFrame, state: State) -> None:
        model = cast(TwoGroups, state.problem)
        if self.pilot is None or not _is_plain(model):
            return
        checks = [
            rehearse(model, budget, stages, self.pilot, only_uniform=name == "na")
            for stages, name, budget, *_ in budgets.itertuples(index=False)
        ]
        budgets["replayed_policy"] = [check.name if check else "-" for check in checks]
        budgets["replayed"] = [check.replayed if check else math.nan for check in checks]
        budgets.attrs["replay_cap"] = depth_of(self.pilot)
        if not all(checks):
            warn_of_shallow(self.pilot, budgets["budget"].max() / model.n)
        warn_of_misfit(worst_of(checks), "Choose the budget by the column `replayed`")


@dataclass(frozen=True)
class _Aiming:
    policy: Policy
    aim: TwoGroups

    def allocate(self, state: State) -> Any:
        return self.policy.allocate(replace(state, problem=self.aim))


def _policy(
    model: TwoGroups, budget: float, stages: int, pilot: Recording | None = None
) -> tuple[str, Policy]:
    if model.costs is not None or model.target_loss is not None:
        return "olfc", PricedOlfc()
    aim = _aim(model, budget, stages)
    name, policy = best_policy(aim, budget, stages, pilot)
    return name, policy if aim is model else _Aiming(policy, aim)


def _is_plain(model: TwoGroups) -> bool:
    """Whether the loss is that of the paper: the least for a number of units."""
    return model.fdr is None and model.costs is None


def _simulated_outlook(model: TwoGroups) -> Outlook:
    each = model.price(np.ones(model.n))
    deepest = np.full(model.n, _MOST_SIMULATED)
    most = model.price(deepest if model.caps is None else np.minimum(model.caps, deepest))
    uniform = interpolated(lambda budget: _simulated(model, budget, 0), each)
    reasons = ["the groups overlap", *["of max_units"] * (model.caps is not None)]
    reasons += [] if model.fdr is None else ["a list at this fdr has false alarms by design"]
    return Outlook(
        uniform,
        lambda stages, near: interpolated(lambda budget: _simulated(model, budget, stages), each),
        "olfc" if model.obstacle(1) or model.costs is not None else "optimal",
        most,
        uniform(most),
        ", and ".join(reasons),
        _SIMULATED_TOLERANCE,
    )


def _simulated(model: TwoGroups, budget: float, stages: int) -> float:
    """The mean loss of the model's own decisions. Without stages, all get the same units."""
    if isinstance(model, PricedTwoGroups):
        model = replace(model, target_loss=None)
    budget, losses = spendable(model, budget), []
    policy = _policy(model, budget, stages)[1] if stages and budget else _Even()
    for trial in range(min(max(_TESTS_TO_SIMULATE // model.n, 2), 100)):
        draw, state = model.draw((0, CALIBRATION, trial)), State.start(model, budget, stages or 1)
        while state.stages_left:
            units = next_units(policy, state)
            state = state.after(units, *draw.read(state, units))
        losses.append(loss_of_deciding(model, state.log_odds))
    return float(np.mean(losses))


class _Even:
    def allocate(self, state: State) -> Floats:
        costs, budget = state.problem.costs, state.budget_left
        if costs is None:
            return Uniform().allocate(state)
        if state.problem.whole_units:
            return evenly(budget, state.room, costs)
        return (
            spread(budget, costs, None if state.room is None else state.room * costs, False) / costs
        )


def _aim(model: TwoGroups, budget: float, stages: int) -> TwoGroups:
    """Where there is no dynamic program to aim by, a single stage stands in for it."""
    if model.fdr is None or not model.obstacle(stages):
        return aimed(model, budget, stages)
    prior = model.posterior(State.start(model, budget, 1))
    cost = best_miss_cost(
        lambda cost: allocate(prior, budget, model.noise_var, cost, max_units=model.caps).risk,
        float(prior.p.sum()),
        model.fdr,
    )
    return replace(model, miss_cost=cost, fdr=None)


def _field(name: str, table: pd.DataFrame, default: Any) -> Any:
    own = table[name].to_numpy() if name in table else np.array(np.nan)
    if not np.isnan(own).any():
        return own
    if default is None:
        raise InputError(f"prior.{name} is needed, unless every item has its own {name}")
    return np.where(np.isnan(own), fields.number(f"prior.{name}", default, *_RANGES[name]), own)
