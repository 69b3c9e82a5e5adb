"""One trial's tests, whose readings are drawn from the likelihood's `total`."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from pipeline.models.grid.groups.family import ExponentialFamily
from pipeline.models.state import Measured
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.links import Move
from pipeline.numerics.streams import Key
from pipeline.numerics.unit_sampler import UnitSampler

_SCORES = np.linspace(-6, 6, 241)
_MOST_WHOLE_VALUES = 4000
_TABLES_TO_A_DEVIATION = 8  # Mixing two neighbours then adds at most 0.4% to a reading's variance.


@dataclass(frozen=True, eq=False)
class FamilyItems:
    family: ExponentialFamily
    means: Floats

    def moved(self, move: Move) -> Self:
        return replace(
            self, means=move(self.means, (self.family.reading.low, self.family.reading.high))
        )

    def read(self, units: Integers, random: np.random.Generator) -> Measured:
        readings, measured = np.full(units.size, np.nan), np.flatnonzero(units)
        if measured.size:
            amounts = units[measured]
            readings[measured] = self.family.draw(self.means[measured], amounts, random) / amounts
        return Measured(readings)

    def unit_sampler(self, key: Key) -> UnitSampler:
        """Compiled code cannot call SciPy, so one reading's distribution is tabulated for it."""
        means = self._means_to_tabulate()
        positions = np.interp(self.means, means, np.arange(means.size))
        one = self.family.total(means[:, None], 1)
        if self.family.reading.is_whole:
            lows, highs = one.ppf([1e-12, 1 - 1e-12]).T
            if (count := (highs - lows).max() + 1) <= _MOST_WHOLE_VALUES:
                values = lows[:, None] + np.arange(count)
                return UnitSampler.shared(key, positions, values, one.pmf(values))
        values = one.ppf(ndtr(_SCORES))
        weights = np.broadcast_to(np.exp(-(_SCORES**2) / 2), values.shape)
        # Noise of half the gap between neighbouring quantiles makes a reading continuous again.
        noise = 0.0 if self.family.reading.is_whole else np.gradient(values, axis=1) / 2
        return UnitSampler.shared(key, positions, values, weights, noise)

    def _means_to_tabulate(self) -> Floats:
        """The tests' own means, or if they are fewer, round numbers on either side of each."""
        own = np.unique(self.means)
        deviations = np.sqrt(np.maximum(self.family.variances(own), 1e-300))
        steps = np.exp2(np.floor(np.log2(deviations / _TABLES_TO_A_DEVIATION)))
        sides = np.array([np.floor(own / steps), np.ceil(own / steps)]) * steps
        rounded = np.unique(np.clip(sides, own[0], own[-1]))
        return rounded if rounded.size < own.size else own
