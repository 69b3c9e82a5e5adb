"""The paper's baselines, `ds` and `st`, and their Bayesian versions, as reconstructed.

Both share a stage's units equally among the surviving tests and drop those that read low.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import numpy as np

from pipeline.models.interface import Model, Screen, TwoGroupModel
from pipeline.models.state import Problem, State
from pipeline.models.two_group.model import TwoGroups
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.spread import spread
from pipeline.policies.interface import BasePolicy, Shortcut, ShortcutFactory, bayes_decisions
from pipeline.policies.screening_kernel import ScreeningShortcut, can_screen


@dataclass(frozen=True)
class Screening(BasePolicy):
    """`bayesian` decides from all the readings, instead of from a survivor's last one."""

    bayesian: bool

    @property
    @abstractmethod
    def quantile(self) -> float:
        """The share of the nulls that each stage drops."""

    @abstractmethod
    def schedule(self, problem: Problem, budget: float, stages: int) -> Floats:
        """For each stage but the last: its units in all, and its units for each survivor."""

    @property
    def shortcut(self) -> ShortcutFactory:
        return _shortcut

    def allocate(self, state: State) -> Floats:
        alive = self._survivors(state, state.stage)
        total = state.budget_left
        if state.stages_left > 1:
            in_all, each = self.schedule(state.problem, state.budget, state.stages)[state.stage]
            total = min(total, in_all + each * alive.sum())
        return spread(total, alive.astype(float), state.room, state.problem.whole_units)

    def decide(self, state: State) -> Flags:
        if self.bayesian:
            return bayes_decisions(state)
        # The stage that ends the experiment, by the count or by the budget, drops nothing.
        used = max((stage for stage, u in enumerate(state.units) if u.any()), default=0)
        alive = self._survivors(state, used if state.budget_left == 0 else state.stages - 1)
        decisions = np.zeros(state.n, bool)
        log_odds = self._screen(state).survivors_log_odds(state, alive)
        decisions[alive] = log_odds > state.problem.cutoff
        return decisions

    def _survivors(self, state: State, stages: int) -> Flags:
        screen, alive = self._screen(state), np.ones(state.n, bool)
        for stage in range(min(stages, state.stage)):
            alive &= screen.passes(state, stage)
        return alive

    def _screen(self, state: State) -> Screen:
        return cast(TwoGroupModel, state.problem).screen(self.quantile)


@dataclass(frozen=True)
class DistilledSensing(Screening):
    """Stage budgets go as 1, decay, decay², …, and 1 again. Tests that read null drop out."""

    decay: float = 0.75

    @property
    def quantile(self) -> float:
        return 0.5

    def schedule(self, problem: Problem, budget: float, stages: int) -> Floats:
        weights = self.decay ** np.arange(stages - 1)
        return np.column_stack([budget * weights / (weights.sum() + 1), np.zeros(stages - 1)])


@dataclass(frozen=True)
class SequentialThresholding(Screening):
    """Stage k gives a survivor B·k·ρ²·n/(n + sT²) units, and it must pass the null's ρ-quantile."""

    rho: float = 0.5

    @property
    def quantile(self) -> float:
        return self.rho

    def schedule(self, problem: Problem, budget: float, stages: int) -> Floats:
        alternatives = problem.n * np.mean(problem.p)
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
        (
            problem.screen(policy.quantile).critical_z,
            policy.schedule(problem, budget, stages),
            policy.bayesian,
        )
        for policy, stages in members
    ]
    return ScreeningShortcut(rules, problem, budget)
