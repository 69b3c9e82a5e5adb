"""Running a sample of a store again, and finding where the new values differ from the stored."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pipeline.common.errors import InputError, WorkerKilledError
from pipeline.common.tasks import Task, evaluate, listed
from pipeline.numerics.checks import Flags, Floats
from pipeline.policies.interface import PolicyError, describe
from pipeline.simulation.batch import Results, run_batch
from pipeline.simulation.preparation import Preparation
from pipeline.store.schema import TOLERANCE
from pipeline.store.writer import Writer
from pipeline.study.check.sample import Cell
from pipeline.study.rounds import stored_values
from pipeline.study.setup import Arm, Place, Setup

_SEEDS_A_TASK = 25
_NEAR_ZERO = 1e-12  # A difference of two nearly equal numbers has few reliable digits.


@dataclass(frozen=True)
class Difference:
    """A stored value that did not come out again.

    Attributes:
        metric: the metric that is to blame, if the policy is not.
        seed: None for a value that the policy kept from its preparation.
        now: the new value, or the error that came instead.
    """

    place: Place
    arm: Arm
    seed: int | None
    variable: str
    stored: float
    now: float | str
    metric: str | None = None


class SiteCheck:
    """The sampled cells of one (p0, B), as a job for the cluster."""

    def __init__(self, setup: Setup, writer: Writer, cells: Sequence[Cell]) -> None:
        self._setup, self._writer, self._cells = setup, writer, cells
        self._place = cells[0].place
        self._unfinished: dict[Task, None] | None = None
        self._stored: dict[str, Floats] = {}
        self._lookup = stored_values(writer, self._place)
        self.differences: list[Difference] = []
        trials = sum(len(seeds) for cell in cells for seeds in cell.seeds.values())
        self.total = trials + sum(cell.prepares for cell in cells)
        self.preparations = 0
        self.trials = self.passed = 0  # Those that have come back, and those without an error.

    def __str__(self) -> str:
        return f"p0={self._place[0]:g}, B={self._place[1]:g}"

    def next_round(self) -> Iterator[Task] | None:
        if self._unfinished is None:
            self._unfinished = dict.fromkeys(self._tasks())
        if not self._unfinished:
            self._stored.clear()
        return iter(list(self._unfinished)) if self._unfinished else None

    def run_here(self) -> None:
        """With no cluster."""
        tasks = list(self.next_round() or ())
        values = evaluate(Task(listed, tuple(tasks)), side_by_side=True)
        for task, value in zip(tasks, values, strict=True):
            assert task.on_result is not None
            task.on_result(value)
        self._stored.clear()

    def _tasks(self) -> Iterator[Task]:
        reading_back = self._setup.preparation(self._place, self._lookup)
        groups: dict[Any, dict[Arm, list[Task]]] = defaultdict(dict)
        for cell in self._cells:
            arm = cell.arm
            anew = self._setup.preparation(self._place, partial(self._lookup_others, arm.stages))
            try:
                preparation = anew if cell.prepares else reading_back
                policies = preparation.policies(arm.label, arm.policy, arm.stages)
            except InputError as error:
                self._note_failed_preparation(arm, str(error))
                continue
            if cell.prepares:
                yield from self._kept_task(arm, anew)
            for metrics, seeds in cell.seeds.items():
                groups[arm.policy.shortcut or arm, metrics, tuple(seeds)][arm] = policies
        for (_, metrics, seeds), members in groups.items():
            for start in range(0, len(seeds), _SEEDS_A_TASK):
                some = seeds[start : start + _SEEDS_A_TASK]
                yield self._trials_task(members, some, metrics, reading_back.source)

    def _lookup_others(self, hidden: int, name: str, stages: int | None) -> Floats | None:
        """As if the store lacked what was kept for one T, and what belongs to no T."""
        return None if stages in (hidden, None) else self._lookup(name, stages)

    def _kept_task(self, arm: Arm, preparation: Preparation) -> Iterator[Task]:
        stored = {
            key: self._lookup(*key) for key in preparation.kept if key[1] in (arm.stages, None)
        }
        wanted = {key: old for key, old in stored.items() if old is not None}

        def compare(values: Sequence[ArrayLike]) -> None:
            self.preparations += 1
            for ((name, _), old), value in zip(wanted.items(), values, strict=True):
                new = np.full(old.shape, np.nan)  # The store pads a short value in the same way.
                new[tuple(map(slice, np.shape(value)))] = value
                self._note_first(arm, None, [name] * old.size, old.ravel(), new.ravel())

        if wanted:
            steps = tuple(preparation.kept[key].task for key in wanted)
            task = Task(listed, steps, ("check-kept", *self._place, arm.stages, arm.label))
            yield self._watched(task, arm, compare, partial(self._note_failed_preparation, arm))

    def _trials_task(
        self,
        members: dict[Arm, list[Task]],
        seeds: Sequence[int],
        metrics: Sequence[str],
        source: Any,
    ) -> Task:
        arms, policies = list(members), [task for tasks in members.values() for task in tasks]
        batch = self._setup.batch(self._place, arms, seeds)
        batch = replace(batch, metrics=[each for each in batch.metrics if each.name in metrics])

        def fail(message: str) -> None:
            places = np.ndindex(len(arms), len(seeds))
            nothing = np.full((len(arms), len(seeds), len(Results.names)), np.nan)
            errors = dict.fromkeys(places, message)
            self._compare_trials(arms, seeds, metrics, Results(nothing, errors))

        name = "check", *self._place, arms[0].stages, arms[0].label, seeds[0]
        task = Task(self._setup.reproducible(run_batch, arms), (batch, source, *policies), name)
        return self._watched(
            task, arms[0], partial(self._compare_trials, arms, seeds, metrics), fail
        )

    def _watched(
        self, task: Task, arm: Arm, compare: Callable[[Any], None], fail: Callable[[str], None]
    ) -> Task:
        """A policy's own failure is a result. After any other, the next round tries again."""

        def finish(report: Callable[[Any], None], outcome: Any) -> None:
            assert self._unfinished is not None
            del self._unfinished[task]
            task.on_result = task.on_error = None  # Their cycle would keep its inputs on workers.
            report(outcome)

        def on_error(error: BaseException) -> None:
            if isinstance(error, WorkerKilledError) and self._setup.runs_users_code(arm.label):
                finish(fail, "it kills every worker that runs it")
            elif isinstance(error, PolicyError):
                finish(fail, describe(error))

        task.on_result, task.on_error = partial(finish, compare), on_error
        return task

    def _compare_trials(
        self, arms: Sequence[Arm], seeds: Sequence[int], metrics: Sequence[str], results: Results
    ) -> None:
        self.trials += len(arms) * len(seeds)
        self.passed += len(arms) * len(seeds) - len(results.errors)
        names, own, axes = results.names, len(Results.names), self._writer.axes
        cells = [(axes["policy"].index(arm.label), axes["T"].index(arm.stages)) for arm in arms]
        at = (*np.transpose(cells)[:, :, None], np.array(seeds))
        stored = np.stack([self._read(name)[at] for name in names], axis=-1)
        differ = _differ(stored, results.values)  # A trial that failed is NaN, and so differs.
        for row, column in np.argwhere(differ.any(-1)).tolist():
            arm, seed = arms[row], seeds[column]
            old, new = stored[row, column], results.values[row, column]
            if (error := results.errors.get((row, column))) is not None:
                words = error.replace(",", " ")
                metric = next((m for m in metrics if f"the metric {m} " in words), None)
                was = old[names.index(name := metric or "loss")]
                self.differences.append(
                    Difference(self._place, arm, seed, name, was, error, metric)
                )
            elif not self._note_first(arm, seed, names[:own], old[:own], new[:own]):
                self.differences += [
                    Difference(self._place, arm, seed, names[i], old[i], new[i], names[i])
                    for i in np.flatnonzero(differ[row, column])
                ]

    def _note_first(
        self, arm: Arm, seed: int | None, names: Sequence[str], old: Floats, new: Floats
    ) -> bool:
        """Notes the first of a policy's values that differs, and says whether one does."""
        for i in np.flatnonzero(_differ(old, new))[:1]:
            self.differences.append(Difference(self._place, arm, seed, names[i], old[i], new[i]))
            return True
        return False

    def _note_failed_preparation(self, arm: Arm, error: str) -> None:
        self.differences.append(Difference(self._place, arm, None, "", np.nan, error))

    def _read(self, name: str) -> Floats:
        """By [policy, T, seed]. A variable that is newer than the store is all NaN."""
        if name not in self._stored:
            is_stored = name in self._writer.variables
            values = self._writer.read(name if is_stored else "loss", self._place)
            self._stored[name] = values if is_stored else np.full(values.shape, np.nan)
        return self._stored[name]


def site_checks(setup: Setup, writer: Writer, cells: Sequence[Cell]) -> list[SiteCheck]:
    by_place = defaultdict(list)
    for cell in cells:
        by_place[cell.place].append(cell)
    return [SiteCheck(setup, writer, own) for own in by_place.values()]


def _differ(stored: Floats, new: Floats) -> Flags:
    """NaN in the store is a value that its release did not record."""
    return np.asarray(~(np.isnan(stored) | np.isclose(new, stored, TOLERANCE, _NEAR_ZERO)))
