"""Simulated truths and readings."""

import copy
import math
import threading
from collections.abc import Callable, Hashable

import numpy as np

from pipeline.models.state import Measured, State
from pipeline.models.two_group.problem import TwoGroupProblem
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.jit import jit
from pipeline.numerics.streams import Key, generator
from pipeline.numerics.unit_sampler import UnitSampler

_FEWEST_TESTS_TO_KEEP = 4000
_MOST_DRAWS_TO_KEEP = 256
_BYTES_TO_KEEP = 2**28


class GaussianDraw:
    """True means by (3), unless the truth and means are `given`, and readings by (1)."""

    def __init__(
        self, problem: TwoGroupProblem, key: Key, given: tuple[Flags, Floats] | None = None
    ) -> None:
        self.key, self._noise_var = key, problem.noise_var
        self._random = generator(key)
        if given is None:
            truth = self._random.random(problem.n) < problem.prior.p
            given = truth, _true_means(problem.columns, truth, self._random)
        self.truth, self.means = given
        self._noise: list[Floats] = []
        self._stacked = np.empty(0)
        self._lock = threading.Lock()  # A worker's threads share the draws of a calibration.

    @property
    def nbytes(self) -> int:
        return self.truth.nbytes + self.means.nbytes * (1 + len(self._noise))

    def noise(self, round_: int) -> Floats:
        """Each test's standard normal for a round of measurement, counted from 0."""
        with self._lock:
            while len(self._noise) <= round_:
                self._noise.append(self._random.standard_normal(self.means.size))
        return self._noise[round_]

    def first_noise(self, rounds: int) -> Floats:
        """At least the first `rounds` of noise, as rows of an array that is their only copy."""
        self.noise(rounds - 1)
        with self._lock:
            if len(self._stacked) < rounds:
                self._stacked = np.stack(self._noise)
                self._noise[:] = self._stacked
            return self._stacked

    def read(self, state: State, units: Floats) -> Measured:
        # An empty stage uses no noise, so β(0;T) = 0 repeats the (T−1)-stage trial exactly.
        noise, readings = self.noise(state.stages_used), np.empty(self.means.size)
        _add_noise(self.means, noise, units, self._noise_var, readings)
        return Measured(readings)

    def unit_sampler(self) -> UnitSampler:
        return UnitSampler.gaussian(self.key, self.means, self._noise_var)

    def moved(self, move: Callable[[Floats, tuple[float, float]], Floats]) -> "GaussianDraw":
        """With other means, and the same noise."""
        moved = copy.copy(self)
        moved.means = move(self.means, (-math.inf, math.inf))
        return moved


class KeptDraws:
    """A seed's draw is the same at every budget, so a process keeps as many as fit.

    Each budget goes through the seeds in order, so dropping the oldest draw would always drop the
    one that is needed next. Other problems' draws are dropped first, and then the newest.
    """

    def __init__(self, most_bytes: int = _BYTES_TO_KEEP) -> None:
        self._most_bytes, self._lock = most_bytes, threading.Lock()
        self._draws: dict[tuple[Hashable, Key], GaussianDraw] = {}
        self._sizes: dict[tuple[Hashable, Key], int] = {}
        self._latest: dict[int, tuple[Hashable, Key]] = {}  # The draw that each thread got last.

    def get(self, problem: TwoGroupProblem, key: Key) -> GaussianDraw:
        if problem.n < _FEWEST_TESTS_TO_KEEP:
            return GaussianDraw(problem, key)
        place, thread = (problem.source, key), threading.get_ident()
        draw = self._draws.get(place) or GaussianDraw(problem, key)
        with self._lock:
            self._draws[place] = draw
            # This thread's previous draw has since grown, by the noise that was read from it.
            for each in self._draws.keys() & {place, self._latest.get(thread)}:
                self._sizes[each] = self._draws[each].nbytes
            self._latest[thread] = place
            excess = sum(self._sizes.values()) - self._most_bytes
            while excess > 0 or len(self._draws) > _MOST_DRAWS_TO_KEEP:
                stale = (each for each in self._draws if each[0] != place[0])
                dropped = next(stale, next(reversed(self._draws)))
                del self._draws[dropped]
                excess -= self._sizes.pop(dropped)
        return draw


def _true_means(prior: Floats, truth: Flags, random: np.random.Generator) -> Floats:
    means = np.empty(truth.size)
    means[:] = prior[1]
    for h in (0, 1):
        if h or prior[3].any():  # A point null needs nothing drawn.
            tests = np.flatnonzero(truth == bool(h))
            mean, variance = prior[1 + h :: 2, tests if prior.shape[1] > 1 else 0]
            means[tests] = mean + np.sqrt(variance) * random.standard_normal(tests.size)
    return means


@jit
def _add_noise(
    means: Floats, noise: Floats, units: Floats, noise_var: float, readings: Floats
) -> None:
    for i in range(means.size):
        reading = means[i] + noise[i] * math.sqrt(noise_var / units[i])
        readings[i] = reading if units[i] > 0 else math.nan
