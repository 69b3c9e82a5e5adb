"""From a study's spec to its arms and the worlds that they run in, reading files on the way."""

import pickle
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

from pipeline.common.errors import InputError
from pipeline.common.tasks import Task, evaluate, same
from pipeline.common.usercode.randomness import reproducibly
from pipeline.models.catalogue import Limits
from pipeline.policies.interface import Preparable
from pipeline.simulation.batch import Results, TrialBatch, run_batch
from pipeline.simulation.metrics import Metric
from pipeline.simulation.preparation import Folds, Lookup, Preparation
from pipeline.simulation.trace import Trace
from pipeline.study.replays import replayed
from pipeline.study.simulations import simulated
from pipeline.study.spec import Study

T = TypeVar("T")
Place = tuple[float, float]  # (p0, B)

_LARGE_FOLDS = 20_000  # Bytes beyond which the folds are sent only once.


@dataclass(frozen=True)
class Arm:
    """A policy at one stage count."""

    label: str
    stages: int
    policy: Preparable = field(compare=False)


@dataclass(frozen=True)
class Setup:
    """The folds for each p0, and the settings that results must share to share a store."""

    study: Study
    arms: tuple[Arm, ...]
    folds: dict[float, Folds]
    settings: dict[str, Any]

    @property
    def places(self) -> list[Place]:
        return [(p0, per_test) for p0 in self.folds for per_test in self.study.B]

    @property
    def metrics(self) -> list[str]:
        return [metric.name for metric in self.study.metrics]

    def runs_users_code(self, label: str) -> bool:
        """Whether this policy's trials do."""
        study = self.study
        is_own = any(policy.is_own for policy in study.policies if policy.label == label)
        return is_own or bool(study.metrics or study.shared_code)

    def reproducible(self, function: Callable[..., T], arms: Sequence[Arm]) -> Callable[..., T]:
        """A function that runs these arms' trials, in the form that a worker's threads need."""
        if not any(self.runs_users_code(arm.label) for arm in arms):
            return function
        return partial(reproducibly, arms[0].label, function)

    def batch(self, place: Place, arms: Sequence[Arm], seeds: Sequence[int]) -> TrialBatch:
        metrics = [Metric(metric.name, metric.code.serialized) for metric in self.study.metrics]
        return TrialBatch(place[1], [arm.stages for arm in arms], self.study.seed, seeds, metrics)

    def preparation(self, place: Place, lookup: Lookup) -> Preparation:
        p0, per_test = place
        given = self.folds[p0], self._sources[p0], per_test, self.study.seed
        return Preparation(*given, place, {policy.label for policy in self.study.policies}, lookup)

    def prepared(
        self, place: Place, lookup: Lookup = Preparation.lookup
    ) -> tuple[Preparation, dict[Arm, list[Task]]]:
        """The preparation at one place, and each arm's policy for each fold."""
        preparation = self.preparation(place, lookup)
        return preparation, {
            arm: preparation.policies(arm.label, arm.policy, arm.stages) for arm in self.arms
        }

    def trial_here(self, place: Place, arm: Arm, seed: int, trace: Trace | None = None) -> Results:
        """Prepared and run in this process, with no store. A policy's error is raised."""
        _, prepared = replace(self, arms=(arm,)).prepared(place)
        policies = map(evaluate, prepared[arm])
        batch = self.batch(place, [arm], [seed])
        return run_batch(batch, self.folds[place[0]], *policies, catch=False, trace=trace)

    @cached_property
    def kept(self) -> dict[tuple[str, int | None], tuple[str, tuple[str, ...]]]:
        """The owner and the dimensions of all that preparation stores, by name and T."""
        return {
            key: (kept.owner, kept.dims)
            for place in self.places
            for key, kept in self.prepared(place)[0].kept.items()
        }

    @cached_property
    def _sources(self) -> dict[float, Task | Folds]:
        # A task, not scattered data, so that the scheduler can restore it after a worker dies.
        return {
            p0: Task(same, (folds,), ("folds", p0), large=True)
            if len(pickle.dumps(folds)) > _LARGE_FOLDS
            else folds
            for p0, folds in self.folds.items()
        }


def set_up(study: Study) -> Setup:
    """Raises InputError, before any work, if a file is wrong or a policy cannot run here."""
    folds, settings = worlds_of(study)
    policies = {
        spec.label: pkgutil.resolve_name(spec.target)(**spec.arguments) for spec in study.policies
    }
    arms = tuple(
        Arm(spec.label, stages, policies[spec.label])
        for spec in study.policies
        for stages in spec.stages
    )
    setup = Setup(study, arms, folds, settings)
    for name, _ in setup.kept:  # Describing the preparation also brings a policy's refusal out.
        if name in setup.metrics:
            raise InputError(f"a policy keeps a value called {name}; rename that metric")
    return setup


def worlds_of(study: Study) -> tuple[dict[float, Folds], dict[str, Any]]:
    """The `folds` and `settings` of its setup."""
    settings = {f"model.{name}": value for name, value in asdict(study.model).items()}  # type: ignore[call-overload]
    settings |= {"seed": study.seed, "whole_units": study.whole_units, "max_units": study.max_units}
    settings |= {"fdr": study.fdr} if study.fdr else {}
    for key, code in study.shared_code.items():
        settings |= {f"{key}.{name}": value for name, value in code.settings.items()}
    limits = Limits(study.whole_units, study.max_units, study.fdr)
    folds, from_files = replayed(study, limits) if study.replay else simulated(study, limits)
    return folds, settings | {"data": None, "data.folds": None} | from_files
