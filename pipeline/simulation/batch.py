"""Many trials at one budget: several policies, on several seeds, each seed drawn once."""

import pickle
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pipeline.inference.checks import Floats
from pipeline.models.two_group.bound import Program
from pipeline.policies.interface import Policy
from pipeline.policies.optimal import Optimal
from pipeline.policies.screening import Screening
from pipeline.policies.screening_kernel import can_screen, screen
from pipeline.simulation.calibration import Choice
from pipeline.simulation.trial import Outcome, run_trial, total_budget
from pipeline.simulation.worlds import SCORING, Fold, GaussianDraw


@dataclass(frozen=True)
class Arm:
    """A policy at one stage count.

    `policy` is None for one that is prepared for each budget, and a pickle for a user's own.
    """

    label: str
    stages: int
    policy: Policy | bytes | None = None


@dataclass(frozen=True, eq=False)
class Batch:
    folds: tuple[Fold, ...]
    per_test: float
    arms: tuple[Arm, ...]
    root_seed: int
    seeds: Sequence[int]


@dataclass
class Results:
    """Outcomes by [arm, seed, field], and the error of each (arm, seed) place that failed."""

    values: Floats
    errors: dict[tuple[int, int], str] = field(default_factory=dict)


def run_batch(batch: Batch, *prepared: Choice | Program, catch: bool = True) -> Results:
    """Run every arm on every seed. `prepared` has each fold's β or dynamic program, if needed.

    A trial's outcome is the sum over the folds. With `catch`, a failure costs only its own trial.
    """
    results = Results(np.zeros((len(batch.arms), len(batch.seeds), len(Outcome._fields))))
    for number, fold in enumerate(batch.folds):
        problem = fold.scored.problem
        budget = total_budget(problem, batch.per_test)
        passes = _Passes(batch.arms, fold, budget)
        for column, seed in enumerate(batch.seeds):
            draw = fold.scored.draw((batch.root_seed, SCORING, seed, number))
            if isinstance(draw, GaussianDraw):
                for row, outcome in passes.run(draw):
                    results.values[row, column] += outcome
            for row in passes.others:
                arm = batch.arms[row]
                try:
                    policy = _policy(arm, prepared[number] if prepared else None)
                    results.values[row, column] += run_trial(
                        policy, problem, draw, budget, arm.stages
                    )
                except (Exception, SystemExit) as error:
                    if not catch:
                        raise
                    results.values[row, column] = np.nan
                    results.errors[row, column] = _describe(error)
    return results


def _policy(arm: Arm, prepared: Choice | Program | None) -> Policy:
    if isinstance(arm.policy, bytes):
        # A fresh copy a trial, so that what a policy remembers cannot depend on the batch.
        fresh: Policy = pickle.loads(arm.policy)
        return fresh
    if isinstance(prepared, Program):
        return Optimal(prepared)
    policy = arm.policy if prepared is None else prepared.policy
    assert policy is not None
    return policy


def _describe(error: BaseException) -> str:
    return (
        traceback.format_exception_only(error)[-1]
        .strip()
        .removeprefix("pipeline.simulation.trial.")[:500]
    )


class _Passes:
    """The arms that `screen` can run, grouped so that `ds` and `dsb`, say, share one pass."""

    def __init__(self, arms: Sequence[Arm], fold: Fold, budget: float) -> None:
        self.problem, self.budget = fold.scored.problem, budget
        self.others: list[int] = []
        self.groups: dict[tuple[float, bytes], tuple[Floats, list[tuple[int, bool]]]] = {}
        applies = fold.scored.recording is None and budget > 0 and can_screen(self.problem)
        for row, arm in enumerate(arms):
            if applies and isinstance(arm.policy, Screening):
                schedule = arm.policy.schedule(self.problem, budget, arm.stages)
                key = arm.policy.hurdle, schedule.tobytes()
                self.groups.setdefault(key, (schedule, []))[1].append((row, arm.policy.bayesian))
            else:
                self.others.append(row)

    def run(self, draw: GaussianDraw) -> Iterator[tuple[int, Floats]]:
        if not self.groups:
            return
        stages = 1 + max(len(schedule) for schedule, _ in self.groups.values())
        noise = np.stack([draw.noise(round_) for round_ in range(stages)])
        problem = self.problem
        given = problem.columns[:, 0].copy(), problem.noise_var, problem.miss_cost
        for (hurdle, _), (schedule, rows) in self.groups.items():
            used = noise[: len(schedule) + 1]
            scores = screen(*given, draw.truth, draw.means, used, schedule, hurdle, self.budget)
            for row, bayesian in rows:
                yield row, scores[int(bayesian)]
