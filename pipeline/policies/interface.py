"""The whole contract between a policy and what runs it.

`Policy` and `Site` are what users see. A study holds each policy as a `Preparable`, whose
`prepare` gives the `BasePolicy` that runs the trials. `own.py` adapts users' objects to those two.
"""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

from numpy.typing import ArrayLike

from pipeline.common.tasks import Task
from pipeline.models.interface import Draw, Model
from pipeline.models.state import Problem, State
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.streams import Key
from pipeline.numerics.tournament import Ranking


class PolicyError(ValueError):
    """A policy failed, or returned something that cannot be carried out."""


@runtime_checkable
class Policy(Protocol):
    """A rule for what to measure next.

    A policy may also have `decide(state)`, which returns True for each test to call an
    alternative. Without it, each test gets the decision of least expected loss.

    With `prepare(site)`, it is first tuned at each `Site`. That returns the policy to run there,
    or a task whose value it is.
    """

    def allocate(self, state: State) -> ArrayLike:
        """Units for each test in the coming stage, at most `state.budget_left` in all."""


class Site(Protocol):
    """The (p0, B, T) that a policy is being prepared for.

    Its methods describe tasks and compute nothing. A task may stand wherever its value is wanted.

    Attributes:
        problem: the model, as policies are told it.
        budget, per_test, stages: total units, B and T.
        follows_model: whether readings arise as `problem` says, as in a replay they need not.
        rivals: the labels of all the study's policies.
    """

    problem: Model
    budget: float
    per_test: float
    stages: int
    follows_model: bool
    rivals: Collection[str]

    def task(self, function: Callable[..., Any], *arguments: Any, name: str = "step") -> Task:
        """`function(*arguments)`, on a worker."""

    def loss(self, policy: Policy | Task, trials: int | None = None, name: str = "loss") -> Task:
        """A policy's mean loss here, on draws that all candidates share and nothing scores."""

    def keep(self, name: str, value: Task, dims: tuple[str, ...] = ("T",)) -> Task:
        """Store a number, or with dims=("T", "stage") one a stage, to be read back on resume."""

    def previous(self) -> Task:
        """The same policy, as prepared for one stage fewer."""


class BuiltInSite(Site, Protocol):
    """What the built-in policies may use besides."""

    def model(self) -> Task:
        """`problem`, without sending it with every task."""

    def at(self, stages: int) -> "BuiltInSite": ...

    def loss(
        self,
        policy: Policy | Task,
        trials: int | None = None,
        name: str = "loss",
        known: Task | None = None,
    ) -> Task:
        """Nothing is simulated if the value of `known` is the loss, and not None."""

    def note(
        self, name: str, value: Task, merge: Callable[..., Any], dims: tuple[str, ...] = ("T",)
    ) -> None:
        """Store `merge` of the folds' values, for readers alone."""


class Shortcut(Protocol):
    """A faster way to run the trials of several policies on one draw.

    Attributes:
        has_same_bits: whether its results are exactly those of the policies themselves. If not,
            it is also used where a metric needs their states, so that a metric changes no result.
    """

    has_same_bits: bool

    def __call__(self, draw: Draw) -> Floats | None:
        """A row of `TrialScores` for each policy, or None to leave this draw to the policies."""


# From each policy with its number of stages, the model and the budget. None if it does not apply.
ShortcutFactory = Callable[[Sequence[tuple[Any, int]], Model, float], Shortcut | None]


class Preparable(ABC):
    """A policy as a study holds it, before it is tuned for a p0, B and T."""

    @abstractmethod
    def prepare(self, site: BuiltInSite) -> "BasePolicy | Task":
        """The policy to run at this site, or a task whose value it is."""

    @property
    def shortcut(self) -> ShortcutFactory | None:
        """Policies with the same one run together through it, where readings follow the model."""
        return None

    def in_this_process(self) -> Self:
        """The policy for a `rerun`, whose errors keep their tracebacks."""
        return self


class BasePolicy(Preparable):
    """A policy that is ready for its trials. Only `allocate` has no default.

    Attributes:
        told_prior: whether it sees the whole model, with what others must learn from readings.
    """

    told_prior: ClassVar[bool] = False

    @abstractmethod
    def allocate(self, state: State) -> ArrayLike:
        """Units for each test in the coming stage, at most `state.budget_left` in all."""

    def decide(self, state: State) -> ArrayLike:
        """True for each test to call an alternative."""
        return bayes_decisions(state)

    @property
    def has_own_decisions(self) -> bool:
        """If not, tuning may compute the last stage's loss instead of simulating it."""
        return type(self).decide is not BasePolicy.decide

    @property
    def is_sequential(self) -> bool:
        """Whether it looks after every unit, and so is asked for `ranking` and not `allocate`."""
        return False

    def ranking(self, problem: Problem) -> AbstractContextManager[Ranking]:
        """A sequential policy's index, for one trial.

        If the index fails, leaving the context raises the original error.
        """
        raise NotImplementedError

    def prepare(self, site: BuiltInSite) -> "BasePolicy | Task":
        return self

    def isolated(self, key: Key) -> AbstractContextManager["BasePolicy"]:
        """The policy for the trial with this key. One that remembers things gives a fresh copy."""
        return nullcontext(self)

    def foresight(self, problem: Model, draw: Draw, budget: float, stages: int) -> float | None:
        """A faster way to `simulation.trial.foreseen_risk`, or None where there is none."""
        return None

    def sees(self, problem: Model) -> Model:
        """As much of the model as this policy is told."""
        return problem if self.told_prior else problem.blind()


def bayes_decisions(state: State) -> Flags:
    """Those of least expected loss, or with an `fdr`, the longest list within that rate."""
    return state.problem.decisions(state.log_odds)


def describe(error: BaseException) -> str:
    """A policy's failure in one line."""
    line = traceback.format_exception_only(error)[-1].strip()
    return line.removeprefix(f"{__name__}.")[:500]
