"""What a policy is, and what it may ask for before its trials."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, runtime_checkable

from numpy.typing import ArrayLike

from pipeline.common.tasks import Task
from pipeline.models.interface import Draw, Model
from pipeline.models.state import Problem, State
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.lists import longest_list
from pipeline.numerics.streams import Key
from pipeline.numerics.tournament import Ranking

# From a draw to an outcome for each of several policies. A policy offers one through a static
# `shortcut(members, problem, budget)`, which gets the (policy, stages) of all that share it.
# It may give None, and leave that draw to the policies themselves. One that `has_same_bits` as
# they do is not taken where they must play anyway, for a metric.
Shortcut = Callable[[Draw], Floats | None]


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


class Sequential(ABC):
    """A policy that looks after every unit. It has no stages, and is stored at T = 1."""

    @abstractmethod
    def ranking(self, problem: Problem) -> AbstractContextManager[Ranking]:
        """The index for one trial. A PolicyError in the context gives way to its cause."""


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


def bayes_decisions(state: State) -> Flags:
    """Those of least expected loss, or with an `fdr`, the longest list within that rate."""
    if state.problem.fdr is None:
        return state.log_odds > state.problem.cutoff
    return longest_list(state.log_odds, state.problem.fdr)


def seen_by(policy: Policy, problem: Model) -> Model:
    """Only a policy that declares itself `told_prior` is told what others must learn."""
    return problem if getattr(policy, "told_prior", False) else problem.blind()


def isolated(policy: Policy, key: Key) -> AbstractContextManager[Policy]:
    """The policy for one trial: itself, unless it has a way to start each trial afresh."""
    return policy.isolated(key) if hasattr(policy, "isolated") else nullcontext(policy)


def describe(error: BaseException) -> str:
    """A policy's failure in one line."""
    line = traceback.format_exception_only(error)[-1].strip()
    return line.removeprefix(f"{__name__}.")[:500]
