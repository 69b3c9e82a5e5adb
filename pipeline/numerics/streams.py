"""Streams of random numbers, each named by a key: the root seed, a purpose, then anything."""

import numpy as np

Key = tuple[int, ...]

SCORING, CALIBRATION, SAMPLING = range(3)  # Purposes, which must never share random numbers.


def generator(key: Key) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(key[0], spawn_key=key[1:])))
