"""How much budget a target loss needs, with one to four stages."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pipeline import fields
from pipeline.campaign.plans import Plan
from pipeline.campaign.rehearsal import (
    best_policy,
    depth_of,
    expected_loss,
    rehearse,
    warn_of_misfit,
    warn_of_shallow,
)
from pipeline.errors import InputWarning
from pipeline.inference.checks import Floats
from pipeline.models.state import State
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.risk import risks_after, standardised
from pipeline.models.two_group.single_stage import single_stage_plan
from pipeline.policies.uniform import Uniform
from pipeline.simulation.worlds import Simulated

_MOST_STAGES = 4
_MOST_PER_TEST = 1e9
_SIMULATED_TOLERANCE = 0.003  # In the budget; about the noise of the simulation.


def size(plan: Plan, loss: float) -> pd.DataFrame:
    """The total `budget` that reaches an expected `loss`: uniformly, and in 1 to 4 stages.

    `saving` is the share of the uniform budget saved, and `predicted` the model's loss. With a
    pilot, `replayed` is the loss on resamples of it, by the `replayed_policy` that does best there
    and that `next_stage` would use. If no budget reaches the target, the frame is
    empty and a warning says so. `attrs["least_loss"]` is the least that any budget gives.

    Raises:
        ValueError: if `loss` is not above 0.
    """
    target, problem = fields.positive("loss", loss), plan.problem
    tests = standardised(problem.prior, problem.noise_var, problem.miss_cost, (problem.n,))

    def risk(units: Floats) -> float:
        return float(risks_after(tests, units).sum())

    def one_stage_loss(rule: Callable[[State], Floats], budget: float) -> float:
        return risk(rule(State.start(problem, budget, 1)))

    most = np.full(problem.n, _MOST_PER_TEST) if problem.caps is None else problem.caps
    least = risk(np.full(problem.n, math.inf) if problem.caps is None else most)
    rows = []
    if risk(most) > target:
        cause = "the groups overlap" if problem.caps is None else "of max_units and any overlap"
        message = f"a loss of {target:g} is out of reach because {cause}; the least is {least:.4g}"
        warnings.warn(message, InputWarning, stacklevel=2)
    else:
        budget = float(most.sum())
        for name, rule in (("na", Uniform().allocate), ("best", single_stage_plan)):
            curve: Callable[[float], float] = partial(one_stage_loss, rule)
            budget, predicted = _least_budget(curve, target, budget, problem, 1e-9)
            rows.append((1, name, budget, predicted))
        for stages in range(2, _MOST_STAGES + 1):
            if budget > 0:
                curve = _loss_curve(problem, stages, budget)
                budget, predicted = _least_budget(
                    curve, target, budget, problem, _SIMULATED_TOLERANCE
                )
            rows.append((stages, "best", budget, predicted))

    frame = pd.DataFrame(rows, columns=["stages", "policy", "budget", "predicted"])
    frame["policy"] = frame["policy"].replace("best", "olfc" if problem.obstacle(1) else "optimal")
    frame.insert(3, "saving", (1 - frame["budget"] / frame["budget"].max()).fillna(0.0))
    if plan.pilot is not None and rows:
        _add_replay(frame, plan)
    frame.attrs["least_loss"] = least
    return frame


def _loss_curve(problem: TwoGroups, stages: int, near: float) -> Callable[[float], float]:
    """The simulated loss against the budget. OLFC's shares matter little, and are tuned once."""
    fixed = None if not problem.obstacle(stages) else best_policy(problem, near, stages)[1]

    def loss(budget: float) -> float:
        policy = fixed or problem.program(budget, stages)
        return expected_loss(Simulated(problem), policy, budget, stages)

    return loss


def _least_budget(
    curve: Callable[[float], float],
    target: float,
    enough: float,
    problem: TwoGroups,
    tolerance: float,
) -> tuple[float, float]:
    """The least budget that was seen to reach the target, at most `enough`, and the loss there."""
    seen: dict[float, float] = {}

    def excess(log_budget: float) -> float:
        budget = math.exp(log_budget)
        budget = min(math.ceil(budget - 1e-6) if problem.whole_units else budget, enough)
        if budget not in seen:
            seen[budget] = curve(budget)
        return math.log(max(seen[budget], 1e-300) / target)

    if (without := curve(0.0)) <= target:
        return 0.0, without
    high, step = math.log(enough), 0.4
    if excess(high) > 0:  # A further stage gains less here than the simulation can resolve.
        return next(iter(seen.items()))
    while excess(high - step) <= 0 and high > -20:
        high, step = high - step, 1.5 * step
    if excess(high - step) > 0:
        brentq(excess, high - step, high, xtol=tolerance)
    return min((budget, loss) for budget, loss in seen.items() if loss <= target)


def _add_replay(frame: pd.DataFrame, plan: Plan) -> None:
    assert plan.pilot is not None
    checks = [
        rehearse(plan.problem, budget, stages, plan.pilot, only_uniform=name == "na")
        for stages, name, budget, *_ in frame.itertuples(index=False)
    ]
    frame["replayed_policy"] = [check.name if check else "-" for check in checks]
    frame["replayed"] = [check.replayed if check else math.nan for check in checks]
    frame.attrs["replay_cap"] = depth_of(plan.pilot)
    if not all(checks):
        warn_of_shallow(plan.pilot, frame["budget"].max() / plan.problem.n)
    warn_of_misfit([check for check in checks if check])
