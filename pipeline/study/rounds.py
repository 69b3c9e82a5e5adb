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

from pipeline.models.two_group.lookup import has_table
from pipeline.policies.screening import Screening
from pipeline.policies.screening_kernel import can_screen
from pipeline.results.schema import DONE, OUTCOMES
from pipeline.results.writer import Writer
from pipeline.simulation.batch import Arm, Results
from pipeline.simulation.worlds import Fold
from pipeline.study import jobs
from pipeline.study.preparation import Preparation
from pipeline.study.setup import arms_of
from pipeline.study.spec import Study, Trial
from pipeline.study.stages import Task

FIRST_CHECK = 32  # Precision is checked at this many seeds, and at each doubling.
_TESTS_A_TASK = 2_000_000  # About 0.3 s of OLFC-3 trials.
_CRASHES_FORGIVEN = 1

Seeds = NDArray[np.int64]


@dataclass
class Tally:
    """What a run has done so far."""

    trials: int = 0
    failures: dict[Trial, str] = field(default_factory=dict)  # The first in each failed cell.
    failed_trials: int = 0


class Site:
    def __init__(
        self, study: Study, p0: float, per_test: float, folds: tuple[Fold, ...], writer: Writer
    ) -> None:
        self.study, self.place, self.folds, self.writer = study, (p0, per_test), folds, writer
        self.arms = [arm for policy in study.policies for arm in arms_of(policy)]
        self.imprecise: dict[Arm, float] = {}
        self._failed: dict[Arm, set[int]] = defaultdict(set)
        self._crashes: dict[tuple[Arm, int], int] = defaultdict(int)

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
        """The first checkpoint that is unfinished or precise enough, or else `seeds`."""
        assert self.study.precision is not None
        count = min(FIRST_CHECK, self.study.seeds)
        while done[:count].all():
            mean = values[:count].mean()
            error = values[:count].std(ddof=1) / count**0.5 if count > 1 else np.inf
            if error <= self.study.precision * mean:
                break
            if count == self.study.seeds:
                self.imprecise[arm] = error / mean if mean else np.inf
                break
            count = min(2 * count, self.study.seeds)
        return count

    def next_round(self, shared: Task | None, tally: Tally) -> Iterator[Task] | None:
        """The coming round's tasks, or None if the site is complete.

        `shared` supplies the folds where they are too large to send with every task.
        """
        missing = self._missing(self.study.precision)
        preparation = Preparation(self.study, self.place, self.folds, shared, self.writer)
        records = preparation.records()
        if not missing and not records:
            return None
        return self._tasks(missing, records, preparation, tally)

    def _tasks(
        self, missing: dict[Arm, Seeds], records: list[Task], preparation: Preparation, tally: Tally
    ) -> Iterator[Task]:
        yield from records
        groups: dict[Any, list[Arm]] = defaultdict(list)
        for arm, seeds in missing.items():
            # Baselines go together, to share their draws and their passes.
            groups[seeds.tobytes() if isinstance(arm.policy, Screening) else arm].append(arm)
        for group in groups.values():
            size, seeds = self.study.batch or self._batch_size(group[0]), missing[group[0]]
            width = len(group) if self.study.batch is None else min(size, len(group))
            pieces = -(-len(seeds) // max(size // width, 1))
            for start in range(0, len(group), width):
                arms = tuple(group[start : start + width])
                for piece in np.array_split(seeds, pieces):
                    given = preparation.source, self.place[1], arms, self.study.seed, piece
                    yield Task(
                        ("trials", arms[0].stages, arms[0].label, int(piece[0])),
                        jobs.trials,
                        (*given, *preparation.needs(arms[0])),
                        partial(self._record, tally, arms, piece.tolist()),
                        partial(self._crashed, tally, arms, piece.tolist()),
                    )

    def _batch_size(self, arm: Arm) -> int:
        problem = self.folds[0].scored.problem
        cost = 1.0
        if isinstance(arm.policy, Screening):
            cost = 0.05 if can_screen(problem) and not self.study.replay else 4
        elif isinstance(arm.policy, bytes) or (arm.policy is None and not has_table(problem)):
            cost = 10
        tests = sum(fold.scored.problem.n + 500 for fold in self.folds)  # 500 for the overhead.
        return max(int(_TESTS_A_TASK / (cost * tests)), 1)

    def _record(
        self, tally: Tally, arms: Sequence[Arm], seeds: Sequence[int], results: Results
    ) -> None:
        cells = [(arm.label, arm.stages) for arm in arms]
        self.writer.add_trials(self.place, cells, seeds, results.values)
        tally.trials += len(arms) * len(seeds)
        for (row, column), message in sorted(results.errors.items()):
            arm = arms[row]
            if arm not in self._failed:
                tally.failures[Trial(arm.label, *self.place, arm.stages, seeds[column])] = message
            self._failed[arm].add(seeds[column])
            tally.failed_trials += 1

    def _crashed(self, tally: Tally, arms: Sequence[Arm], seeds: Sequence[int]) -> None:
        """A user's policy that keeps killing workers has failed. Anything else is tried again."""
        self._crashes[arms[0], seeds[0]] += 1
        if (
            isinstance(arms[0].policy, bytes)
            and self._crashes[arms[0], seeds[0]] > _CRASHES_FORGIVEN
        ):
            errors = {
                (0, i): "its batch killed every worker that ran it" for i in range(len(seeds))
            }
            nothing = np.full((1, len(seeds), len(OUTCOMES)), np.nan)
            self._record(tally, arms, seeds, Results(nothing, errors))
