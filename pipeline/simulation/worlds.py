"""Where a trial's truth and readings come from: the model, or recorded replicates.

A world turns a key into a `Draw`. The key holds the root seed, the purpose and the trial's seed,
and nothing else, so every policy, budget and stage count at one seed meets the same draw.
"""

import math
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pipeline.inference.checks import Flags, Floats, Integers
from pipeline.inference.compiled import compiled
from pipeline.models.two_group.model import Problem
from pipeline.policies.interface import State

Key = tuple[int, ...]

SCORING, CALIBRATION, SAMPLING = range(3)  # Purposes, which must never share random numbers.


def generator(key: Key) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(key[0], spawn_key=key[1:])))


class Draw(Protocol):
    """One trial's hidden truth. Reading from it changes nothing, so policies can share it."""

    key: Key
    truth: Flags

    def read(self, state: State, units: Floats) -> Floats:
        """The mean reading of each test, NaN where its units are 0."""


class GaussianDraw:
    """True means by (3) and readings by (1)."""

    def __init__(self, problem: Problem, key: Key) -> None:
        self.key, self._noise_var = key, problem.noise_var
        self._random = generator(key)
        self.truth = self._random.random(problem.n) < problem.prior.p
        self.means = _true_means(problem.columns, self.truth, self._random)
        self._noise: list[Floats] = []
        self._lock = threading.Lock()  # A worker's threads share the draws of a calibration.

    def noise(self, round_: int) -> Floats:
        """Each test's standard normal for a round of measurement, counted from 0."""
        with self._lock:
            while len(self._noise) <= round_:
                self._noise.append(_standard_normals(self._random, self.means.size))
        return self._noise[round_]

    def read(self, state: State, units: Floats) -> Floats:
        # An empty stage uses no noise, so β(0;T) = 0 repeats the (T−1)-stage trial exactly.
        round_ = sum(bool(past.max() > 0) for past in state.units)
        return _noisy(self.means, self.noise(round_), units, self._noise_var)


def _true_means(prior: Floats, truth: Flags, random: np.random.Generator) -> Floats:
    means = np.empty(truth.size)
    means[:] = prior[1]
    for h in (0, 1):
        if h or prior[3].any():  # A point null needs nothing drawn.
            tests = np.flatnonzero(truth == bool(h))
            mean, variance = prior[1 + h :: 2, tests if prior.shape[1] > 1 else 0]
            means[tests] = mean + np.sqrt(variance) * random.standard_normal(tests.size)
    return means


@compiled
def _standard_normals(random: np.random.Generator, count: int) -> Floats:
    """The same numbers as `random.standard_normal(count)`, in under half the time."""
    normals = np.empty(count)
    for i in range(count):
        normals[i] = random.standard_normal()
    return normals


@compiled
def _noisy(means: Floats, noise: Floats, units: Floats, noise_var: float) -> Floats:
    readings = np.empty(means.size)
    for i in range(means.size):
        reading = means[i] + noise[i] * math.sqrt(noise_var / units[i])
        readings[i] = reading if units[i] > 0 else math.nan
    return readings


@dataclass(frozen=True, eq=False)
class Recording:
    """Labelled items and their replicates, the items' values laid end to end."""

    values: Floats
    counts: Integers
    labels: Flags

    @cached_property
    def starts(self) -> Integers:
        return np.cumsum(self.counts) - self.counts

    def subset(self, items: Integers) -> "Recording":
        counts = self.counts[items]
        shifts = self.starts[items] - (np.cumsum(counts) - counts)
        values = self.values[np.repeat(shifts, counts) + np.arange(counts.sum())]
        return Recording(values, counts, self.labels[items])

    def statistics(self) -> tuple[Integers, Floats, Floats]:
        """Each item's count, mean and sum of squared deviations."""
        means = np.add.reduceat(self.values, self.starts) / self.counts
        deviations = self.values - np.repeat(means, self.counts)
        return self.counts, means, np.add.reduceat(deviations**2, self.starts)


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

    def read(self, state: State, units: Floats) -> Floats:
        return _next_replicates(
            self._values, self._starts, self._counts, self._pool, self._offsets, state.spent, units
        )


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
class World:
    """A problem, and the source of its trials: its own prior unless there is a `recording`.

    With `resample`, each test draws its truth from the prior and plays a recorded item of that
    label. Without, the tests are the recorded items, shuffled among those with as many replicates.
    """

    problem: Problem
    recording: Recording | None = None
    resample: bool = False

    def draw(self, key: Key) -> Draw:
        if self.recording is None:
            return GaussianDraw(self.problem, key)
        items, random = np.arange(self.problem.n), generator(key)
        if self.resample:
            truth = random.random(self.problem.n) < self.problem.prior.p
            for label in (False, True):
                pool = np.flatnonzero(self.recording.labels == label)
                items[truth == label] = random.choice(pool, np.count_nonzero(truth == label))
        else:
            # Policies break ties by position, so no item may keep a place that could favour it.
            counts = self.recording.counts
            items[np.argsort(counts, kind="stable")] = np.lexsort(
                (random.random(counts.size), counts)
            )
        return RecordedDraw(self.recording, items, key, random)


@dataclass(frozen=True, eq=False)
class Fold:
    """Tests that are scored together, and the world that their policy is calibrated in."""

    scored: World
    calibration: World
