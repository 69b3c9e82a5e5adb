"""An experiment between two stages: all that a policy may see."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from pipeline.numerics.checks import Flags, Floats, Integers
from pipeline.numerics.lists import longest_list, most_probable
from pipeline.numerics.spread import any_units, whole_part

T = TypeVar("T")


class _once(Generic[T]):
    """A `cached_property` without Python 3.11's lock, which a worker's threads would all share."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, state: Any, owner: type | None = None) -> T:
        if state is None:
            return self  # type: ignore[return-value]
        value = vars(state)[self._compute.__name__] = self._compute(state)
        return value


class Batches(NamedTuple):
    """One stage's readings, summed up in sets that may share an error. Each is of one `item`.

    `name` is a code that other items' batches may have too, or −1. The rest are as in `State`.
    """

    item: Integers
    name: Integers
    units: Floats
    mean: Floats
    squares: Floats
    freedom: Floats


class Measured(NamedTuple):
    """One stage's mean reading of each test, NaN where it had no units, and their spread.

    Without `batches`, each test's readings in the stage are one batch.
    """

    readings: Floats
    squares: Floats | None = None
    freedom: Floats | None = None
    batches: Batches | None = None


class Problem(ABC):
    """`n` tests, what is believed of them, their costs and the limits on measuring them.

    This is the part of a `Model` that a state needs. `max_units`, the cap over all stages, is one
    number or has an entry a test.

    Attributes:
        costs: the price of one unit of each test, if the budget is in a currency and not in units.
        target_loss: the expected loss at which to stop, with the rest of the budget unspent.
    """

    n: int
    miss_cost: float
    whole_units: bool
    max_units: Floats | float | None
    fdr: float | None
    costs: Floats | None = None
    target_loss: float | None = None
    uses_spread = True  # Whether draws must report the spread of readings, and not just means.

    @property
    @abstractmethod
    def p(self) -> Floats | float:
        """The chance of being an alternative before any reading, for all tests or for each."""

    @abstractmethod
    def log_odds(self, state: "State") -> Floats:
        """Each test's log-odds of being an alternative, given the readings so far."""

    @abstractmethod
    def posterior(self, state: "State") -> Any:
        """All that the readings so far say, in the model's own form."""

    @property
    def n_series(self) -> int:
        """The length of a state's arrays. A test with two arms has a series of readings in each."""
        return self.n

    @property
    def list_length(self) -> int | None:
        """How many of the tests are alternatives, if the question fixes that."""
        return None

    def decisions(self, log_odds: Floats, fdr: float | None = None) -> Flags:
        """Those of least expected loss, or the longest list within `fdr` or the problem's own."""
        fdr, length = fdr or self.fdr, self.list_length
        if length is not None:
            listed = most_probable(log_odds, length)
            return listed if fdr is None else listed & longest_list(log_odds, fdr)
        return log_odds > self.cutoff if fdr is None else longest_list(log_odds, fdr)

    def price(self, units: Floats) -> float:
        """What these units take from the budget."""
        return float(units.sum() if self.costs is None else units @ self.costs)

    def budget_for(self, per_test: float) -> float:
        budget = per_test * self.n
        return whole_part(budget) if self.whole_units else budget

    @cached_property
    def caps(self) -> Floats | None:
        if self.max_units is None:
            return None
        caps = np.broadcast_to(self.max_units, self.n_series).astype(np.float64)
        return np.floor(caps) if self.whole_units else caps

    @property
    def cutoff(self) -> float:
        """The log-odds above which calling a test an alternative costs less."""
        return -math.log(self.miss_cost)


@dataclass(frozen=True, eq=False)
class State:
    """An experiment between two stages. Its arrays have an entry a test and are read-only.

    Attributes:
        problem: the model, with `miss_cost`, `whole_units` and `max_units`. The paper's also has
            `prior` and `noise_var`.
        stages: how many stages there are in all.
        budget, budget_left: total units, or their price, at the start and now.
        units, readings: an array for each past stage. A reading is NaN where the units were 0.
        spent, mean: each test's units so far, and the mean of its readings weighted by them.
        squares, freedom: each test's sum of squared deviations from its mean, and their degrees
            of freedom. None where the model has no use for them.
        measured: all that each past stage showed.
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
    squares: Floats | None = None
    freedom: Floats | None = None
    measured: tuple[Measured, ...] = ()

    @classmethod
    def start(
        cls, problem: Problem, budget: float, stages: int, entropy: tuple[int, ...] = (0,)
    ) -> "State":
        nothing = _read_only(np.zeros(problem.n_series))
        return cls(problem, stages, budget, budget, nothing, nothing, _entropy=entropy)

    def after(
        self,
        units: Floats,
        readings: Floats,
        squares: Floats | None = None,
        freedom: Floats | None = None,
        batches: Batches | None = None,
        total: float | None = None,
    ) -> "State":
        """The state once a stage has spent `units`, and has shown the fields of a `Measured`.

        `total` is the price of the units, if the caller has it.
        """
        spent, measured = self.spent + units, units > 0
        with np.errstate(invalid="ignore"):  # 0/0 for a test that has had no units yet.
            moved = self.mean + (readings - self.mean) * (units / spent)
        mean = np.where(measured, moved, self.mean)
        total = self.problem.price(units) if total is None else total
        return State(
            self.problem,
            self.stages,
            self.budget,
            left_after(total, self.budget_left, self.budget),
            _read_only(spent),
            _read_only(mean),
            (*self.units, _read_only(units)),
            (*self.readings, _read_only(readings)),
            self._entropy,
            *self._spread_after(units, readings, squares, freedom),
            (*self.measured, Measured(readings, squares, freedom, batches)),
        )

    def _spread_after(
        self, units: Floats, readings: Floats, squares: Floats | None, freedom: Floats | None
    ) -> tuple[Floats | None, Floats | None]:
        if squares is None or freedom is None:
            return self.squares, self.freedom
        # The gap between two stages' means is one more degree of freedom.
        both = (units > 0) & (self.spent > 0)
        weight = units * self.spent / np.where(both, units + self.spent, 1)
        squares = squares + np.where(both, weight * (readings - self.mean) ** 2, 0)
        freedom = freedom + both
        if self.squares is not None and self.freedom is not None:
            squares, freedom = squares + self.squares, freedom + self.freedom
        return _read_only(squares), _read_only(freedom)

    @property
    def n(self) -> int:
        return self.problem.n_series

    @property
    def stage(self) -> int:
        """The coming stage, counted from 0."""
        return len(self.units)

    @property
    def stages_left(self) -> int:
        """Stages to go, the coming one included."""
        return self.stages - self.stage

    @_once
    def stages_used(self) -> int:
        """The past stages that spent anything."""
        return sum(map(any_units, self.units))

    @_once
    def belief(self) -> Any:
        """The posterior, given all the readings so far."""
        return self.problem.posterior(self)

    @_once
    def log_odds(self) -> Floats:
        """The same as `belief.log_odds`, at less cost."""
        return _read_only(self.problem.log_odds(self))

    @_once
    def room(self) -> Floats | None:
        """The units that each test can still take under `max_units`, or None without a cap."""
        if self.problem.caps is None:
            return None
        room = np.maximum(self.problem.caps - self.spent, 0)
        return _read_only(np.floor(room + 1e-9) if self.problem.whole_units else room)

    @_once
    def rng(self) -> np.random.Generator:
        """Random numbers for a policy's own use, fixed by the trial and the stage."""
        return self.rng_at(self.stage)

    def rng_at(self, stage: int) -> np.random.Generator:
        """A fresh copy of what `rng` was at the start of that stage."""
        return np.random.default_rng([*self._entropy, stage])


def left_after(spending: float, left: float, budget: float) -> float:
    """A remainder that is only rounding is nothing."""
    return left - spending if left - spending > 1e-12 * budget else 0.0


def _read_only(array: Floats) -> Floats:
    array.setflags(write=False)
    return array
