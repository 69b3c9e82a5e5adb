"""Worlds whose readings are recorded replicates, and their split for cross-fitting."""

from dataclasses import dataclass

import numpy as np

from pipeline.common.errors import InputError
from pipeline.models.catalogue import Limits, ModelSpec
from pipeline.models.interface import Draw
from pipeline.models.recorded_batches import BatchDraw
from pipeline.models.recording import Recording
from pipeline.numerics.checks import Integers
from pipeline.numerics.streams import SAMPLING, Key, generator
from pipeline.simulation.recorded_draw import RecordedDraw
from pipeline.simulation.worlds import Fold, World


@dataclass(frozen=True, eq=False)
class Replayed(World):
    """The tests are the recorded items, shuffled among those with as many replicates."""

    recording: Recording

    def draw(self, key: Key) -> Draw:
        items, random, counts = np.arange(self.problem.n), generator(key), self.recording.counts
        # Policies break ties by position, so no item may keep a place that could favour it.
        items[np.argsort(counts, kind="stable")] = np.lexsort((random.random(counts.size), counts))
        return _draw(self.recording, items, key, random)


@dataclass(frozen=True, eq=False)
class Resampled(World):
    """Each test draws its truth from the prior, and reads a recorded item of that label."""

    recording: Recording

    def draw(self, key: Key) -> Draw:
        items, random = np.arange(self.problem.n), generator(key)
        truth = random.random(self.problem.n) < self.problem.p
        for label in (False, True):
            pool = np.flatnonzero(self.recording.labels == label)
            items[truth == label] = random.choice(pool, np.count_nonzero(truth == label))
        return _draw(self.recording, items, key, random)


@dataclass(frozen=True, eq=False)
class Redrawn(World):
    """The model itself redraws recorded readings, with replacement, and knows their true means."""

    independent: bool = True  # Whole batches are not what the model takes its readings for.

    def draw(self, key: Key) -> Draw:
        return self.problem.draw(key)

    @property
    def follows_model(self) -> bool:
        return self.independent


def _draw(recording: Recording, items: Integers, key: Key, random: np.random.Generator) -> Draw:
    if recording.batches is None:
        return RecordedDraw(recording, items, key, random)
    return BatchDraw(key, recording.subset(items))


def cross_fit(
    recording: Recording, spec: ModelSpec, p0: float | None, limits: Limits, count: int, seed: int
) -> tuple[Fold, ...]:
    """Split the items into `count` folds, each fitted and calibrated on the others alone."""
    labels = recording.labels
    rarest = min(np.count_nonzero(labels), np.count_nonzero(~labels))
    if rarest < count:
        raise InputError(
            f"data.folds={count} needs at least {count} items of each label, and one label has "
            f"{rarest}; label more items"
        )
    # Stratified by label, so that every fold has the same mix.
    shuffled = generator((seed, SAMPLING)).permutation(labels.size)
    fold_of = np.empty(labels.size, int)
    fold_of[shuffled[np.argsort(labels[shuffled], kind="stable")]] = np.arange(labels.size) % count
    folds = []
    for number in range(count):
        inside = fold_of[shuffled] == number
        scored, others = recording.subset(shuffled[inside]), recording.subset(shuffled[~inside])
        caps = np.minimum(scored.counts, limits.max_units or np.inf).astype(float)
        problem = spec.fitted(others, p0, caps.size, limits._replace(max_units=caps))
        folds.append(Fold(Replayed(problem, scored), Resampled(problem, others)))
    return tuple(folds)
