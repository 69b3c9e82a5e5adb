"""One (p0, B) of a study: what the store lacks there, and the tasks that would supply it.

Sites share nothing, so none waits for another. A site works in rounds, and plans each one from
the store alone. Resuming, adding seeds for precision and redoing lost tasks are all just that.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import WorkerKilledError
from pipeline.inference.checks import Floats
from pipeline.policies.interface import PolicyError, describe
from pipeline.results.marks import seeds_wanted
from pipeline.results.schema import DONE
from pipeline.results.writer import Writer
from pipeline.simulation.batch import Results, run_batch
from pipeline.study.setup import Arm, Place, Setup
from pipeline.study.spec import Trial
from pipeline.tasks import Task

_TESTS_A_TASK = 2_000_000  # About 0.3 s of trials.
_CRASHES_FORGIVEN = 1

Seeds = NDArray[np.int64]


@dataclass
class Tally:
    """What a run has done so far."""

    trials: int = 0
    failures: dict[Trial, str] = field(default_factory=dict)  # The first in each failed cell.
    failed_trials: int = 0


class Rounds:
    def __init__(self, setup: Setup, place: Place, writer: Writer, tally: Tally) -> None:
        self.setup, self.place, self.writer, self.tally = setup, place, writer, tally
        self.study, self.arms, self.folds = setup.study, setup.arms, setup.folds[place[0]]
        self.imprecise: dict[Arm, float] = {}
        self._failed: dict[Arm, set[int]] = defaultdict(set)
        self._crashes: dict[tuple[Arm, int], int] = defaultdict(int)
        self._unkeepable: set[tuple[str, int | None]] = set()

    def __str__(self) -> str:
        return f"p0={self.place[0]:g}, B={self.place[1]:g}"

    def most_missing(self) -> int:
        """The trials left to run if no cell stops early for precision."""
        return sum(map(len, self._missing(None).values()))

    def _missing(self, precision: float | None) -> dict[Arm, Seeds]:
        """The seeds that each arm needs in the coming round."""
        axes, status = self.writer.axes, self.writer.read("status", self.place)
        metric = "loss" if self.study.replay else "risk"
        values = self.writer.read(metric, self.place) if precision else None
        missing = {}
        for arm in self.arms:
            cell = axes["policy"].index(arm.label), axes["T"].index(arm.stages)
            done = status[cell] == DONE
            wanted = self.study.seeds if values is None else self._wanted(arm, done, values[cell])
            seeds = np.flatnonzero(~done[:wanted])
            if arm in self._failed:
                seeds = np.setdiff1d(seeds, list(self._failed[arm]))
            if seeds.size:
                missing[arm] = seeds
        return missing

    def _wanted(self, arm: Arm, done: NDArray[np.bool_], values: NDArray[np.float64]) -> int:
        seeds, precision = self.study.seeds, self.study.precision
        assert precision is not None
        count = seeds_wanted(done, values, seeds, precision)
        if count == seeds and done[:count].all():
            mean = values[:count].mean()
            error = values[:count].std(ddof=1) / count**0.5 if count > 1 else np.inf
            if not error <= precision * mean:
                self.imprecise[arm] = error / mean if mean else np.inf
        return count

    def next_round(self) -> Iterator[Task] | None:
        """The coming round's tasks, or None if the site is complete."""
        missing = self._missing(self.study.precision)
        preparation, policies = self.setup.prepared(self.place, self._stored)
        lacking = {
            key: kept.task
            for key, kept in preparation.kept.items()
            if not kept.stored and key not in self._unkeepable
        }
        if not missing and not lacking:
            return None
        return self._tasks(missing, lacking, preparation.source, policies)

    def _stored(self, name: str, stages: int | None) -> Floats | None:
        values = self.writer.read(name, self.place)
        return values if stages is None else np.asarray(values[self.writer.axes["T"].index(stages)])

    def _tasks(
        self,
        missing: dict[Arm, Seeds],
        lacking: dict[tuple[str, int | None], Task],
        source: Any,
        policies: dict[Arm, list[Task]],
    ) -> Iterator[Task]:
        for (name, stages), task in lacking.items():
            task.name = ("keep", *self.place, stages or 0, name)
            task.on_result = partial(self._keep, name, stages)
            task.on_error = partial(self._not_kept, name, stages)
            yield task
        groups: dict[Any, list[Arm]] = defaultdict(list)
        for arm, seeds in missing.items():
            # Arms with a shortcut in common go together, to share their draws and their passes.
            shortcut = getattr(arm.policy, "shortcut", None)
            groups[(shortcut, seeds.tobytes()) if shortcut else arm].append(arm)
        for group in groups.values():
            size, seeds = self.study.batch or self._batch_size(group), missing[group[0]]
            width = len(group) if self.study.batch is None else min(size, len(group))
            pieces = -(-len(seeds) // max(size // width, 1))
            for start in range(0, len(group), width):
                arms = group[start : start + width]
                ready = [policy for arm in arms for policy in policies[arm]]
                for piece in map(np.ndarray.tolist, np.array_split(seeds, pieces)):
                    batch = self.setup.batch(self.place, arms, piece)
                    yield Task(
                        run_batch,
                        (batch, source, *ready),
                        ("trials", *self.place, arms[0].stages, arms[0].label, piece[0]),
                        on_result=partial(self._record, arms, piece),
                        on_error=partial(self._fail, arms, piece),
                    )

    def _batch_size(self, group: Sequence[Arm]) -> int:
        quick = len(group) > 1 and self.folds[0].scored.follows_model
        tests = sum(fold.scored.problem.n + 500 for fold in self.folds)  # 500 for the overhead.
        return max(int(_TESTS_A_TASK * (20 if quick else 1) / tests), 1)

    def _keep(self, name: str, stages: int | None, value: Any) -> None:
        self.writer.add(self.place, stages, **{name: value})

    def _not_kept(self, name: str, stages: int | None, error: BaseException) -> None:
        if isinstance(error, PolicyError):  # The trials that wait for it report the error.
            self._unkeepable.add((name, stages))

    def _record(self, arms: Sequence[Arm], seeds: Sequence[int], results: Results) -> None:
        cells, tally = [(arm.label, arm.stages) for arm in arms], self.tally
        values = dict(zip(results.names, np.moveaxis(results.values, -1, 0), strict=True))
        self.writer.add_trials(self.place, cells, seeds, values)
        tally.trials += len(arms) * len(seeds)
        for (row, column), message in sorted(results.errors.items()):
            arm = arms[row]
            if arm not in self._failed:
                tally.failures[Trial(arm.label, *self.place, arm.stages, seeds[column])] = message
            self._failed[arm].add(seeds[column])
            tally.failed_trials += 1

    def _fail(self, arms: Sequence[Arm], seeds: Sequence[int], error: BaseException) -> None:
        """A policy that raises or keeps killing workers has failed. All else is tried again."""
        message = describe(error)
        if isinstance(error, WorkerKilledError):
            message = "its batch killed every worker that ran it"
            self._crashes[arms[0], seeds[0]] += 1
        if isinstance(error, PolicyError) or self._crashes[arms[0], seeds[0]] > _CRASHES_FORGIVEN:
            nothing = np.full((len(arms), len(seeds), len(Results.names)), np.nan)
            errors = {(row, i): message for row in range(len(arms)) for i in range(len(seeds))}
            self._record(arms, seeds, Results(nothing, errors))
