"""Random variates that are functions of a seed and a position, so no stream need be stored."""

import math

import numpy as np

from pipeline.numerics.jit import inlined

_STEP = np.uint64(0x9E3779B97F4A7C15)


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
def t_precision(stream: np.uint64, df: float) -> float:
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
