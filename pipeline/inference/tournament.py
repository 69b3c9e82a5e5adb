"""Giving each unit to the test of least index, by a tournament that is replayed along one path."""

import ctypes
import math
import random
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from pipeline.inference.checks import Floats, Integers
from pipeline.inference.compiled import compiled, inlined
from pipeline.inference.singles import Singles, bits, borrowed, reading, stream_of

# A pointer, so that one compiled loop serves every rule: (units, mean, distance, variance).
INDEX = ctypes.CFUNCTYPE(*[ctypes.c_double] * 5)

_FIRST, _NEVER = -(2**63), 2**63 - 1
_INTERPRETED = bool(numba.config.DISABLE_JIT)
_TEST_BITS = 24
_TESTS = 2**_TEST_BITS - 1
_TABULATED_UNITS = 2048


class Ranking(NamedTuple):
    """An index, and the scale that it sees, on which a reading y is (y − origin)/width.

    Attributes:
        boundaries: by [test, 2], as readings go. The distance is to the nearer one.
        tabulated: readings are 0 or 1, and the index depends on nothing else, so it is remembered.
    """

    index: Callable[[float, float, float, float], float]
    boundaries: Floats
    origin: float
    width: float
    tabulated: bool


@inlined
def lot(seed: np.uint64, test: int, units: int) -> int:
    """Of tied tests, the least lot wins. Its low bits name the test."""
    drawn = np.int64(bits(stream_of(seed, test, units), 0) >> np.uint64(_TEST_BITS + 1))
    return int(drawn << _TEST_BITS) | test


@inlined
def _rank(index: float) -> int:
    """A whole number in the same order. Indices that agree to about 11 digits tie."""
    size = (np.float64(abs(index)).view(np.int64) + 2**15) >> 16
    return int(size if index > 0 else -size)


@inlined
def _replay(tree: Integers, leaf: int, rank: int, ticket: int) -> None:
    """Enter a leaf, and decide each match above it anew."""
    node, one = np.uint64(leaf), np.uint64(1)  # Unsigned, to spare the test for a negative index.
    while node > one:
        tree[node, 0], tree[node, 1] = rank, ticket
        other, others = tree[node ^ one, 0], tree[node ^ one, 1]
        # A mask, since no branch predictor could guess the winner.
        loses = -np.int64((other < rank) | ((other == rank) & (others < ticket)))
        rank, ticket = rank ^ ((rank ^ other) & loses), ticket ^ ((ticket ^ others) & loses)
        node >>= one
    tree[1, 0], tree[1, 1] = rank, ticket


@compiled
def spend(
    singles: Singles,
    budget: int,
    caps: Floats,
    index: Callable[[float, float, float, float], float],
    boundaries: Floats,
    origin: float,
    width: float,
    tabulated: bool,
) -> tuple[Floats, int]:
    """By test: its units, their readings' sum and their squared deviations from the mean.

    Also the test whose index was NaN, which ends the trial, or else −1.
    """
    n, seed = caps.size, singles.seed
    source = singles if _INTERPRETED else borrowed(singles)
    np.random.seed(np.int64(seed >> np.uint64(32)))  # noqa: NPY002 (numba's own, for the index)
    random.seed(int(seed >> np.uint64(33)))
    tree, totals = np.full((2 * n, 2), _NEVER), np.zeros((n, 3))
    table = np.zeros(_TABULATED_UNITS**2 // 2 + _TABULATED_UNITS if tabulated else 0, np.int64)
    for test in range(n):
        tree[n + test, 0], tree[n + test, 1] = (
            _FIRST if caps[test] >= 1 else _NEVER,
            lot(seed, test, 0),
        )
    for node in range(n - 1, 0, -1):
        left, right = 2 * node, 2 * node + 1
        won = left if (tree[left, 0], tree[left, 1]) < (tree[right, 0], tree[right, 1]) else right
        tree[node, 0], tree[node, 1] = tree[won, 0], tree[won, 1]
    for _ in range(budget):
        if tree[1, 0] == _NEVER:
            break
        test = tree[1, 1] & _TESTS
        before = totals[test, 0]
        value = reading(source, test, int(before))
        units, total = before + 1, totals[test, 1] + value
        squares = totals[test, 2] + (units * value - total) ** 2 / (units * max(before, 1.0))
        totals[test, 0], totals[test, 1], totals[test, 2] = units, total, squares
        place = int(units * before / 2 + before + total) if tabulated else 0
        remembers = tabulated and units < _TABULATED_UNITS
        rank = table[place] if remembers else 0
        if rank == 0:
            low, high = boundaries[test, 0], boundaries[test, 1]
            gap, step = (
                min(abs(total - units * low), abs(total - units * high)),
                1 / (units * width),
            )
            found = index(
                units, (total - units * origin) * step, gap * step, squares * step / width
            )
            if math.isnan(found):
                return totals, test
            rank = _rank(found)
            if remembers:
                table[place] = rank
        _replay(tree, n + test, rank if units < caps[test] else _NEVER, lot(seed, test, int(units)))
    return totals, -1
