"""Readings one unit at a time, for compiled loops.

A test's k-th reading depends on the key, the test and k alone, so every rule that asks for it
meets the same one, in whatever order the tests take turns.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.compiled import inlined
from pipeline.numerics.streams import Key

_REDRAWN, _DECK, _URN = range(3)
_SD, _SIZE, _LEFT, _CENTRE = range(4)
_CHILD = 2**31  # Ends a key, where stages count from 0.
_STEP = np.uint64(0x9E3779B97F4A7C15)


class UnitSampler(NamedTuple):
    """Test i reads from the entries `starts[i]` to `starts[i + 1]`. Reading may use them up.

    `df` is that of Student's t for the noise round an entry's value; infinity means Gaussian.
    """

    seed: np.uint64
    kind: int
    starts: Integers
    values: Floats
    details: Floats
    totals: Floats
    df: float = math.inf

    @classmethod
    def gaussian(cls, key: Key, means: Floats, variances: ArrayLike) -> Self:
        ones = np.ones(means.size)
        return cls.with_replacement(key, ones.astype(np.int64), means, ones, np.sqrt(variances))

    @classmethod
    def with_replacement(
        cls, key: Key, lengths: Integers, values: Floats, weights: Floats, sds: ArrayLike = 0.0
    ) -> Self:
        """With replacement. `lengths` counts each test's entries."""
        sampler = cls._of(key, _REDRAWN, lengths, values, weights, sds)
        sampler.details[:, _LEFT] = np.cumsum(weights) - np.repeat(
            np.cumsum(sampler.totals) - sampler.totals, lengths
        )
        return sampler

    @classmethod
    def without_replacement(
        cls,
        key: Key,
        lengths: Integers,
        values: Floats,
        sizes: Integers | None = None,
        squares: Floats | None = None,
    ) -> Self:
        """Without replacement, starting over when a test has had them all.

        An entry is one reading, or else `sizes` of them with that mean and those `squares`.
        """
        if sizes is None or squares is None:
            nothing = np.empty((0, 4)), np.empty(0)
            return cls(_seed(key), _DECK, _starts(lengths), values.astype(np.float64), *nothing)
        sds = np.sqrt(squares / np.maximum(sizes - 1, 1))
        return cls._of(key, _URN, lengths, values, sizes.astype(np.float64), sds)

    @classmethod
    def _of(
        cls, key: Key, kind: int, lengths: Integers, values: Floats, sizes: Floats, sds: ArrayLike
    ) -> Self:
        starts, details = _starts(lengths), np.zeros((values.size, 4))
        details[:, _SD], details[:, _SIZE] = sds, sizes
        totals = np.add.reduceat(sizes, starts[:-1])
        return cls(_seed(key), kind, starts, values.astype(np.float64), details, totals)

    @property
    def sds(self) -> Floats:
        return self.details[:, _SD].copy()

    @property
    def is_gaussian(self) -> bool:
        return self.values.size == self.totals.size and bool(self.sds.all())


def _seed(key: Key) -> np.uint64:
    sequence = np.random.SeedSequence(key[0], spawn_key=(*key[1:], _CHILD))
    return np.uint64(sequence.generate_state(1, np.uint64)[0])


def _starts(lengths: Integers) -> Integers:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


@inlined
def bits(stream: np.uint64, position: int) -> np.uint64:
    """The SplitMix64 stream at a position."""
    z = stream + np.uint64(position) * _STEP
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def stream_of(seed: np.uint64, test: int, unit: int) -> np.uint64:
    """The random numbers of one reading. Position 0 is left for the reader's own use."""
    return bits(bits(seed, test), unit)


@inlined
def uniform(stream: np.uint64, position: int) -> float:
    return (np.int64(bits(stream, position) >> np.uint64(12)) + 0.5) / 2.0**52


@inlined
def normal(stream: np.uint64, position: int) -> float:
    """Marsaglia's polar method, on a stream of its own."""
    own, tries, x, square = bits(stream, position), 0, 0.0, 1.0
    while square >= 1:
        x, y = 2 * uniform(own, tries) - 1, 2 * uniform(own, tries + 1) - 1
        square, tries = x * x + y * y, tries + 2
    return x * math.sqrt(-2 * math.log(square) / square)


@inlined
def sharpness(stream: np.uint64, df: float) -> float:
    """χ²/(df − 2): a Gaussian with this precision is Student's t, with a variance of 1.

    The gamma variate is Marsaglia and Tsang's.
    """
    d, position = df / 2 - 1 / 3, 3
    while True:
        z = normal(stream, position)
        cube = (1 + z / math.sqrt(9 * d)) ** 3
        if cube > 0 and math.log(uniform(stream, position + 1)) < z * z / 2 + d * (
            1 - cube + math.log(cube)
        ):
            return 2 * d * cube / (df - 2)
        position += 2


@inlined
def reading(sampler: UnitSampler, test: int, unit: int) -> float:
    """A test's units are counted from 0, and must be read in order."""
    _, kind, starts, values, details, totals, df = sampler
    stream, first, end = stream_of(sampler.seed, test, unit), starts[test], starts[test + 1]
    chance, entry = uniform(stream, 1), first
    if kind == _REDRAWN:
        target, last = chance * totals[test], end - 1
        while entry < last:
            middle = (entry + last) >> 1
            beyond = details[middle, _LEFT] < target
            entry, last = (middle + 1 if beyond else entry), (last if beyond else middle)
        value, sd = values[entry], details[entry, _SD]
        if sd > 0:
            sd = sd / math.sqrt(sharpness(stream, df)) if df < math.inf else sd
            value += sd * normal(stream, 2)
    elif kind == _DECK:
        top = first + unit % (end - first)
        entry = top + int(chance * (end - top))
        value = values[entry]
        values[entry], values[top] = values[top], value
    else:
        taken = unit % int(totals[test])
        for each in range(first, first if taken else end):
            details[each, _LEFT], details[each, _CENTRE] = details[each, _SIZE], values[each]
        pick = math.floor(chance * (totals[test] - taken)) * 1.0
        while pick >= details[entry, _LEFT]:
            pick, entry = pick - details[entry, _LEFT], entry + 1
        value, left = details[entry, _CENTRE], details[entry, _LEFT] - 1
        if left > 0 and details[entry, _SD] > 0:  # The rest move, so that the mean stays.
            step = details[entry, _SD] * math.sqrt(left / (left + 1)) * normal(stream, 2)
            value, details[entry, _CENTRE] = value + step, value - step / left
        details[entry, _LEFT] = left
    return float(value)
