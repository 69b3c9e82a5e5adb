"""OLFC's trials updated in place, with the bits that `run_trial` gives.

Each gives None where the table of units is too coarse. The policy itself then runs that trial.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pipeline.models.interface import Draw, Model
from pipeline.models.state import left_after
from pipeline.models.two_group.draws import GaussianDraw
from pipeline.models.two_group.in_place import InPlaceTrial
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.risk import foreseen_loss
from pipeline.models.two_group.table_solver import solver_of
from pipeline.numerics.checks import Floats
from pipeline.numerics.losses import posterior_loss

_MARGIN = 1e-6  # A share nearer to 0 or 1 may come to that by rounding.


class OlfcTrials:
    """The trials of one sequence of shares, none of them 0 and only the last of them 1."""

    def __init__(self, shares: Sequence[float], problem: TwoGroups, budget: float) -> None:
        self._shares, self._problem, self._budget = shares, problem, budget
        self._each = shares[0] * budget / problem.n
        self._left = left_after(float(np.full(problem.n, self._each).sum()), budget, budget)

    def foreseen_risk(self, draw: Draw) -> float | None:
        trial, left = self._before_the_last_stage(draw)
        if trial is None or (plan := trial.allocate(left, 1.0)) is None:
            return None
        (spent, log_odds, mean), problem = trial.evidence, self._problem
        costs = problem.noise_var, problem.miss_cost
        return foreseen_loss(problem.columns, spent, log_odds, mean, plan[0], *costs)

    def scores(self, draw: Draw) -> tuple[float, ...] | None:
        """The fields of `TrialScores`. The tests follow the model, so the promise is the risk."""
        trial, left = self._before_the_last_stage(draw)
        if trial is None or (plan := trial.allocate(left, 1.0)) is None:
            return None
        trial.measure(*plan, is_last=True)
        spent = self._budget - left_after(float(plan[0].sum()), left, self._budget)
        log_odds, cost = trial.evidence[1], self._problem.miss_cost
        decisions = log_odds > self._problem.cutoff
        risk = posterior_loss(log_odds, decisions, cost)
        groups = decisions, draw.truth, decisions & draw.truth
        called, real, hits = (int(np.count_nonzero(group)) for group in groups)
        alarms, misses = called - hits, real - hits
        return risk, alarms + cost * misses, alarms, misses, spent, called, real, risk

    def _before_the_last_stage(self, draw: Draw) -> tuple[InPlaceTrial | None, float]:
        """The tests, and the budget that is left."""
        solver, left = solver_of(self._problem), self._left
        assert solver is not None
        assert isinstance(draw, GaussianDraw)
        trial = InPlaceTrial(self._problem, solver, draw, self._each)
        for share in self._shares[1:-1]:
            plan = trial.allocate(left, share)
            if plan is None or not (left := left_after(float(plan[0].sum()), left, self._budget)):
                return None, 0.0
            trial.measure(*plan)
        return trial, left


@lru_cache(maxsize=4)
def trials_for(betas: tuple[float, ...], problem: Model, budget: float) -> OlfcTrials | None:
    """None unless the first stage is uniform, and the later ones come from the table."""
    if not isinstance(problem, TwoGroups) or problem.whole_units or 1 not in betas:
        return None
    early = [beta for beta in betas[: betas.index(1)] if beta]
    if not (budget > 0 and early and all(_MARGIN < beta < 1 - _MARGIN for beta in early)):
        return None
    return OlfcTrials((*early, 1.0), problem, budget) if solver_of(problem) else None


@dataclass(frozen=True)
class OlfcShortcut:
    """A `Shortcut`."""

    members: Sequence[OlfcTrials]
    has_same_bits = True

    def __call__(self, draw: Draw) -> Floats | None:
        rows = [trials.scores(draw) for trials in self.members]
        return None if None in rows else np.array(rows, np.float64)
