"""Many trials at one budget: several policies, on several seeds, each seed drawn once."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pipeline.numerics.checks import Floats
from pipeline.numerics.streams import SCORING
from pipeline.policies.interface import BasePolicy, PolicyError, Shortcut, describe
from pipeline.simulation.metrics import Metric
from pipeline.simulation.scoring import TrialScores, scored
from pipeline.simulation.trace import Trace
from pipeline.simulation.trial import decided
from pipeline.simulation.worlds import Fold, World


@dataclass(frozen=True)
class TrialBatch:
    """`stages` has an entry for each arm, which is a policy at one stage count."""

    per_test: float
    stages: Sequence[int]
    root_seed: int
    seeds: Sequence[int]
    metrics: Sequence[Metric] = ()


@dataclass
class Results:
    """Scores by [arm, seed, field], and the error of each (arm, seed) place that failed."""

    values: Floats
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    names: tuple[str, ...] = TrialScores._fields

    @classmethod
    def joined(cls, pieces: Sequence["Results"]) -> "Results":
        """Of the same arms, on one piece's seeds after another's."""
        errors: dict[tuple[int, int], str] = {}
        start = 0
        for piece in pieces:
            errors |= {(row, start + seed): text for (row, seed), text in piece.errors.items()}
            start += piece.values.shape[1]
        return cls(np.concatenate([piece.values for piece in pieces], 1), errors, pieces[0].names)


def run_batch(
    batch: TrialBatch,
    folds: Sequence[Fold],
    *policies: BasePolicy,
    catch: bool = True,
    trace: Trace | None = None,
) -> Results:
    """Run every arm on every seed. `policies` has the first arm's for each fold, and so on.

    A trial's outcome is the sum over the folds, and a metric is their mean. With `catch`, a
    failure costs only its own trial. A `trace` is for a batch of one trial.
    """
    names, own = (*TrialScores._fields, *(m.name for m in batch.metrics)), len(TrialScores._fields)
    results = Results(np.zeros((len(batch.stages), len(batch.seeds), len(names))), names=names)
    needs_states = bool(batch.metrics or trace)

    def fail(rows: Iterable[int], column: int, error: BaseException) -> None:
        if not catch:
            raise error
        for row in rows:
            results.values[row, column], results.errors[row, column] = np.nan, describe(error)

    for number, fold in enumerate(folds):
        world = fold.scored
        budget = world.problem.budget_for(batch.per_test)
        arms = list(zip(policies[number :: len(folds)], batch.stages, strict=True))
        shortcuts, others = _shortcuts(arms, world, budget, needs_states)
        for column, seed in enumerate(batch.seeds):
            try:
                draw, unscored = world.draw((batch.root_seed, SCORING, seed, number)), others
            except PolicyError as error:  # From a user's truth.
                fail(range(len(arms)), column, error)
                continue
            for rows, shortcut in shortcuts:
                if (scores := shortcut(draw)) is None:
                    unscored = unscored + rows
                else:
                    results.values[rows, column, :own] += scores
            # A metric needs the last state, which a shortcut does not give. The shortcut's scores
            # still stand, so that adding a metric changes no other result.
            for row in range(len(arms)) if needs_states else unscored:
                (policy, stages), values = arms[row], results.values[row, column]
                try:
                    state, decisions = decided(policy, world.problem, draw, budget, stages)
                    if row in unscored:
                        values[:own] += scored(world, draw, state, decisions)
                    for place, metric in enumerate(batch.metrics, own):
                        values[place] += metric(draw, decisions, state) / len(folds)
                    if trace:
                        trace.add(draw.truth, state, decisions)
                except BaseException as error:  # No signal reaches a task, so a policy raised it.
                    fail([row], column, error)
    return results


def _shortcuts(
    arms: Sequence[tuple[BasePolicy, int]], world: World, budget: float, needs_states: bool
) -> tuple[list[tuple[list[int], Shortcut]], list[int]]:
    """The rows that have a faster way to run, with that way, and the other rows."""
    offers: dict[Any, list[int]] = defaultdict(list)
    for row, (policy, _) in enumerate(arms):
        offers[policy.shortcut if world.follows_model else None].append(row)
    shortcuts, others = [], []
    for offer, rows in offers.items():
        shortcut = offer and offer([arms[row] for row in rows], world.problem, budget)
        if shortcut and not (needs_states and shortcut.has_same_bits):
            shortcuts.append((rows, shortcut))
        else:
            others += rows
    return shortcuts, others
