"""A user's policy behind the built-ins' interface: sent by value, and fresh for each trial."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from pipeline.common.errors import InputError
from pipeline.common.tasks import Task, same
from pipeline.common.usercode.copies import copies_of
from pipeline.common.usercode.randomness import seeded
from pipeline.common.usercode.shipping import Parcel, pack
from pipeline.models.state import Problem, State
from pipeline.numerics.streams import Key
from pipeline.numerics.tournament import Ranking
from pipeline.policies.index_rule import IndexRule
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
        return rule.ranking(problem)


@dataclass(frozen=True)
class Packed(BasePolicy):
    """What a policy remembers cannot depend on the batch, because each trial has a fresh copy."""

    parcel: Parcel

    @contextmanager
    def isolated(self, key: Key) -> Iterator[BasePolicy]:
        with seeded(key):
            copies = copies_of(self.parcel)
            copy = copies.take()
            yield Adapted(copy.value)
        copies.give_back(copy)

    def unpacked(self) -> Any:
        return self.parcel.open(shared=True)

    def allocate(self, state: State) -> ArrayLike:
        policy: Policy = self.parcel.open()
        return policy.allocate(state)


@dataclass(frozen=True)
class OwnPolicy(Preparable):
    """With `here`, an error in its preparation is raised as it is, with its traceback."""

    label: str
    original: Any
    parcel: Parcel
    here: bool = False

    def in_this_process(self) -> "OwnPolicy":
        return replace(self, here=True)

    def prepare(self, site: Site) -> Any:
        if not hasattr(self.original, "prepare"):
            return Packed(self.parcel)
        try:
            with seeded(()):
                prepared = deepcopy(self.original).prepare(_OwnSite(site, self.label))
            return _sent(prepared).then(_packed)
        except Exception as error:
            if self.here:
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
        return self._site.task(_guarded, *map(_sent, (function, *arguments)), name=name)

    def loss(self, policy: Policy | Task, trials: int | None = None, name: str = "loss") -> Task:
        loss = self._site.loss(_sent(policy).then(_packed), trials, name)
        return Task(_guarded, (loss.function, *loss.arguments), loss.name)

    def keep(self, name: str, value: Task, dims: tuple[str, ...] = ("T",)) -> Task:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"site.keep needs a name of letters, digits and '_', not {name!r}")
        return self._site.keep(f"{self._label}_{name}", _sent(value), dims)

    def previous(self) -> Task:
        # Named, or every task would carry and repeat the quick steps of all the stages before.
        packed = self._site.task(same, self._site.previous(), name="previous")
        return _Sent(Packed.unpacked, (packed,))


class _Sent(Task):
    """Has no code of the user's outside a parcel. Packing it again would nest parcels endlessly."""


def _sent(value: Any) -> Task:
    if type(value) in (bool, int, float, str):
        return _Sent(same, (value,))
    if not isinstance(value, Task):
        return _Sent(Parcel.open, (pack("what prepare passes on", value), True))
    if value.name or isinstance(value, _Sent):
        return value
    return _Sent(_guarded, tuple(map(_sent, (value.function, *value.arguments))))


def _packed(policy: Any) -> Packed:
    if isinstance(policy, type) or not callable(getattr(policy, "allocate", None)):
        raise PolicyError(f"prepare must give an object with allocate(state), not {policy!r:.60}")
    return Packed(pack("the prepared policy", policy))


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        with seeded(()):
            return function(*arguments)
    except PolicyError:
        raise
    except (Exception, SystemExit) as error:
        raise PolicyError(f"in its preparation, {describe(error)}") from error
