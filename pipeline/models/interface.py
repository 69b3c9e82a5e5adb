"""What a model is: how readings arise, and what they mean."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pipeline.models.state import Measured, State
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.singles import Singles
from pipeline.numerics.spread import whole_part
from pipeline.numerics.streams import Key


class Draw(Protocol):
    """One trial's hidden truth. Reading from it changes nothing, so policies can share it."""

    key: Key
    truth: Flags

    def read(self, state: State, units: Floats) -> Measured:
        """What the tests show in the coming stage, if they get these units."""

    def singles(self) -> Singles:
        """The same tests' readings one unit at a time, from the start."""


def array_bytes(*holders: object) -> int:
    """The size of the arrays among these objects' attributes, for a draw's `nbytes`."""
    held = (each for holder in holders for each in vars(holder).values())
    return sum(each.nbytes for each in held if isinstance(each, np.ndarray))


class Program(Protocol):
    """A solved dynamic program: the least loss, its grid error, and the policy that attains it."""

    @property
    def bound(self) -> float: ...

    @property
    def error(self) -> float: ...

    def allocate(self, state: State) -> Floats: ...


class Model(ABC):
    """`n` tests, what is believed of them, their costs and the limits on measuring them.

    `max_units`, the cap over all stages, is one number or has an entry a test.
    """

    n: int
    miss_cost: float
    whole_units: bool
    max_units: Floats | float | None
    fdr: float | None
    uses_spread = True  # Whether draws must report the spread of readings, and not just means.

    @property
    @abstractmethod
    def p(self) -> Floats | float:
        """The chance of being an alternative before any reading, for all tests or for each."""

    @abstractmethod
    def draw(self, key: Key) -> Draw:
        """A truth and its readings, fixed by the key."""

    @abstractmethod
    def log_odds(self, state: State) -> Floats:
        """Each test's log-odds of being an alternative, given the readings so far."""

    @abstractmethod
    def posterior(self, state: State) -> Any:
        """All that the readings so far say, in the model's own form."""

    @abstractmethod
    def program(self, budget: float, stages: int) -> Program:
        """The dynamic program for `budget` units in all."""

    @abstractmethod
    def bound_limit(self, budget: float) -> float:
        """The least loss with unboundedly many stages."""

    def obstacle(self, stages: int) -> str | None:
        """Why `program` cannot be solved for this many stages, with the remedy, if it cannot."""
        return None

    def blind(self) -> "Model":
        """The model without whatever an experimenter would have to learn from the readings."""
        return self

    def foreseen_loss(self, state: State, units: Floats) -> float | None:
        """The expected loss of deciding after these further units, if a formula gives it."""
        return None

    def budget_for(self, per_test: float) -> float:
        budget = per_test * self.n
        return whole_part(budget) if self.whole_units else budget

    @cached_property
    def caps(self) -> Floats | None:
        if self.max_units is None:
            return None
        caps = np.broadcast_to(self.max_units, self.n).astype(np.float64)
        return np.floor(caps) if self.whole_units else caps

    @property
    def cutoff(self) -> float:
        """The log-odds above which calling a test an alternative costs less."""
        return -math.log(self.miss_cost)
