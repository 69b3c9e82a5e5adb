"""One (p0, B) of a study: what the store lacks there, and the tasks that would supply it.

Sites share nothing, so none waits for another. A site works in rounds, and plans each one from
the store alone. Resuming, adding seeds for precision and redoing lost tasks are all just that.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.common.errors import WorkerKilledError
from pipeline.common.tasks import Task, listed
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.policies.interface import PolicyError, describe
from pipeline.runtime.batching import BatchSizer
from pipeline.simulation.batch import Results
from pipeline.simulation.preparation import Kept, Lookup
from pipeline.store.marks import seeds_wanted
from pipeline.store.schema import DONE
from pipeline.store.writer import Writer
from pipeline.study.setup import Arm, Place, Setup
from pipeline.study.spec import Trial
from pipeline.study.time_limit import Completed, run_within

_SECONDS_A_TEST = 1.5e-7  # A guess at a trial's cost, for the tasks that go before any is measured.
_CRASHES_FORGIVEN = 1

Seeds = NDArray[np.int64]
Key = tuple[str, int | None]  # Of a kept variable: its name and T.


@dataclass
class Tally:
    """What a run has done so far."""

    trials: int = 0
    failures: dict[Trial, str] = field(default_factory=dict)  # The first in each failed cell.
    failed_trials: int = 0
    sizer: BatchSizer = field(default_factory=BatchSizer)


def stored_values(writer: Writer, place: Place) -> Lookup:
    """What preparation has kept at this place."""
    read = cache(partial(writer.read, site=place))

    def lookup(name: str, stages: int | None) -> Floats | None:
        counts = writer.axes["T"]
        if name not in writer.variables or stages not in (None, *counts):
            return None
        values = read(name) if stages is None else np.asarray(read(name)[counts.index(stages)])
        return None if np.isnan(values).all() else values

    return lookup


class Rounds:
    def __init__(self, setup: Setup, place: Place, writer: Writer, tally: Tally) -> None:
        self.setup, self.place, self.writer, self.tally = setup, place, writer, tally
        self.study, self.arms, self.folds = setup.study, setup.arms, setup.folds[place[0]]
        self.imprecise: dict[Arm, float] = {}
        self._failed: dict[Arm, set[int]] = defaultdict(set)
        self._crashes: Counter[tuple[Arm, int]] = Counter()
        self._unkeepable: set[Key] = set()

    def __str__(self) -> str:
        return f"p0={self.place[0]:g}, B={self.place[1]:g}"

    def most_missing(self) -> int:
        """The trials left to run if no cell stops early for precision."""
        return sum(map(len, self._missing(None).values()))

    def spent_shares(self, label: str) -> dict[Arm, float]:
        """What this policy's finished trials spent on average, of what budget and caps allow."""
        allowed = 0.0
        for problem in (fold.scored.problem for fold in self.folds):
            budget = problem.budget_for(self.place[1])
            room = State.start(problem, budget, 1).room
            allowed += budget if room is None else min(budget, float(room.sum()))
        status, spent = (self.writer.read(name, self.place) for name in ("status", "spent"))
        cells = {arm: self._cell(arm) for arm in self.arms if arm.label == label}
        done = {arm: spent[cell][status[cell] == DONE] for arm, cell in cells.items()}
        return {arm: each.mean() / allowed for arm, each in done.items() if each.size and allowed}

    def _cell(self, arm: Arm) -> tuple[int, int]:
        axes = self.writer.axes
        return axes["policy"].index(arm.label), axes["T"].index(arm.stages)

    def _missing(self, precision: float | None) -> dict[Arm, Seeds]:
        """The seeds that each arm needs in the coming round."""
        finished = self.writer.finished(self.place, self.setup.metrics)
        metric = "risk" if self.study.has_risk else "loss"
        values = self.writer.read(metric, self.place) if precision else None
        missing = {}
        for arm in self.arms:
            cell = self._cell(arm)
            done = finished[cell]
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
        del self.tally.sizer.under_way[self.place]  # Tasks that were taken back never reported.
        missing = self._missing(self.study.precision)
        preparation, policies = self.setup.prepared(
            self.place, stored_values(self.writer, self.place)
        )
        lacking = {
            key: kept
            for key, kept in preparation.kept.items()
            if not kept.stored and key not in self._unkeepable
        }
        if not missing and not lacking:
            return None
        return self._tasks(missing, lacking, preparation.source, policies)

    def _tasks(
        self,
        missing: dict[Arm, Seeds],
        lacking: dict[Key, Kept],
        source: Any,
        policies: dict[Arm, list[Task]],
    ) -> Iterator[Task]:
        yield from self._keeping(lacking)
        groups: dict[Any, list[Arm]] = defaultdict(list)
        for arm, seeds in missing.items():
            # Arms with a shortcut in common go together, to share their draws and their passes.
            shortcut = arm.policy.shortcut
            groups[(shortcut, seeds.tobytes()) if shortcut else arm].append(arm)
        for group in groups.values():
            width = min(self.study.batch or len(group), len(group))
            for start in range(0, len(group), width):
                arms = group[start : start + width]
                ready = [policy for arm in arms for policy in policies[arm]]
                yield from self._trials(arms, missing[group[0]], (source, *ready))

    def _keeping(self, lacking: dict[Key, Kept]) -> Iterator[Task]:
        """One task fetches all that a policy keeps from the same steps."""
        together: dict[Any, dict[Key, Task]] = defaultdict(dict)
        for key, kept in lacking.items():
            task = kept.task
            together[kept.owner, frozenset(task.detached()[1])][key] = task
        for tasks in together.values():
            name, stages = next(iter(tasks))
            yield Task(
                listed,
                tuple(tasks.values()),
                ("keep", *self.place, stages or 0, name),
                on_result=partial(self._keep, list(tasks)),
                on_error=partial(self._not_kept, list(tasks)),
                urgent=True,  # Until it runs, a kill loses all the steps before it.
            )

    def _keep(self, keys: Sequence[Key], values: Sequence[Any]) -> None:
        for (name, stages), value in zip(keys, values, strict=True):
            self.writer.add(self.place, stages, **{name: value})

    def _not_kept(self, keys: Sequence[Key], error: BaseException) -> None:
        if isinstance(error, PolicyError):  # The trials that wait for it report the error.
            self._unkeepable.update(keys)

    def _trials(self, arms: list[Arm], seeds: Seeds, inputs: tuple[Any, ...]) -> Iterator[Task]:
        """Each task is sized as it is asked for, by what has been measured until then."""
        sizer, among = self.tally.sizer, len(seeds)
        while len(seeds):
            size = math.ceil(len(seeds) / math.ceil(len(seeds) / self._seeds_a_task(arms, among)))
            piece, seeds = seeds[:size].tolist(), seeds[size:]
            batch = self.setup.batch(self.place, arms, piece)
            booked = len(arms) * len(piece) if sizer.has_measured(arms) else 0
            sizer.under_way[self.place] += booked
            yield Task(
                self.setup.reproducible(run_within, arms),
                (None if self.study.batch else sizer.limit, batch, *inputs),
                ("trials", *self.place, arms[0].stages, arms[0].label, piece[0]),
                on_result=partial(self._receive, arms, booked),
                on_error=partial(self._fail, arms, booked, piece),
                sequel=partial(self._left_over, arms, piece, inputs),
                urgent=sizer.first_try(arms[0]),
            )

    def _seeds_a_task(self, arms: Sequence[Arm], among: int) -> int:
        if self.study.batch:
            return self.study.batch // len(arms)
        quick = len(arms) > 1 and self.folds[0].scored.follows_model
        tests = sum(fold.scored.problem.n + 500 for fold in self.folds)  # 500 for the overhead.
        guess = _SECONDS_A_TEST * tests / (20 if quick else 1)
        return self.tally.sizer.size(arms, guess, among)

    def _left_over(
        self, arms: list[Arm], seeds: list[int], inputs: tuple[Any, ...], part: Completed
    ) -> Iterator[Task]:
        return self._trials(arms, np.array(seeds[len(part.seeds) :]), inputs)

    def _receive(self, arms: Sequence[Arm], booked: int, part: Completed) -> None:
        self.tally.sizer.under_way[self.place] -= booked
        self.tally.sizer.learn(arms, part.seconds_a_seed)
        self._record(arms, part.seeds, part.results)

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

    def _fail(
        self, arms: Sequence[Arm], booked: int, seeds: Sequence[int], error: BaseException
    ) -> None:
        """A policy that raises or keeps killing workers has failed. All else is tried again."""
        self.tally.sizer.under_way[self.place] -= booked
        message = describe(error)
        if isinstance(error, WorkerKilledError):
            message = "its batch killed every worker that ran it, by a crash or for want of memory"
            self._crashes.update((arms[0], seed) for seed in seeds)  # Batches are cut anew.
            seeds = [seed for seed in seeds if self._crashes[arms[0], seed] > _CRASHES_FORGIVEN]
        if seeds and isinstance(error, PolicyError | WorkerKilledError):
            nothing = np.full((len(arms), len(seeds), len(Results.names)), np.nan)
            errors = {(row, i): message for row in range(len(arms)) for i in range(len(seeds))}
            self._record(arms, seeds, Results(nothing, errors))
