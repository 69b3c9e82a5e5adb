"""An experiment on the paper's two groups, whose prior the plan gives."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.common.fingerprint import table_digest
from pipeline.experiment.approach import Curve, Outlook, StageRows
from pipeline.experiment.rehearsal import (
    best_policy,
    depth_of,
    expected_loss,
    rehearse,
    warn_of_misfit,
    warn_of_shallow,
)
from pipeline.experiment.settings import Common
from pipeline.models.recording import Recording
from pipeline.models.state import Measured, State
from pipeline.models.two_group.allocation import allocate
from pipeline.models.two_group.belief import FIELDS, Belief
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.plausibility import check_plausible
from pipeline.models.two_group.risk import risks_after, standardised
from pipeline.models.two_group.single_stage import single_stage_plan
from pipeline.numerics.checks import Floats
from pipeline.policies.aiming import aimed, best_miss_cost
from pipeline.policies.interface import Policy
from pipeline.policies.optimal import following
from pipeline.policies.uniform import Uniform
from pipeline.simulation.worlds import Simulated
from pipeline.tables.readings import Readings

_RANGES = {"p": (0, 1), "mu0": (), "mu1": (), "var0": (0,), "var1": (0,)}
_MOST_PER_TEST = 1e9
_SIMULATED_TOLERANCE = 0.003


class TwoGroupApproach:
    def __init__(self, given: Mapping[str, Any], common: Common) -> None:
        if given["prior"] is None and not set(FIELDS) & set(common.items.columns):
            raise InputError(
                "the plan asks nothing; give `kind` and a threshold, as in `kind: binary` and "
                "`above: 0.5`, or else the two groups' `prior` (prior.p is needed first)"
            )
        if common.pilot_files and common.pilot_files[1] is None:
            raise InputError("pilot.labels must name a file; calibrating needs both")
        defaults = fields.section("prior", {} if given["prior"] is None else given["prior"], FIELDS)
        self.noise_var = fields.optional(fields.positive, "noise_var", given["noise_var"]) or 1.0
        self.prior = Belief(*(_field(name, common.items, defaults[name]) for name in FIELDS))
        self.common = common

    @property
    def keys(self) -> dict[str, Any]:
        return {"prior": table_digest(self.prior._columns()), "noise_var": self.noise_var}

    @cached_property
    def pilot(self) -> Recording | None:
        readings, labels = self.common.pilot
        if readings is None or labels is None:
            return None
        return Recording.of(readings, labels, self.noise_var)

    def model(self, n: int, readings: Readings | None = None) -> TwoGroups:
        model = TwoGroups(self.prior, n, self.noise_var, self.common.miss_cost, *self.common.limits)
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
        model = cast(TwoGroups, state.problem)
        aim = _aim(model, state.budget, state.stages)
        name, policy = best_policy(aim, state.budget, state.stages, self.pilot)
        return name, policy if aim is model else _Aiming(policy, aim)

    def batches(self, state: State, units: Floats) -> None:
        return None

    def shared_errors(self, state: State) -> str:
        return ""

    def review(self, state: State) -> None:
        if self.pilot is not None:
            model = replace(cast(TwoGroups, state.problem), fdr=None)
            check = rehearse(model, float(state.spent.sum()), 1, self.pilot, only_uniform=True)
            warn_of_misfit([check] if check else [])

    def estimates(self, state: State) -> dict[str, Any]:
        return {}

    def outlook(self, state: State) -> Outlook:
        model = replace(cast(TwoGroups, state.problem), fdr=None)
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
        if self.pilot is None:
            return
        model = replace(cast(TwoGroups, state.problem), fdr=None)
        checks = [
            rehearse(model, budget, stages, self.pilot, only_uniform=name == "na")
            for stages, name, budget, *_ in budgets.itertuples(index=False)
        ]
        budgets["replayed_policy"] = [check.name if check else "-" for check in checks]
        budgets["replayed"] = [check.replayed if check else math.nan for check in checks]
        budgets.attrs["replay_cap"] = depth_of(self.pilot)
        if not all(checks):
            warn_of_shallow(self.pilot, budgets["budget"].max() / model.n)
        warn_of_misfit([check for check in checks if check])


@dataclass(frozen=True)
class _Aiming:
    policy: Policy
    aim: TwoGroups

    def allocate(self, state: State) -> Any:
        return self.policy.allocate(replace(state, problem=self.aim))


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
