"""Where a study's items come from: a named distribution, a recording, or what was learnt."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr

from pipeline.common.errors import InputError
from pipeline.common.fields import unknown
from pipeline.models.grid.cells import Axis, Focus
from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.families import Tilted
from pipeline.models.grid.question import Question
from pipeline.models.grid.readings import PlainRows, Totals, is_run
from pipeline.models.interface import array_bytes
from pipeline.models.state import Measured, State
from pipeline.numerics.checks import Flags, Floats, Integers
from pipeline.numerics.streams import Key, generator
from pipeline.numerics.unit_sampler import UnitSampler

_CELLS, _CELLS_PER_E_FOLD, _FINEST = 60, 8.0, 2e-4
_PARTS = 8  # Of a cell, to find the mean within it.
_TAIL = 1e-9
_MOST_OFF_SCALE = 0.25


class Items(Protocol):
    """One trial's items."""

    def read(self, units: Integers, random: np.random.Generator) -> Measured: ...

    def unit_sampler(self, key: Key) -> UnitSampler: ...


@dataclass(eq=False)
class ThresholdDraw:
    key: Key
    truth: Flags
    items: Items

    @property
    def nbytes(self) -> int:
        return array_bytes(self, self.items)

    def read(self, state: State, units: Floats) -> Measured:
        # An empty stage uses no random numbers, so sitting one out changes nothing.
        round_ = state.stages_used
        return self.items.read(np.rint(units).astype(np.int64), generator((*self.key, round_)))

    def unit_sampler(self) -> UnitSampler:
        return self.items.unit_sampler(self.key)


@dataclass(frozen=True, eq=False)
class Raters:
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
class Gauges:
    """Gaussian readings."""

    means: Floats
    variances: Floats

    def read(self, units: Integers, random: np.random.Generator) -> Measured:
        errors = np.sqrt(self.variances / np.where(units > 0, units, np.nan))
        readings = self.means + errors * random.standard_normal(units.size)
        freedom = np.maximum(units - 1.0, 0)
        return Measured(readings, self.variances * random.gamma(freedom / 2, 2), freedom)

    def unit_sampler(self, key: Key) -> UnitSampler:
        return UnitSampler.gaussian(key, self.means, self.variances)


@dataclass(frozen=True, eq=False)
class Replicates:
    """Recorded continuous readings, drawn with replacement. Rows are in the items' order."""

    rows: PlainRows
    spent: Floats

    def read(self, units: Integers, random: np.random.Generator) -> Measured:
        rows, items = self.rows, np.repeat(np.arange(units.size), units)
        places = np.cumsum(self.spent)[items] - self.spent[items] * random.random(items.size)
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


class Population(Protocol):
    def draw(self, key: Key, n: int) -> ThresholdDraw: ...


@dataclass(frozen=True, eq=False)
class Named:
    """Means from `scipy.stats`. Those beyond a bounded scale are moved to its end."""

    question: Question
    name: str
    arguments: tuple[float, ...]
    noise: Tilted | Floats  # The family, or each item's variance.

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Named, (self.question, self.name, self.arguments, self.noise)

    def draw(self, key: Key, n: int) -> ThresholdDraw:
        means = np.clip(self._law.rvs(n, random_state=generator(key)) * 1.0, *self._range)
        return ThresholdDraw(key, self.question.answers(means), _items(means, self.noise))

    def distribution(self) -> Distribution:
        """Raises InputError if much of it is off the scale."""
        law, (low, high) = self._law, self._range
        off_scale = float(law.cdf(np.nextafter(low, -np.inf)) + law.sf(high))
        if off_scale > _MOST_OFF_SCALE:
            raise InputError(
                f"{off_scale:.0%} of model.means lies outside the scale, {low:g} to {high:g}; end "
                f"model.means.args with a location and a scale, as in [2, 2, {low:g}, "
                f"{high - low:g}] for a beta distribution"
            )
        quantiles = np.clip(law.ppf(ndtr(np.linspace(-6, 6, 121))), low, high)
        discrete = hasattr(law.dist, "pmf")
        if discrete and quantiles[-1] - quantiles[0] < 1e6:
            first, last = law.ppf([_TAIL, 1 - _TAIL])
            values = first + np.arange(min(last - first, 1e6) + 1)
            chances = law.pmf(values)
            return gathered(self.question, np.clip(values, low, high), chances, self.noise)
        edges = _edges(self.question, quantiles[[0, 52, 60, 68, -1]], self.noise)
        parts = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(_PARTS) / _PARTS
        cuts = np.unique(np.concatenate([parts.ravel(), edges[-1:], quantiles]))
        values = np.concatenate([cuts[:1], (cuts[:-1] + cuts[1:]) / 2, cuts[-1:]])
        chances = np.maximum(np.diff(law.cdf(cuts), prepend=0, append=1), 0)
        return _binned(self.question, values, chances, edges)

    @property
    def _range(self) -> tuple[float, float]:
        return self.question.scale or (-math.inf, math.inf)

    @cached_property
    def _law(self) -> Any:
        from scipy import stats  # Slow to import, and only simulation needs it.

        family = getattr(stats, self.name, None)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            kinds = stats.rv_continuous | stats.rv_discrete
            names = [name for name in dir(stats) if isinstance(getattr(stats, name), kinds)]
            message = unknown("distribution", self.name, names, listed=False)
            raise InputError(
                f"model.means.distribution: {message.removesuffix('; see --help')}; name one from "
                "scipy.stats, such as beta, norm or uniform"
            )
        shapes = [family.shapes] if family.shapes else []
        takes = ", ".join([*shapes, "loc" if hasattr(family, "pmf") else "loc, scale"])
        try:
            law = family(*(int(x) if float(x).is_integer() else x for x in self.arguments))
            if not np.isnan(law.support()).any():
                return law
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"model.means.args is {list(self.arguments)}, which scipy.stats.{self.name} does not "
            f"accept; it takes [{takes}], of which loc and scale may be left out"
        )


@dataclass(frozen=True, eq=False)
class Recorded:
    """The recorded items, whose truth is the mean of all their readings."""

    question: Question
    rows: PlainRows
    family: Tilted | None

    @cached_property
    def totals(self) -> Totals:
        totals = Totals.of(self.rows)
        size = np.sqrt(totals.mean**2 + totals.squares / totals.spent)
        for boundary in self.question.boundaries:  # Summing may have rounded a mean off it.
            totals.mean[np.abs(totals.mean - boundary) < 1e-12 * size] = boundary
        return totals

    def draw(self, key: Key, n: int) -> ThresholdDraw:
        truth = self.question.answers(self.totals.mean)
        if self.family is None:  # Items keep their places, by which `optimal` knows their noise.
            return ThresholdDraw(key, truth, Replicates(self.rows, self.totals.spent))
        # Policies break ties by position, so no item may keep a place that could favour it.
        order = generator(key).permutation(n)
        return ThresholdDraw(key, truth[order], Raters(self.family.low, self._chances[order]))

    @cached_property
    def _chances(self) -> Floats:
        assert self.family is not None
        rows, run = self.rows, is_run(self.rows)
        counts = np.zeros((self.totals.spent.size, self.family.width + 1))
        ratings = (rows.value[run] - self.family.low).astype(np.int64)
        np.add.at(counts, (rows.index[run], ratings), rows.units[run])
        summaries = self.family.probabilities(rows.value[~run]) * rows.units[~run, None]
        np.add.at(counts, rows.index[~run], summaries)
        chances: Floats = counts / counts.sum(axis=1, keepdims=True)
        return chances


def sampled(distribution: Distribution, noise: Tilted | Floats, key: Key, n: int) -> ThresholdDraw:
    weights = np.concatenate([distribution.null, distribution.alternative])
    picks = generator(key).choice(weights.size, n, p=weights / weights.sum())
    truth, cells = np.divmod(picks, distribution.means.size)
    return ThresholdDraw(key, truth == 1, _items(distribution.means[cells], noise))


def gathered(
    question: Question, values: Floats, chances: Floats, noise: Tilted | Floats
) -> Distribution:
    """The distribution with these atoms, those in one small cell merged at their mean."""
    order = np.argsort(values, kind="stable")
    values, chances = values[order], chances[order] / chances.sum()
    marks = np.searchsorted(np.cumsum(chances), [0.2, 0.5, 0.8])
    return _binned(question, values, chances, _edges(question, values[[0, *marks, -1]], noise))


def _items(means: Floats, noise: Tilted | Floats) -> Items:
    if isinstance(noise, Tilted):
        return Raters(noise.low, noise.probabilities(means))
    return Gauges(means, noise)


def _edges(question: Question, marks: Floats, noise: Tilted | Floats) -> Floats:
    """`marks` are the least mean, the quantiles at 20%, 50% and 80%, and the greatest."""
    if isinstance(noise, Tilted):
        places = tuple(noise.angle(np.array(question.boundaries)).tolist())
        axis = Axis(0, math.pi / 2, (Focus(math.pi / 4, 2),))
        return noise.mean_at(axis.edges(_CELLS, places, _FINEST / 2, _CELLS_PER_E_FOLD))
    places, deviation = question.boundaries, math.sqrt(noise.min())
    width = max((marks[3] - marks[1]) / 2, 0.01 * deviation)
    ends = min(marks[0], places[0] - width), max(marks[4], places[-1] + width)
    finest = _FINEST * min(deviation, 100 * width)
    return Axis(*ends, (Focus(marks[2], width),)).edges(_CELLS, places, finest, _CELLS_PER_E_FOLD)


def _binned(question: Question, values: Floats, chances: Floats, edges: Floats) -> Distribution:
    values, chances = values[chances > 0], chances[chances > 0] / chances.sum()
    yes = question.answers(values)
    cells, codes = np.unique(2 * np.searchsorted(edges, values) + yes, return_inverse=True)
    weights, yes = np.bincount(codes, chances), cells % 2 == 1
    means = np.bincount(codes, chances * values) / weights
    return Distribution(means, weights * ~yes, weights * yes, question.boundaries)
