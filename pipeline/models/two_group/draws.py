"""Simulated truths and readings."""

import math
import threading
from typing import TYPE_CHECKING

import numpy as np

from pipeline.inference.checks import Flags, Floats
from pipeline.inference.compiled import compiled
from pipeline.inference.singles import Singles
from pipeline.inference.streams import Key, generator
from pipeline.models.state import Measured, State

if TYPE_CHECKING:
    from pipeline.models.two_group.model import TwoGroups


class GaussianDraw:
    """True means by (3) and readings by (1)."""

    def __init__(self, problem: "TwoGroups", key: Key) -> None:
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

    def read(self, state: State, units: Floats) -> Measured:
        # An empty stage uses no noise, so β(0;T) = 0 repeats the (T−1)-stage trial exactly.
        round_ = sum(bool(past.max() > 0) for past in state.units)
        return Measured(_noisy(self.means, self.noise(round_), units, self._noise_var))

    def singles(self) -> Singles:
        return Singles.gaussian(self.key, self.means, self._noise_var)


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
