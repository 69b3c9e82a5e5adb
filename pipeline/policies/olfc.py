"""`olfc`: open-loop feedback control, the paper's policy (Section III-B), and its calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from pipeline.common.tasks import Task, as_task
from pipeline.models.interface import Draw, Model, TwoGroupModel
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.numerics.spread import spread
from pipeline.policies.aiming import aimed, with_miss_cost
from pipeline.policies.interface import (
    BasePolicy,
    BuiltInSite,
    Preparable,
    Shortcut,
    ShortcutFactory,
)
from pipeline.policies.olfc_shortcut import OlfcShortcut, OlfcTrials, trials_for
from pipeline.policies.uniform import equal_shares

_COARSE = 11  # 0, 0.1, …, 1. With 0 among them, a further stage never hurts.
_REFINED = 4
_STAGES_TO_AIM = 4  # The best miss cost is a flat optimum, not worth a longer program.


@dataclass(frozen=True)
class OpenLoopFeedback(BasePolicy):
    """Plans as if the coming stage were the last (Lemma 3), and spends the share β(t;T) of that.

    It plans for `miss_cost`, if given, instead of the model's.
    """

    betas: tuple[float, ...]
    miss_cost: float | None = None

    def allocate(self, state: State) -> Floats:
        beta, problem = self.betas[state.stage], cast(TwoGroupModel, state.problem)
        total = beta * state.budget_left
        if beta == 0 or (problem.homogeneous and not state.stages_used):
            return equal_shares(state, total)
        if self.miss_cost is not None:
            problem = with_miss_cost(problem, self.miss_cost)
            state = replace(state, problem=problem)
        plan = problem.single_stage_plan(state)
        if beta == 1:
            return plan
        return spread(total, plan, state.room, True) if problem.whole_units else beta * plan

    @property
    def shortcut(self) -> ShortcutFactory:
        return _shortcut

    def foresight(self, problem: Model, draw: Draw, budget: float, stages: int) -> float | None:
        trials = self._trials(problem, budget, stages)
        return None if trials is None else trials.foreseen_risk(draw)

    def _trials(self, problem: Model, budget: float, stages: int) -> OlfcTrials | None:
        betas = tuple(self.betas[:stages])
        return trials_for(betas, problem, budget) if self.miss_cost is None else None


def _shortcut(
    members: Sequence[tuple[OpenLoopFeedback, int]], problem: Model, budget: float
) -> Shortcut | None:
    if problem.fdr is not None:  # The shortcut decides one test at a time.
        return None
    offers = [policy._trials(problem, budget, stages) for policy, stages in members]
    return None if None in offers else OlfcShortcut([trials for trials in offers if trials])


class Candidate(NamedTuple):
    beta: float
    objective: float


@dataclass(frozen=True)
class Olfc(Preparable):
    """Builds β(·;T) from β(·;T−1) by (20) and (21), choosing β(0;T) by simulation."""

    calibration_trials: int | None = None

    def prepare(self, site: BuiltInSite) -> Task:
        betas = self._calibrated(site) if site.stages > 1 else as_task((1.0,))
        return site.keep("beta", betas, ("T", "stage")).then(OpenLoopFeedback, _aim(site))

    def _calibrated(self, site: BuiltInSite) -> Task:
        later = site.previous().then(getattr, "betas") if site.stages > 2 else as_task((1.0,))
        grain = site.per_test if site.problem.whole_units else None

        def candidate(beta: Task, name: str, *tried: Task) -> Task:
            policy = beta.then(_before, later).then(OpenLoopFeedback)
            known = beta.then(_objective_among, *tried) if tried and grain is not None else None
            return beta.then(Candidate, site.loss(policy, self.calibration_trials, name, known))

        # In whole units, many shares come to the same.
        shares = [_affordable(i / (_COARSE - 1), grain) for i in range(_COARSE)]
        distinct = {beta: candidate(as_task(beta), "candidate") for beta in shares}
        coarse = [distinct[beta] for beta in shares]
        between = (Task(_refined, (i, *coarse)).then(_affordable, grain) for i in range(_REFINED))
        refined = [candidate(beta, "refinement", *coarse) for beta in between]
        curve = site.task(_in_order, *coarse, *refined, name="choice")
        site.note("beta_candidate", curve, _shares_tried, ("T", "candidate"))
        site.note("beta_objective", curve, _objectives, ("T", "candidate"))
        return curve.then(_best).then(_before, later)


def _aim(site: BuiltInSite) -> Task | None:
    """The miss cost that gives the longest list within the model's false discovery rate."""
    stages = min(site.stages, _STAGES_TO_AIM)
    if site.problem.fdr is None or site.problem.obstacle(stages):
        return None
    return site.task(_aiming_cost, site.model(), site.budget, stages, name="aim")


def _aiming_cost(problem: Model, budget: float, stages: int) -> float:
    return aimed(problem, budget, stages).miss_cost


def _affordable(beta: float, whole_per_test: float | None) -> float:
    """A first stage between two whole numbers only mixes two designs; try the nearer one."""
    if whole_per_test is not None and beta < 1 <= beta * whole_per_test:
        return min(round(beta * whole_per_test) / whole_per_test, 1.0)
    return beta


def _objective_among(beta: float, *tried: Candidate) -> float | None:
    return dict(tried).get(beta)


def _before(beta: float, later: tuple[float, ...]) -> tuple[float, ...]:
    return (beta, *later)


def _in_order(*candidates: Candidate) -> list[Candidate]:
    return sorted(candidates)


def _best(candidates: Sequence[Candidate]) -> float:
    """Of equally good shares, the one that measures soonest."""
    return min(candidates, key=lambda candidate: (candidate.objective, -candidate.beta)).beta


def _refined(index: int, *coarse: Candidate) -> float:
    """One of the points that lie evenly between the best coarse candidate's neighbours."""
    best = _best(coarse)
    below = max((c.beta for c in coarse if c.beta < best), default=best)
    above = min((c.beta for c in coarse if c.beta > best), default=best)
    if below < best < above:
        points = [*np.linspace(below, best, 4)[1:-1], *np.linspace(best, above, 4)[1:-1]]
    else:
        points = list(np.linspace(below, above, _REFINED + 2)[1:-1])
    return round(float(points[index]), 12)


def _shares_tried(*curves: list[Candidate]) -> list[float]:
    """Each fold refines around its own best share; several folds show the shares that all tried."""
    if len(curves) == 1:
        return [beta for beta, _ in curves[0]]
    return sorted(set.intersection(*({beta for beta, _ in curve} for curve in curves)))


def _objectives(*curves: list[Candidate]) -> list[float]:
    return [sum(dict(curve)[beta] for curve in curves) for beta in _shares_tried(*curves)]
