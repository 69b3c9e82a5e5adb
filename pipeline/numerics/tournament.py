"""Giving each unit to the test of least index, by a tournament that is replayed along one path."""

import ctypes
import math
import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.compiled import borrowed, compiled, inlined
from pipeline.numerics.unit_sampler import UnitSampler, bits, reading, stream_of

# A pointer, so that one compiled loop serves every rule: (units, mean, distance, variance).
INDEX = ctypes.CFUNCTYPE(*[ctypes.c_double] * 5)

_FIRST, _NEVER = -(2**48), 2**48  # Beyond every rank.
_TEST_BITS = 24
_TESTS = 2**_TEST_BITS - 1
_TABULATED_UNITS = 2048
_NEXT_TOTAL, _NEXT_SQUARES, _NEXT_INDEX = 3, 4, 5  # In a test's row, after its three totals.


class Ranking(NamedTuple):
    """An index, and the scale that it sees, on which a reading y is (y − origin)/width.

    Attributes:
        boundaries: by [test, 2], as readings go. The distance is to the nearer one.
        tabulated: readings are 0 or 1, and the index depends on nothing else, so it is remembered.
    """

    index: Callable[[float, float, float, float], float]  # type: ignore[assignment]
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
        # No predictor could guess the winner. This mask is one that the compiler cannot see
        # through, or it would make it a branch again.
        loses = (other - rank + ((others - ticket) >> 63)) >> 50
        rank, ticket = rank ^ ((rank ^ other) & loses), ticket ^ ((ticket ^ others) & loses)
        node >>= one
    tree[1, 0], tree[1, 1] = rank, ticket


@compiled
def spend(
    sampler: UnitSampler,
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
    n, seed = caps.size, sampler.seed
    source = borrowed(sampler)
    np.random.seed(np.int64(seed >> np.uint64(32)))  # noqa: NPY002 (numba's own, for the index)
    random.seed(int(seed >> np.uint64(33)))
    table = np.zeros(_TABULATED_UNITS**2 // 2 + _TABULATED_UNITS if tabulated else 1)
    tree, rows = np.full((2 * n, 2), _NEVER), np.zeros((n, 6))
    for turn in range(-n, budget):
        if turn < 0:
            test = turn + n
            _replay(tree, n + test, _FIRST if caps[test] >= 1 else _NEVER, lot(seed, test, 0))
        elif tree[1, 0] == _NEVER:
            break
        else:
            test = tree[1, 1] & _TESTS
            rows[test, 0] += 1
            rows[test, 1], rows[test, 2] = rows[test, _NEXT_TOTAL], rows[test, _NEXT_SQUARES]
            if math.isnan(rows[test, _NEXT_INDEX]):
                return rows[:, :3], test
            rank = _rank(rows[test, _NEXT_INDEX]) if rows[test, 0] < caps[test] else _NEVER
            if rank >= tree[1, 0]:  # Otherwise it still beats all that it has beaten.
                _replay(tree, n + test, rank, lot(seed, test, int(rows[test, 0])))
        # What this test's next unit would show is worked out now, so that no match waits for it.
        before, value = rows[test, 0], reading(source, test, int(rows[test, 0]))
        units, total = before + 1, rows[test, 1] + value
        squares = rows[test, 2] + (units * value - total) ** 2 / (units * max(before, 1.0))
        remembers = tabulated and units < _TABULATED_UNITS
        place = int(units * before / 2 + units + total) if remembers else 0
        found = table[place]
        if found == 0:
            low, high, step = boundaries[test, 0], boundaries[test, 1], 1 / (units * width)
            mean, variance = (total - units * origin) * step, squares * step / width
            gap = min(abs(total - units * low), abs(total - units * high))
            found = index(units, mean, gap * step, variance)
            table[place] = found if remembers else 0.0
        rows[test, _NEXT_TOTAL], rows[test, _NEXT_SQUARES] = total, squares
        rows[test, _NEXT_INDEX] = found
    return rows[:, :3], -1
