"""NumPy's standard normals, bit for bit, in under half its time.

It is the ziggurat of Marsaglia and Tsang on an SFC64 stream, with both in one compiled loop.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.numerics.checks import Floats
from pipeline.numerics.compiled import borrowing

Words = NDArray[np.uint64]
Stream = tuple[np.uint64, np.uint64, np.uint64, np.uint64]

_TAIL_FROM, _TAIL_SCALE = 3.6541528853610088, 0.27366123732975828  # The second is 1 / the first.


def standard_normals(random: np.random.Generator, count: int) -> Floats:
    """What `random.standard_normal(count)` would give and leave, for one of `streams`."""
    state: Any = random.bit_generator.state
    normals = np.empty(count)
    _fill(state["state"]["state"], *_strips(), normals)
    random.bit_generator.state = state
    return normals


@cache
def _strips() -> tuple[Words, Floats, Floats]:
    """Each strip's inner part, its width and the density at its edge. NumPy hides its own."""
    from numba.np.random._constants import fi_double, ki_double, wi_double

    # A word's ninth bit is the sign, so 512 entries spare a branch that would be a toss-up.
    return np.tile(ki_double, 2), np.concatenate([wi_double, -wi_double]), fi_double


@borrowing
def _next(stream: Stream) -> tuple[np.uint64, Stream]:
    a, b, c, counter = stream
    word, turned = a + b + counter, c << np.uint64(24) | c >> np.uint64(40)
    mixed = b ^ b >> np.uint64(11), c + (c << np.uint64(3))
    return word, (mixed[0], mixed[1], turned + word, counter + np.uint64(1))


@borrowing
def _uniform(stream: Stream) -> tuple[float, Stream]:
    word, stream = _next(stream)
    return np.int64(word >> np.uint64(11)) / 2.0**53, stream


@borrowing
def _fill(state: Words, inner: Words, widths: Floats, densities: Floats, normals: Floats) -> None:
    stream, done = (state[0], state[1], state[2], state[3]), 0
    while done < normals.size:
        word, stream = _next(stream)
        signed, size = word & np.uint64(511), word << np.uint64(3) >> np.uint64(12)
        x = np.int64(size) * widths[signed]
        if size >= inner[signed]:
            strip = np.int64(signed) & 255
            chance, stream = _uniform(stream)
            if strip == 0:
                while True:
                    other, stream = _uniform(stream)
                    beyond = -_TAIL_SCALE * math.log1p(-chance)
                    if -2 * math.log1p(-other) > beyond * beyond:
                        break
                    chance, stream = _uniform(stream)
                x = -(_TAIL_FROM + beyond) if np.int64(size) & 256 else _TAIL_FROM + beyond
            else:
                height = (densities[strip - 1] - densities[strip]) * chance + densities[strip]
                if height >= math.exp(-0.5 * x * x):
                    continue
        normals[np.uint64(done)] = x
        done += 1
    state[0], state[1], state[2], state[3] = stream
