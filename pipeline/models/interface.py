"""What a model is: how readings arise, and what they mean."""

from abc import abstractmethod
from typing import Protocol

import numpy as np

from pipeline.models.state import Measured, Problem, State
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.streams import Key
from pipeline.numerics.unit_sampler import UnitSampler


class Draw(Protocol):
    """One trial's hidden truth. Reading from it changes nothing, so policies can share it."""

    key: Key
    truth: Flags

    @property
    def nbytes(self) -> int:
        """The memory that it holds now, which decides how many draws a process keeps."""

    def read(self, state: State, units: Floats) -> Measured:
        """What the tests show in the coming stage, if they get these units."""

    def unit_sampler(self) -> UnitSampler:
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


class Model(Problem):
    """A problem whose trials can be simulated, and whose least loss can be computed."""

    has_exact_posterior = True  # Whether `log_odds` are the true odds of the model's own draws.

    @abstractmethod
    def draw(self, key: Key) -> Draw:
        """A truth and its readings, fixed by the key."""

    @abstractmethod
    def draw_given(self, key: Key, truth: Flags, means: Floats) -> Draw:
        """Readings of tests with these true means. Raises InputError if they cannot have them."""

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


class Screen(Protocol):
    """Whether a stage's reading lies beyond a quantile of the nulls', on the alternatives' side."""

    def passes(self, state: State, stage: int) -> Flags:
        """For a past stage. A test that had no units in it passes."""

    def survivors_log_odds(self, state: State, alive: Flags) -> Floats:
        """Of the `alive` tests, from their last reading and the fact that the others passed."""


class TwoGroupModel(Model):
    """Each test is from a null or an alternative group. The paper's policies need no more."""

    @property
    @abstractmethod
    def homogeneous(self) -> bool:
        """Whether all the tests have one prior."""

    @abstractmethod
    def single_stage_plan(self, state: State) -> Floats:
        """The best use of all that is left, if the coming stage were the last: (10)."""

    @abstractmethod
    def screen(self, quantile: float) -> Screen:
        """The test by which the paper's baselines drop this share of the nulls in each stage."""
