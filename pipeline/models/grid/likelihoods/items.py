"""One trial's items, as sources of simulated readings."""

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy.special import gammaln

from pipeline.models.grid.likelihoods.tilted import Tilted
from pipeline.models.grid.readings import PlainRows
from pipeline.models.state import Measured
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.links import Move
from pipeline.numerics.streams import Key
from pipeline.numerics.unit_sampler import UnitSampler

_MOST_COUNTS = 200


class Items(Protocol):
    """One trial's items."""

    def read(self, units: Integers, random: np.random.Generator) -> Measured: ...

    def unit_sampler(self, key: Key) -> UnitSampler: ...


class SimulatedItems(Items, Protocol):
    def moved(self, move: Move) -> Self:
        """With other means."""


@dataclass(frozen=True, eq=False)
class DiscreteItems:
    """Whole-number readings from `low` up, with their chances by [item, reading]."""

    low: int
    chances: Floats

    def read(self, units: Integers, random: np.random.Generator) -> Measured:
        counts = random.multinomial(units, self.chances)
        sums = counts @ (self.low + np.arange(counts.shape[1]))
        return Measured(sums / np.where(units > 0, units, np.nan))

    def unit_sampler(self, key: Key) -> UnitSampler:
        n, count = self.chances.shape
        ratings = np.tile(self.low + np.arange(count, dtype=np.float64), n)
        return UnitSampler.with_replacement(key, np.full(n, count), ratings, self.chances.ravel())


@dataclass(frozen=True, eq=False)
class TiltedItems(DiscreteItems):
    family: Tilted
    means: Floats

    @classmethod
    def of(cls, family: Tilted, means: Floats) -> Self:
        return cls(family.low, family.probabilities(means), family, means)

    def moved(self, move: Move) -> Self:
        return self.of(self.family, move(self.means, self.family.support))


@dataclass(frozen=True, eq=False)
class GaussianItems:
    """Gaussian readings."""

    means: Floats
    variances: Floats

    def moved(self, move: Move) -> Self:
        return replace(self, means=move(self.means, (-math.inf, math.inf)))

    def read(self, units: Integers, random: np.random.Generator) -> Measured:
        errors = np.sqrt(self.variances / np.where(units > 0, units, np.nan))
        readings = self.means + errors * random.standard_normal(units.size)
        freedom = np.maximum(units - 1.0, 0)
        return Measured(readings, self.variances * random.gamma(freedom / 2, 2), freedom)

    def unit_sampler(self, key: Key) -> UnitSampler:
        return UnitSampler.gaussian(key, self.means, self.variances)


@dataclass(frozen=True, eq=False)
class PoissonItems:
    means: Floats

    def moved(self, move: Move) -> Self:
        return replace(self, means=move(self.means, (0, math.inf)))

    def read(self, units: Integers, random: np.random.Generator) -> Measured:
        return Measured(random.poisson(units * self.means) / np.where(units > 0, units, np.nan))

    def unit_sampler(self, key: Key) -> UnitSampler:
        """Counts within seven standard deviations. If those are many, evenly spaced ones."""
        means, reach = np.maximum(self.means, 1e-300), 7 * np.sqrt(self.means) + 7
        first, strides = np.maximum(np.floor(means - reach), 0), np.ceil(reach / _MOST_COUNTS * 2)
        lengths = np.ceil((means + reach - first) / strides).astype(np.int64)
        items = np.repeat(np.arange(means.size), lengths)
        steps = np.arange(items.size) - (np.cumsum(lengths) - lengths)[items]
        counts = first[items] + strides[items] * steps
        chances = np.exp(counts * np.log(means[items]) - means[items] - gammaln(counts + 1))
        return UnitSampler.with_replacement(key, lengths, counts, chances)


@dataclass(frozen=True, eq=False)
class RecordedItems:
    """Recorded readings, drawn with replacement. Rows are in the items' order."""

    rows: PlainRows

    def read(self, units: Integers, random: np.random.Generator) -> Measured:
        rows, items = self.rows, np.repeat(np.arange(units.size), units)
        spent = np.bincount(rows.index, rows.units)
        places = np.cumsum(spent)[items] - spent[items] * random.random(items.size)
        picks = np.minimum(np.searchsorted(np.cumsum(rows.units), places), rows.units.size - 1)
        # A row that summarises several readings stands for a Gaussian with their spread.
        spread = np.sqrt(np.nan_to_num(rows.squares) / rows.units)[picks]
        values = rows.value[picks] + spread * random.standard_normal(items.size)
        means = np.bincount(items, values, units.size) / np.where(units > 0, units, np.nan)
        squares = np.bincount(items, (values - means[items]) ** 2, units.size)
        return Measured(means, squares.astype(np.float64), np.maximum(units - 1.0, 0))

    def unit_sampler(self, key: Key) -> UnitSampler:
        rows = self.rows
        spread = np.sqrt(np.nan_to_num(rows.squares) / rows.units)
        return UnitSampler.with_replacement(
            key, np.bincount(rows.index), rows.value, rows.units, spread
        )
