"""Reading recorded replicates in a random order, without replacement.

A test that outlasts its item's replicates, which only resampling allows, starts over.
"""

import math
import threading

import numpy as np
from numpy.typing import NDArray

from pipeline.models.interface import array_bytes
from pipeline.models.recording import Recording
from pipeline.models.state import Measured, State
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.jit import jit
from pipeline.numerics.splitmix import uniform
from pipeline.numerics.streams import Key
from pipeline.numerics.unit_sampler import UnitSampler

Places = NDArray[np.unsignedinteger]  # Among an item's replicates.

_LONGEST_TO_KEEP = 128


class RecordedDraw:
    """Test i reads the replicates of `items[i]`."""

    def __init__(
        self, recording: Recording, items: Integers, key: Key, random: np.random.Generator
    ) -> None:
        self.key, self.truth = key, recording.labels[items]
        self._recording, self._items = recording, items
        self._starts, self._lengths = recording.starts[items], recording.lengths[items]
        if recording.units is None:
            # Shuffling every replicate would cost more than the trial. Each test instead takes
            # its own stretch of one pool of uniforms, and shuffles only as far as it reads.
            longest = int(self._lengths.max())
            self._pool = random.random(4 * items.size + 2 * longest)
            self._offsets = random.integers(self._pool.size - longest, size=items.size)
            # Short shuffles are kept, so that other stages and policies carry on from them.
            order = np.arange(longest, dtype=np.min_scalar_type(longest))
            self._orders = np.tile(order, (items.size if longest <= _LONGEST_TO_KEEP else 1, 1))
            self._depths = np.zeros(items.size, order.dtype)
            self._lock = threading.Lock()  # Threads share the draws of a calibration.
        else:
            self._seeds = random.integers(2**64, size=items.size, dtype=np.uint64)

    @property
    def nbytes(self) -> int:
        return array_bytes(self)

    def read(self, state: State, units: Floats) -> Measured:
        recording = self._recording
        if recording.units is None or recording.squares is None:
            means, squares = self._shuffled(state.spent, units, state.problem.uses_spread)
        else:
            places = self._starts, self._lengths, state.spent, units
            means, squares = _read_summaries(
                recording.values, recording.units, recording.squares, self._seeds, *places
            )
        if not state.problem.uses_spread:
            return Measured(means)
        return Measured(means, squares, np.maximum(units - 1, 0))

    def _shuffled(self, spent: Floats, units: Floats, with_squares: bool) -> Floats:
        given = self._recording.values, self._pool, self._offsets, self._starts, self._lengths
        found = np.empty((2, units.size))
        with self._lock:
            _read_shuffled(*given, spent, units, with_squares, self._orders, self._depths, found)
        return found

    def unit_sampler(self) -> UnitSampler:
        own = self._recording.subset(self._items)
        return UnitSampler.without_replacement(
            self.key, own.lengths, own.values, own.units, own.squares
        )


@jit
def _read_shuffled(
    values: Floats,
    pool: Floats,
    offsets: Integers,
    starts: Integers,
    counts: Integers,
    spent: Floats,
    units: Floats,
    with_squares: bool,
    orders: Places,
    depths: Places,
    found: Floats,
) -> None:
    """Fill `found` with the means and their squares.

    Each test has a row of `orders`, which is shuffled as far as `depths` says. Or they all use one
    row in turn, and each leaves it in order.
    """
    is_shared = len(orders) < units.size
    for i in range(units.size):
        first, last = int(spent[i]), int(spent[i] + units[i])
        if last == first:
            found[0, i], found[1, i] = math.nan, 0.0
            continue
        count, replicates, uniforms = counts[i], values[starts[i] :], pool[offsets[i] :]
        order, depth, total, deviations = orders[0 if is_shared else i], min(last, count), 0.0, 0.0
        for j in range(np.int64(depths[i]), depth):
            pick = np.uint64(j + int(uniforms[j] * (count - j)))
            order[j], order[pick] = order[pick], order[j]
        for j in range(first, last):
            total += replicates[order[np.uint64(j if j < count else j % count)]]
        mean = total / (last - first)
        for j in range(first, last if with_squares else 0):
            deviation = replicates[order[j if j < count else j % count]] - mean
            deviations += deviation * deviation
        found[0, i], found[1, i] = mean, deviations
        if is_shared:
            for j in range(
                depth
            ):  # Undo the swaps. Each moved an entry into the part that was read.
                place = np.uint64(order[j] if order[j] >= depth else j)
                order[place], order[j] = place, j
        elif depth > depths[i]:
            depths[i] = depth


@jit
def _read_summaries(
    values: Floats,
    sizes: Integers,
    within: Floats,
    seeds: NDArray[np.uint64],
    starts: Integers,
    lengths: Integers,
    spent: Floats,
    units: Floats,
) -> tuple[Floats, Floats]:
    """As `_read_shuffled`, for entries that summarise replicates, which are taken as Gaussian."""
    means, squares = np.full(units.size, math.nan), np.zeros(units.size)
    left, centres = np.empty(lengths.max(), np.int64), np.empty(lengths.max())
    for i in range(units.size):
        start, first, last = starts[i], int(spent[i]), int(spent[i] + units[i])
        in_all, total, deviations = 0, 0.0, 0.0
        for j in range(last if last > first else 0):
            if in_all == 0:
                for k in range(lengths[i]):
                    left[k], centres[k] = sizes[start + k], values[start + k]
                    in_all += left[k]
            k, pick = 0, int(uniform(seeds[i], 3 * j) * in_all)
            while pick >= left[k]:
                pick, k = pick - left[k], k + 1
            reading = centres[k]
            if within[start + k] > 0 and left[k] > 1:
                variance = within[start + k] / (sizes[start + k] - 1) * (1 - 1 / left[k])
                radius = math.sqrt(-2 * variance * math.log(uniform(seeds[i], 3 * j + 1)))
                step = radius * math.cos(2 * math.pi * uniform(seeds[i], 3 * j + 2))
                reading, centres[k] = reading + step, reading - step / (left[k] - 1)
            left[k], in_all = left[k] - 1, in_all - 1
            if j > first:
                deviations += (reading - total / (j - first)) ** 2 * (j - first) / (j - first + 1)
            total += reading if j >= first else 0.0
        if last > first:
            means[i], squares[i] = total / (last - first), deviations
    return means, squares
