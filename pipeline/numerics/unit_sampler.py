"""Readings one unit at a time, for compiled loops: see `unit_readings.reading`.

A test's k-th reading depends on the key, the test and k alone, so every rule that asks for it
meets the same one, in whatever order the tests take turns.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.streams import Key

# The kinds of sampler. Without replacement, an entry is one reading or a summary of several.
WITH_REPLACEMENT, SHUFFLED, SUMMARISED, SHARED = range(4)
# The columns of `details`. LEFT and CENTRE are the count and the mean of a summary's unread
# readings. With replacement, LEFT holds the cumulative weights instead.
SD, SIZE, LEFT, CENTRE = range(4)
_CHILD = 2**31  # Ends a key, where stages count from 0.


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
        sampler = cls._of(key, WITH_REPLACEMENT, lengths, values, weights, sds)
        sampler.details[:, LEFT] = np.cumsum(weights) - np.repeat(
            np.cumsum(sampler.totals) - sampler.totals, lengths
        )
        return sampler

    @classmethod
    def shared(
        cls, key: Key, positions: Floats, values: Floats, weights: Floats, sds: ArrayLike = 0.0
    ) -> Self:
        """With replacement, from tables by [table, entry] that the tests share.

        `starts` are then the tables', and `totals` holds each test's position among them. A test
        at 2.25 takes a quarter of its readings from table 3, and the rest from table 2.
        """
        chances = weights / weights.sum(axis=1, keepdims=True)
        lengths, sds = np.full(len(values), values.shape[1]), np.broadcast_to(sds, values.shape)
        tables = cls.with_replacement(key, lengths, values.ravel(), chances.ravel(), sds.ravel())
        return tables._replace(kind=SHARED, totals=positions)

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
            return cls(_seed(key), SHUFFLED, _starts(lengths), values.astype(np.float64), *nothing)
        sds = np.sqrt(squares / np.maximum(sizes - 1, 1))
        return cls._of(key, SUMMARISED, lengths, values, sizes.astype(np.float64), sds)

    @classmethod
    def _of(
        cls, key: Key, kind: int, lengths: Integers, values: Floats, sizes: Floats, sds: ArrayLike
    ) -> Self:
        starts, details = _starts(lengths), np.zeros((values.size, 4))
        details[:, SD], details[:, SIZE] = sds, sizes
        totals = np.add.reduceat(sizes, starts[:-1])
        return cls(_seed(key), kind, starts, values.astype(np.float64), details, totals)

    @property
    def sds(self) -> Floats:
        return self.details[:, SD].copy()

    @property
    def is_gaussian(self) -> bool:
        one_entry_a_test = self.kind != SHARED and self.values.size == self.totals.size
        return one_entry_a_test and bool(self.sds.all())


def _seed(key: Key) -> np.uint64:
    sequence = np.random.SeedSequence(key[0], spawn_key=(*key[1:], _CHILD))
    return np.uint64(sequence.generate_state(1, np.uint64)[0])


def _starts(lengths: Integers) -> Integers:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
