"""Giving each unit to the test of least index, one unit after another.

The tests are the leaves of a binary tree. Each node holds the least (rank, tie-breaker) below it.
"""

import math
import random
from collections.abc import Callable

import numpy as np

from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.jit import inlined, jit
from pipeline.numerics.splitmix import bits, stream_of
from pipeline.numerics.unit_readings import reading
from pipeline.numerics.unit_sampler import UnitSampler

_FIRST, _NEVER = -(2**48), 2**48  # Beyond every rank.
_TEST_BITS = 24
_TESTS = 2**_TEST_BITS - 1
_TABULATED_UNITS = 2048
_NEXT_TOTAL, _NEXT_SQUARES, _NEXT_INDEX = 3, 4, 5  # In a test's row, after its three totals.


@inlined
def tie_breaker(seed: np.uint64, test: int, units: int) -> int:
    """Of tied tests, the one for which this is least goes first. Its low bits name the test."""
    drawn = np.int64(bits(stream_of(seed, test, units), 0) >> np.uint64(_TEST_BITS + 1))
    return int(drawn << _TEST_BITS) | test


@inlined
def _rank(index: float) -> int:
    """A whole number in the same order. Indices that agree to about 11 digits tie."""
    size = (np.float64(abs(index)).view(np.int64) + 2**15) >> 16
    return int(size if index > 0 else -size)


@inlined
def _update_tree(tree: Integers, leaf: int, rank: int, tie: int) -> None:
    """Set a leaf, and work out each node above it anew."""
    node, one = np.uint64(leaf), np.uint64(1)  # Unsigned, to spare the test for a negative index.
    while node > one:
        tree[node, 0], tree[node, 1] = rank, tie
        other, other_tie = tree[node ^ one, 0], tree[node ^ one, 1]
        # All ones if the sibling is less, else 0. A comparison would compile to a branch, which
        # the processor would mispredict half the time.
        loses = (other - rank + ((other_tie - tie) >> 63)) >> 50
        rank, tie = rank ^ ((rank ^ other) & loses), tie ^ ((tie ^ other_tie) & loses)
        node >>= one
    tree[1, 0], tree[1, 1] = rank, tie


@jit
def allocate_by_index(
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
    np.random.seed(np.int64(seed >> np.uint64(32)))  # noqa: NPY002 (numba's own, for the index)
    random.seed(int(seed >> np.uint64(33)))
    known = np.zeros(_TABULATED_UNITS**2 // 2 + _TABULATED_UNITS if tabulated else 1)
    tree, rows = np.full((2 * n, 2), _NEVER), np.zeros((n, 6))
    for turn in range(-n, budget):
        if turn < 0:
            test = turn + n
            _update_tree(
                tree, n + test, _FIRST if caps[test] >= 1 else _NEVER, tie_breaker(seed, test, 0)
            )
        elif tree[1, 0] == _NEVER:
            break
        else:
            test = tree[1, 1] & _TESTS
            rows[test, 0] += 1
            rows[test, 1], rows[test, 2] = rows[test, _NEXT_TOTAL], rows[test, _NEXT_SQUARES]
            if math.isnan(rows[test, _NEXT_INDEX]):
                return rows[:, :3], test
            rank = _rank(rows[test, _NEXT_INDEX]) if rows[test, 0] < caps[test] else _NEVER
            if rank >= tree[1, 0]:  # Otherwise it is still the least.
                _update_tree(tree, n + test, rank, tie_breaker(seed, test, int(rows[test, 0])))
        # This test's next reading is worked out a unit ahead, so the tree need not wait for it.
        before, value = rows[test, 0], reading(sampler, test, int(rows[test, 0]))
        units, total = before + 1, rows[test, 1] + value
        squares = rows[test, 2] + (units * value - total) ** 2 / (units * max(before, 1.0))
        remembers = tabulated and units < _TABULATED_UNITS
        place = int(units * before / 2 + units + total) if remembers else 0
        found = known[place]
        if found == 0:
            low, high, step = boundaries[test, 0], boundaries[test, 1], 1 / (units * width)
            mean, variance = (total - units * origin) * step, squares * step / width
            gap = min(abs(total - units * low), abs(total - units * high))
            found = index(units, mean, gap * step, variance)
            known[place] = found if remembers else 0.0
        rows[test, _NEXT_TOTAL], rows[test, _NEXT_SQUARES] = total, squares
        rows[test, _NEXT_INDEX] = found
    return rows[:, :3], -1
