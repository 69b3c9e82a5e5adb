"""Worlds whose readings are recorded replicates, and their split for cross-fitting."""

import math
from dataclasses import dataclass

import numpy as np

from pipeline.errors import InputError
from pipeline.inference.checks import Floats, Integers
from pipeline.inference.compiled import compiled
from pipeline.inference.streams import SAMPLING, Key, generator
from pipeline.models.catalogue import Limits, ModelSpec
from pipeline.models.interface import Draw
from pipeline.models.recording import Recording
from pipeline.models.state import Measured, State
from pipeline.simulation.worlds import Fold, World


class RecordedDraw:
    """Each test reads one item's replicates in a random order, without replacement.

    A test that outlasts them, which only resampling allows, starts over.
    """

    def __init__(
        self, recording: Recording, items: Integers, key: Key, random: np.random.Generator
    ) -> None:
        self.key, self.truth = key, recording.labels[items]
        self._values = recording.values
        self._starts, self._counts = recording.starts[items], recording.counts[items]
        # Shuffling every replicate would cost more than the trial. Each test instead takes its
        # own stretch of one pool of uniforms, and shuffles only as far as it reads.
        self._pool = random.random(4 * items.size + 2 * int(self._counts.max()))
        self._offsets = random.integers(self._pool.size - self._counts.max(), size=items.size)

    def read(self, state: State, units: Floats) -> Measured:
        deal = self._values, self._starts, self._counts, self._pool, self._offsets
        return Measured(_next_replicates(*deal, state.spent, units))


@compiled
def _next_replicates(
    values: Floats,
    starts: Integers,
    counts: Integers,
    pool: Floats,
    offsets: Integers,
    spent: Floats,
    units: Floats,
) -> Floats:
    readings, deck = np.full(units.size, math.nan), np.empty(counts.max())
    for i in range(units.size):
        count, first, last = counts[i], int(spent[i]), int(spent[i] + units[i])
        if last == first:
            continue
        for j in range(count):
            deck[j] = values[starts[i] + j]
        for j in range(min(last, count)):
            pick = j + int(pool[offsets[i] + j] * (count - j))
            deck[j], deck[pick] = deck[pick], deck[j]
        total = 0.0
        for j in range(first, last):
            total += deck[j if j < count else j % count]
        readings[i] = total / (last - first)
    return readings


@dataclass(frozen=True, eq=False)
class Replayed(World):
    """The tests are the recorded items, shuffled among those with as many replicates."""

    recording: Recording

    def draw(self, key: Key) -> Draw:
        items, random, counts = np.arange(self.problem.n), generator(key), self.recording.counts
        # Policies break ties by position, so no item may keep a place that could favour it.
        items[np.argsort(counts, kind="stable")] = np.lexsort((random.random(counts.size), counts))
        return RecordedDraw(self.recording, items, key, random)


@dataclass(frozen=True, eq=False)
class Resampled(World):
    """Each test draws its truth from the prior, and plays a recorded item of that label."""

    recording: Recording

    def draw(self, key: Key) -> Draw:
        items, random = np.arange(self.problem.n), generator(key)
        truth = random.random(self.problem.n) < self.problem.p
        for label in (False, True):
            pool = np.flatnonzero(self.recording.labels == label)
            items[truth == label] = random.choice(pool, np.count_nonzero(truth == label))
        return RecordedDraw(self.recording, items, key, random)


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
    # Dealing shuffled items out label by label gives every fold the same mix.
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
