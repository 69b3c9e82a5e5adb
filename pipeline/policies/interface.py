"""What a policy is, and what it may see."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from pipeline.inference.checks import Flags, Floats
from pipeline.inference.compiled import compiled
from pipeline.models.two_group.belief import Belief
from pipeline.models.two_group.model import Problem


@dataclass(frozen=True, eq=False)
class State:
    """An experiment between two stages. Its arrays have an entry a test and are read-only.

    Attributes:
        problem: the prior, `noise_var`, `miss_cost`, `whole_units` and `max_units`.
        stages: how many stages there are in all.
        budget, budget_left: total units, at the start and now.
        units, readings: an array for each past stage. A reading is NaN where the units were 0.
        spent, mean: each test's units so far, and the mean of its readings weighted by them.
    """

    problem: Problem
    stages: int
    budget: float
    budget_left: float
    spent: Floats
    mean: Floats
    units: tuple[Floats, ...] = ()
    readings: tuple[Floats, ...] = ()
    _entropy: tuple[int, ...] = (0,)

    @classmethod
    def start(
        cls, problem: Problem, budget: float, stages: int, entropy: tuple[int, ...] = (0,)
    ) -> "State":
        nothing = _read_only(np.zeros(problem.n))
        return cls(problem, stages, budget, budget, nothing, nothing, _entropy=entropy)

    def after(self, units: Floats, readings: Floats) -> "State":
        """The state once a stage has spent `units` and got `readings`."""
        spent, mean = _pooled(self.spent, self.mean, units, readings)
        left = self.budget_left - float(units.sum())
        return State(
            self.problem,
            self.stages,
            self.budget,
            left if left > 1e-12 * self.budget else 0.0,
            _read_only(spent),
            _read_only(mean),
            (*self.units, _read_only(units)),
            (*self.readings, _read_only(readings)),
            self._entropy,
        )

    @property
    def n(self) -> int:
        return self.problem.n

    @property
    def stage(self) -> int:
        """The coming stage, counted from 0."""
        return len(self.units)

    @property
    def stages_left(self) -> int:
        """Stages to go, the coming one included."""
        return self.stages - self.stage

    @cached_property
    def belief(self) -> Belief:
        """The posterior, given all the readings so far."""
        return self.problem.posterior(self.spent, self.mean)

    @cached_property
    def log_odds(self) -> Floats:
        """The same as `belief.log_odds`, at less cost."""
        return _read_only(self.problem.log_odds(self.spent, self.mean))

    @cached_property
    def room(self) -> Floats | None:
        """The units that each test can still take under `max_units`, or None without a cap."""
        if self.problem.caps is None:
            return None
        room = np.maximum(self.problem.caps - self.spent, 0)
        return _read_only(np.floor(room + 1e-9) if self.problem.whole_units else room)

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers for a policy's own use, fixed by the trial and the stage."""
        return np.random.default_rng([*self._entropy, self.stage])


@runtime_checkable
class Policy(Protocol):
    """A rule for what to measure next.

    A policy may also have `decide(state)`, which returns True for each test to call an
    alternative. Without it, each test gets the decision of least expected loss.
    """

    def allocate(self, state: State) -> ArrayLike:
        """Units for each test in the coming stage, at most `state.budget_left` in all."""


def bayes_decisions(state: State) -> Flags:
    return state.log_odds > state.problem.threshold


def _read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


@compiled
def _pooled(spent: Floats, mean: Floats, units: Floats, readings: Floats) -> tuple[Floats, Floats]:
    total, pooled = np.empty(units.size), np.empty(units.size)
    for i in range(units.size):
        total[i] = spent[i] + units[i]
        moved = mean[i] + (readings[i] - mean[i]) * (units[i] / total[i])
        pooled[i] = moved if units[i] > 0 else mean[i]
    return total, pooled
