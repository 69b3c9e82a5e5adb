"""The paper's baselines, `ds` and `st`, and their Bayesian versions, as reconstructed.

Both share a stage's units equally among the surviving tests and drop those that read low.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from pipeline.models.interface import Model
from pipeline.models.state import State
from pipeline.models.two_group.belief import log_likelihood_ratio
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.problem import TwoGroupProblem, groups_of
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.jit import jit
from pipeline.numerics.spread import spread
from pipeline.policies.interface import BasePolicy, Shortcut, ShortcutFactory, bayes_decisions
from pipeline.policies.screening_kernel import ScreeningShortcut, can_screen, survival_log_odds


@dataclass(frozen=True)
class Screening(BasePolicy):
    """`bayesian` decides from all the readings, instead of from a survivor's last one."""

    bayesian: bool

    @property
    @abstractmethod
    def critical_z(self) -> float:
        """How many of the null's standard deviations a reading must exceed it by to survive."""

    @abstractmethod
    def schedule(self, problem: TwoGroupProblem, budget: float, stages: int) -> Floats:
        """For each stage but the last: its units in all, and its units for each survivor."""

    @property
    def shortcut(self) -> ShortcutFactory:
        return _shortcut

    def allocate(self, state: State) -> Floats:
        alive = self._survivors(state, state.stage)
        total = state.budget_left
        if state.stages_left > 1:
            in_all, each = self.schedule(groups_of(state), state.budget, state.stages)[state.stage]
            total = min(total, in_all + each * alive.sum())
        return spread(total, alive.astype(float), state.room, state.problem.whole_units)

    def decide(self, state: State) -> Flags:
        if self.bayesian:
            return bayes_decisions(state)
        # The stage that ends the experiment, by the count or by the budget, drops nothing.
        used = max((stage for stage, u in enumerate(state.units) if u.any()), default=0)
        alive = self._survivors(state, used if state.budget_left == 0 else state.stages - 1)
        problem = groups_of(state)
        log_odds = _survivors_log_odds(
            np.broadcast_to(problem.columns, (5, state.n)).T[alive],
            np.transpose(state.units)[alive] / problem.noise_var,
            np.transpose(state.readings)[alive],
            self.critical_z,
        )
        decisions = np.zeros(state.n, bool)
        decisions[alive] = log_odds > problem.cutoff
        return decisions

    def _survivors(self, state: State, stages: int) -> Flags:
        _, mu0, mu1, var0, _ = groups_of(state).columns
        side = np.where(mu1 >= mu0, 1, -1)
        alive = np.ones(state.n, bool)
        with np.errstate(divide="ignore", invalid="ignore"):
            for u, y in zip(state.units[:stages], state.readings, strict=False):
                threshold = self.critical_z * np.sqrt(var0 + groups_of(state).noise_var / u)
                alive &= (u == 0) | (side * (y - mu0) > threshold)
        return alive


@dataclass(frozen=True)
class DistilledSensing(Screening):
    """Stage budgets go as 1, decay, decay², …, and 1 again. Tests that read null drop out."""

    decay: float = 0.75

    @property
    def critical_z(self) -> float:
        return 0.0

    def schedule(self, problem: TwoGroupProblem, budget: float, stages: int) -> Floats:
        weights = self.decay ** np.arange(stages - 1)
        return np.column_stack([budget * weights / (weights.sum() + 1), np.zeros(stages - 1)])


@dataclass(frozen=True)
class SequentialThresholding(Screening):
    """Stage k gives a survivor B·k·ρ²·n/(n + sT²) units, and it must pass the null's ρ-quantile."""

    rho: float = 0.5

    @property
    def critical_z(self) -> float:
        return NormalDist().inv_cdf(self.rho)

    def schedule(self, problem: TwoGroupProblem, budget: float, stages: int) -> Floats:
        alternatives = problem.n * problem.prior.p.mean()
        each = budget * np.arange(1, stages) * self.rho**2 / (problem.n + alternatives * stages**2)
        return np.column_stack([np.zeros(stages - 1), each])


def _shortcut(
    members: Sequence[tuple[Screening, int]], problem: Model, budget: float
) -> Shortcut | None:
    if not (isinstance(problem, TwoGroups) and can_screen(problem) and budget > 0):
        return None
    if problem.fdr is not None:  # A list is not made one test at a time.
        return None
    return _cached_shortcut(tuple(members), problem, budget)


@lru_cache(maxsize=1)  # A task asks again for each piece of its seeds.
def _cached_shortcut(
    members: tuple[tuple[Screening, int], ...], problem: TwoGroups, budget: float
) -> ScreeningShortcut:
    rules = [
        (policy.critical_z, policy.schedule(problem, budget, stages), policy.bayesian)
        for policy, stages in members
    ]
    return ScreeningShortcut(rules, problem, budget)


@jit
def _survivors_log_odds(
    priors: Floats, precisions: Floats, readings: Floats, critical_z: float
) -> Floats:
    log_odds = np.empty(len(priors))
    for i in range(len(priors)):
        last = precisions.shape[1] - 1
        while last > 0 and precisions[i, last] == 0:
            last -= 1
        prior = priors[i]
        log_odds[i] = survival_log_odds(prior, precisions[i, :last], critical_z)
        if precisions[i, last] > 0:
            log_odds[i] += log_likelihood_ratio(
                precisions[i, last], readings[i, last], prior[1], prior[2], prior[3], prior[4]
            )
    return log_odds
