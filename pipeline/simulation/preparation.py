"""Policies' preparation at one (p0, B): the tasks that they describe, and what they store."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.common.tasks import Task, as_task, evaluate
from pipeline.models.interface import Model
from pipeline.numerics.checks import Floats
from pipeline.policies.interface import BasePolicy, Policy, PolicyError, Preparable
from pipeline.simulation.worlds import Fold, World

Folds = tuple[Fold, ...]
# From a variable's name and T (None if it has no such axis) to its values, NaN where absent.
Lookup = Callable[[str, int | None], Floats | None]


@dataclass
class Kept:
    """A variable for the store: `merge` of the folds' `values`, over p0, B and `dims`."""

    owner: str
    dims: tuple[str, ...]
    merge: Callable[..., Any]
    stored: bool
    values: dict[int, Task] = field(default_factory=dict)

    @property
    def task(self) -> Task:
        return Task(self.merge, tuple(self.values[fold] for fold in sorted(self.values)))


@dataclass(eq=False)
class Preparation:
    """Prepares each policy once for each T and fold, so that all its trials share the tasks.

    `source` supplies the folds to tasks. `kept` gathers variables by their name and T.
    """

    folds: Folds
    source: Task | Folds
    per_test: float
    root_seed: int
    place: tuple[Any, ...] = ()
    rivals: Collection[str] = ()
    lookup: Lookup = lambda name, stages: None
    kept: dict[tuple[str, int | None], Kept] = field(default_factory=dict)
    _prepared: dict[tuple[str, int, int], Task] = field(default_factory=dict)

    def policies(self, label: str, policy: Preparable, stages: int) -> list[Task]:
        """For each fold, a task whose value is the policy to run."""
        return [self.policy(label, policy, stages, fold) for fold in range(len(self.folds))]

    def policy(self, label: str, policy: Preparable, stages: int, fold: int) -> Task:
        key = label, stages, fold
        if key not in self._prepared:
            self._prepared[key] = as_task(policy.prepare(_Site(self, label, policy, stages, fold)))
        return self._prepared[key]


def prepare_here(
    policy: Preparable, world: World, per_test: float, stages: int, root_seed: int
) -> BasePolicy:
    """Prepare a built-in policy on this process's threads, with no store."""
    folds = (Fold(world, world),)
    task = Preparation(folds, folds, per_test, root_seed).policy("", policy, stages, 0)
    prepared: BasePolicy = evaluate(task, side_by_side=True)
    return prepared


class _Site:
    """See `policies.interface.BuiltInSite`."""

    def __init__(
        self, whole: Preparation, label: str, policy: Preparable, stages: int, fold: int
    ) -> None:
        self._whole, self._label, self._policy, self._fold = whole, label, policy, fold
        world = whole.folds[fold].scored
        self.problem, self.follows_model = world.problem, world.follows_model
        self.per_test, self.stages, self.rivals = whole.per_test, stages, whole.rivals
        self.budget = self.problem.budget_for(self.per_test)

    def task(self, function: Callable[..., Any], *arguments: Any, name: str = "step") -> Task:
        return Task(function, arguments, (name, *self._whole.place, self.stages, self._fold))

    def loss(
        self,
        policy: Policy | Task,
        trials: int | None = None,
        name: str = "loss",
        known: Task | None = None,
    ) -> Task:
        setting = policy, self.per_test, self.stages, self._whole.root_seed, trials
        return self.task(_mean_loss, self._whole.source, self._fold, known, *setting, name=name)

    def model(self) -> Task:
        return Task(_problem, (self._whole.source, self._fold))

    def at(self, stages: int) -> "_Site":
        return _Site(self._whole, self._label, self._policy, stages, self._fold)

    def previous(self) -> Task:
        if self.stages == 1:
            raise InputError("site.previous() needs site.stages above 1")
        return self._whole.policy(self._label, self._policy, self.stages - 1, self._fold)

    def note(
        self, name: str, value: Task, merge: Callable[..., Any], dims: tuple[str, ...] = ("T",)
    ) -> None:
        self._register(name, value, merge, dims)

    def keep(self, name: str, value: Task, dims: tuple[str, ...] = ("T",)) -> Task:
        if dims not in (("T",), ("T", "stage")):
            raise InputError(f'site.keep takes dims=("T",) or ("T", "stage"), not {dims!r}')
        value = as_task(value).then(_as_stored, name, (self.stages,) if "stage" in dims else ())
        stored = self._register(name, value, _mean, dims)
        if len(self._whole.folds) > 1:
            by_fold = self._register(f"fold_{name}", value, _stacked, ("T", "fold", *dims[1:]))
            stored = None if by_fold is None else by_fold[self._fold]
        if stored is None:
            return value
        return as_task(tuple(stored[: self.stages].tolist()) if "stage" in dims else float(stored))

    def _register(
        self, name: str, value: Task, merge: Callable[..., Any], dims: tuple[str, ...]
    ) -> Floats | None:
        """Returns what the store already has."""
        key = name, self.stages if "T" in dims else None
        stored = self._whole.lookup(*key)
        if stored is not None and np.isnan(stored).all():
            stored = None
        kept = self._whole.kept.setdefault(key, Kept(self._label, dims, merge, stored is not None))
        kept.values[self._fold] = value
        return stored


def _mean_loss(folds: Folds, fold: int, known: float | None, *setting: Any) -> float:
    return folds[fold].tuning.mean_loss(*setting) if known is None else known


def _problem(folds: Folds, fold: int) -> Model:
    return folds[fold].scored.problem


def _as_stored(value: Any, name: str, shape: tuple[int, ...]) -> float | tuple[float, ...]:
    """A fresh value takes the form of one that is read back, so that resuming changes nothing."""
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf" or numbers.shape != shape or np.isnan(numbers).any():
        wanted = f"{shape[0]} numbers" if shape else "a number"
        raise PolicyError(f"the kept value {name} must be {wanted}, not {value!r:.60}")
    return tuple(numbers.astype(float).tolist()) if shape else float(numbers)


def _stacked(*values: Any) -> Floats:
    return np.array(values)


def _mean(*values: Any) -> Floats:
    return np.asarray(np.array(values).mean(axis=0))
