"""A draw whose noise is Student's t for each unit, with the variance that it had."""

import copy
import math

import numpy as np

from pipeline.models.interface import Draw
from pipeline.models.state import Measured, State
from pipeline.numerics.checks import Floats
from pipeline.numerics.jit import jit
from pipeline.numerics.links import Move
from pipeline.numerics.splitmix import normal, stream_of, t_precision
from pipeline.numerics.unit_sampler import UnitSampler


class HeavyTailed:
    """The same truth and means as the Gaussian draw. Fractional units are read in equal parts."""

    def __init__(self, gaussian: Draw, df: float) -> None:
        self.key, self.truth = gaussian.key, gaussian.truth
        self._sampler = gaussian.unit_sampler()._replace(df=df)

    @property
    def nbytes(self) -> int:
        return self.truth.nbytes + self._sampler.values.nbytes + self._sampler.details.nbytes

    def unit_sampler(self) -> UnitSampler:
        return self._sampler

    def moved(self, move: Move) -> "HeavyTailed":
        moved, means = copy.copy(self), move(self._sampler.values, (-math.inf, math.inf))
        moved._sampler = self._sampler._replace(values=means)
        return moved

    def read(self, state: State, units: Floats) -> Measured:
        means, squares, _, _ = self._stage(state.units, units)
        if not state.problem.uses_spread:
            return Measured(means)
        return Measured(means, squares, np.maximum(np.ceil(units) - 1, 0))

    def as_gaussian(self, state: State) -> State:
        """The evidence of one who also knew each unit's variance, and weighed it by that.

        A t is a Gaussian of random variance, so that posterior is exact, and the loss that it
        expects has the right mean for any decisions that are made from the readings.
        """
        weighed = State.start(state.problem, state.budget, state.stages)
        for stage, units in enumerate(state.units):
            _, _, weights, means = self._stage(state.units[:stage], units)
            weighed = weighed.after(weights, means)
        return weighed

    def _stage(self, past: tuple[Floats, ...], units: Floats) -> Floats:
        sampler, used = self._sampler, sum(map(np.ceil, past), np.zeros(units.size))
        return _read(sampler.seed, sampler.values, sampler.sds, sampler.df, used, units)


@jit
def _read(
    seed: np.uint64, means: Floats, sds: Floats, df: float, used: Floats, units: Floats
) -> Floats:
    """By [field, test]: the mean and its squares; then the precision in units, and its mean."""
    found = np.empty((4, units.size))
    for test in range(units.size):
        parts = math.ceil(units[test])
        part, total, squares, weight, weighed = units[test] / parts, 0.0, 0.0, 0.0, 0.0
        for unit in range(int(used[test]), int(used[test]) + parts):
            stream = stream_of(seed, test, unit)
            precision = part * t_precision(stream, df)
            noise = sds[test] / math.sqrt(precision) * normal(stream, 2)
            total, squares = total + noise, squares + noise**2
            weight, weighed = weight + precision, weighed + precision * noise
        found[0, test] = means[test] + total / parts
        found[1, test] = part * max(squares - total**2 / parts, 0.0) if parts else 0.0
        found[2, test], found[3, test] = weight, means[test] + weighed / weight
    return found
