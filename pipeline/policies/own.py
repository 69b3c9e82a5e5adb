"""A user's policy behind the built-ins' interface: sent by value, and fresh for each trial."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from numpy.typing import ArrayLike

from pipeline.common.errors import InputError
from pipeline.common.tasks import Task, same
from pipeline.common.usercode.randomness import copied, reproducibly, seeded
from pipeline.common.usercode.registration import fresh_copy
from pipeline.common.usercode.shipping import Serialized, serialize
from pipeline.models.state import Problem, State
from pipeline.numerics.streams import Key
from pipeline.numerics.tournament import Ranking
from pipeline.policies.index_rule import IndexRule, native_index
from pipeline.policies.interface import (
    BasePolicy,
    Policy,
    PolicyError,
    Preparable,
    Site,
    bayes_decisions,
    describe,
)


@dataclass(frozen=True)
class Adapted(BasePolicy):
    """A user's object as a `BasePolicy`. Its attributes beyond the documented ones are its own."""

    policy: Any
    code: Serialized | None = None  # What it is a copy of.

    def allocate(self, state: State) -> Any:
        return self.policy.allocate(state)

    def decide(self, state: State) -> Any:
        return self.policy.decide(state) if self.has_own_decisions else bayes_decisions(state)

    @property
    def has_own_decisions(self) -> bool:
        return hasattr(self.policy, "decide")

    @property
    def is_sequential(self) -> bool:
        return isinstance(self.policy, IndexRule)

    def ranking(self, problem: Problem) -> AbstractContextManager[Ranking]:
        rule: IndexRule = self.policy
        return rule.ranking(problem, self.code and _native_index(self.code))


@dataclass(frozen=True)
class SerializedPolicy(BasePolicy):
    """What a policy remembers cannot depend on the batch, because each trial has a fresh copy."""

    code: Serialized

    @contextmanager
    def isolated(self, key: Key) -> Iterator[BasePolicy]:
        with fresh_copy(self.code, key) as policy:
            yield Adapted(policy, self.code)

    def loaded(self) -> Any:
        return self.code.load(shared=True)

    def allocate(self, state: State) -> ArrayLike:
        policy: Policy = self.code.load()
        return policy.allocate(state)


@dataclass(frozen=True)
class OwnPolicy(Preparable):
    """With `keeps_traceback`, an error in its preparation is raised as it is."""

    label: str
    code: Serialized
    keeps_traceback: bool = False

    def in_this_process(self) -> "OwnPolicy":
        return replace(self, keeps_traceback=True)

    @cached_property
    def _copy(self) -> Any:
        """Loading a shared class rewrites it, so `prepare` must not pass on the user's own."""
        return self.code.load()

    def prepare(self, site: Site) -> Any:
        if not hasattr(self._copy, "prepare"):
            return _for_trials(self._copy, self.code)
        try:
            with seeded(()):
                prepared = copied(self._copy).prepare(_OwnSite(site, self.label))
            return _sendable(prepared).then(_for_trials)
        except Exception as error:
            if self.keeps_traceback:
                raise
            raise InputError(f"policy {self.label} cannot be prepared: {describe(error)}") from None


class _OwnSite:
    """See `Site`. Sends the user's functions by value, and reports their errors as the policy's."""

    def __init__(self, site: Site, label: str) -> None:
        self._site, self._label = site, label
        self.problem, self.follows_model = site.problem.blind(), site.follows_model
        self.budget, self.per_test, self.stages = site.budget, site.per_test, site.stages
        self.rivals = site.rivals

    def task(self, function: Callable[..., Any], *arguments: Any, name: str = "step") -> Task:
        return self._site.task(_users_step, *map(_sendable, (function, *arguments)), name=name)

    def loss(self, policy: Policy | Task, trials: int | None = None, name: str = "loss") -> Task:
        loss = self._site.loss(_sendable(policy).then(_for_trials), trials, name)
        return Task(_step, ((self._label, name), loss.function, *loss.arguments), loss.name)

    def keep(self, name: str, value: Task, dims: tuple[str, ...] = ("T",)) -> Task:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"site.keep needs a name of letters, digits and '_', not {name!r}")
        return self._site.keep(f"{self._label}_{name}", _sendable(value), dims)

    def previous(self) -> Task:
        # Named, or every task would carry and repeat the quick steps of all the stages before.
        prepared = self._site.task(same, self._site.previous(), name="previous")
        return _Sendable(SerializedPolicy.loaded, (prepared,))


class _Sendable(Task):
    """A task in which all of the user's code is already serialized."""


def _sendable(value: Any) -> Task:
    if type(value) in (bool, int, float, str):
        return _Sendable(same, (value,))
    if not isinstance(value, Task):
        return _Sendable(Serialized.load, (serialize("what prepare passes on", value), True))
    if value.name or isinstance(value, _Sendable):
        return value
    return _Sendable(_users_step, tuple(map(_sendable, (value.function, *value.arguments))))


def _for_trials(policy: Any, code: Serialized | None = None) -> SerializedPolicy:
    if isinstance(policy, type) or not callable(getattr(policy, "allocate", None)):
        raise PolicyError(f"prepare must give an object with allocate(state), not {policy!r:.60}")
    code = code or serialize("the prepared policy", policy)
    is_compiled = code.uses_numba or isinstance(policy, IndexRule)
    return SerializedPolicy(replace(code, uses_numba=is_compiled))


def _users_step(function: Callable[..., Any], *arguments: Any) -> Any:
    """It may be called twice, so it gets copies of its arguments."""

    def call() -> Any:
        with seeded(()):
            return function(*copied(arguments))

    return _step(getattr(function, "__qualname__", None), call)


def _step(kind: Hashable, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return reproducibly(kind, function, *arguments)
    except PolicyError:
        raise
    except (Exception, SystemExit) as error:
        raise PolicyError(f"in its preparation, {describe(error)}") from error


@lru_cache(maxsize=256)
def _native_index(code: Serialized) -> Any:
    """Compiled once, though each trial has its own copy of the rule."""
    return native_index(code.load())
