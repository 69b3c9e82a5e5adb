"""Where a study's items come from: a named distribution, a recording, or what was learnt."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
from scipy.special import ndtr

from pipeline.common.errors import InputError
from pipeline.models.grid.axis import Axis, Focus
from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.likelihoods.interface import KnownLikelihood
from pipeline.models.grid.likelihoods.items import Items, SimulatedItems
from pipeline.models.grid.question import Question
from pipeline.models.grid.readings import PlainRows, Totals
from pipeline.models.grid.region import Region
from pipeline.models.grid.scipy_laws import frozen_law
from pipeline.models.interface import array_bytes
from pipeline.models.recorded_batches import RecordedBatches
from pipeline.models.state import Measured, State
from pipeline.numerics.checks import Flags, Floats, Integers
from pipeline.numerics.links import Move
from pipeline.numerics.streams import Key, generator
from pipeline.numerics.unit_sampler import UnitSampler

_CELLS, _CELLS_PER_E_FOLD, _FINEST = 60, 8.0, 2e-4
_PARTS = 8  # Of a cell, to find the mean within it.
_TAIL = 1e-9
_MOST_QUANTILES = 20_000
_MOST_OFF_SCALE = 0.25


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

    def moved(self, move: Move) -> "ThresholdDraw":
        return replace(self, items=cast(SimulatedItems, self.items).moved(move))


class Population(Protocol):
    def draw(self, key: Key, n: int) -> ThresholdDraw: ...


@dataclass(frozen=True, eq=False)
class Named:
    """Means from `scipy.stats`. Those beyond a bounded scale are moved to its end."""

    question: Question
    name: str
    arguments: tuple[float, ...]
    likelihood: KnownLikelihood
    support: tuple[float, float]

    def draw(self, key: Key, n: int) -> ThresholdDraw:
        means = self.means(n, generator(key))
        return ThresholdDraw(key, self.question.answers(means), self.likelihood.items(means))

    def means(self, n: int, random: np.random.Generator) -> Floats:
        means: Floats = np.clip(self._law.rvs(n, random_state=random) * 1.0, *self.support)
        return means

    def region(self, n: int) -> Region:
        """What the question comes down to, for this many items."""
        count = min(10 * n, _MOST_QUANTILES)
        means = np.clip(self._law.ppf((np.arange(count) + 0.5) / count), *self.support)
        return self.question.region_among(means, np.full(count, n / count))

    def check(self) -> None:
        """Raises InputError if much of the distribution is off the scale."""
        law, (low, high) = self._law, self.support
        off_scale = float(law.cdf(np.nextafter(low, -np.inf)) + law.sf(high))
        if off_scale > _MOST_OFF_SCALE and math.isinf(high):
            raise InputError(
                f"{off_scale:.0%} of model.means lies below {low:g}, the least reading; choose a "
                "distribution such as gamma or lognorm"
            )
        if off_scale > _MOST_OFF_SCALE:
            raise InputError(
                f"{off_scale:.0%} of model.means lies outside the scale, {low:g} to {high:g}; end "
                f"model.means.args with a location and a scale, as in [2, 2, {low:g}, "
                f"{high - low:g}] for a beta distribution"
            )

    def distribution(self, region: Region) -> Distribution:
        law, (low, high) = self._law, self.support
        quantiles = np.clip(law.ppf(ndtr(np.linspace(-6, 6, 121))), low, high)
        discrete = hasattr(law.dist, "pmf")
        if discrete and quantiles[-1] - quantiles[0] < 1e6:
            first, last = law.ppf([_TAIL, 1 - _TAIL])
            values = first + np.arange(min(last - first, 1e6) + 1)
            chances = law.pmf(values)
            return gathered(region, np.clip(values, low, high), chances, self.likelihood)
        edges = _edges(region.boundaries, quantiles[[0, 52, 60, 68, -1]], self.likelihood)
        parts = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(_PARTS) / _PARTS
        cuts = np.unique(np.concatenate([parts.ravel(), edges[-1:], quantiles]))
        values = np.concatenate([cuts[:1], (cuts[:-1] + cuts[1:]) / 2, cuts[-1:]])
        chances = np.maximum(np.diff(law.cdf(cuts), prepend=0, append=1), 0)
        return _binned(region, values, chances, edges)

    @property
    def _law(self) -> Any:
        return frozen_law("model.means", self.name, self.arguments)


@dataclass(frozen=True, eq=False)
class Recorded:
    """The recorded items, whose truth is the mean of all their readings."""

    question: Question
    rows: PlainRows
    likelihood: KnownLikelihood
    batches: RecordedBatches | None = None

    @cached_property
    def totals(self) -> Totals:
        totals = Totals.of(self.rows)
        size = np.sqrt(totals.mean**2 + totals.squares / totals.spent)
        for boundary in self.question.boundaries:  # Summing may have rounded a mean off it.
            totals.mean[np.abs(totals.mean - boundary) < 1e-12 * size] = boundary
        return totals

    def draw(self, key: Key, n: int) -> ThresholdDraw:
        truth = self.question.answers(self.totals.mean)
        items, order = self.resampled(key)
        return ThresholdDraw(key, truth[order], items)

    def resampled(self, key: Key) -> tuple[Items, Integers]:
        """As `KnownLikelihood.resampled`."""
        if self.batches is None:
            return self.likelihood.resampled(self.rows, key)
        return self.batches, np.arange(self.totals.mean.size)


def sampled(
    distribution: Distribution, likelihood: KnownLikelihood, key: Key, n: int
) -> ThresholdDraw:
    weights = np.concatenate([distribution.null, distribution.alternative])
    picks = generator(key).choice(weights.size, n, p=weights / weights.sum())
    truth, cells = np.divmod(picks, distribution.means.size)
    return ThresholdDraw(key, truth == 1, likelihood.items(distribution.means[cells]))


def gathered(
    region: Region, values: Floats, chances: Floats, likelihood: KnownLikelihood
) -> Distribution:
    """The distribution with these atoms, those in one small cell merged at their mean."""
    order = np.argsort(values, kind="stable")
    values, chances = values[order], chances[order] / chances.sum()
    marks = np.searchsorted(np.cumsum(chances), [0.2, 0.5, 0.8])
    return _binned(
        region, values, chances, _edges(region.boundaries, values[[0, *marks, -1]], likelihood)
    )


def _edges(boundaries: tuple[float, ...], marks: Floats, likelihood: KnownLikelihood) -> Floats:
    """`marks` are the least mean, the quantiles at 20%, 50% and 80%, and the greatest."""
    transform, marks = likelihood.transform, likelihood.transform.position(marks)
    places = tuple(transform.position(np.array(boundaries)).tolist())
    low, high = transform.ends
    if math.isfinite(high - low):
        axis, finest = Axis(low, high, (Focus((low + high) / 2, 2),)), _FINEST / 2
    else:
        deviation = likelihood.least_error(boundaries[0])
        width = max((marks[3] - marks[1]) / 2, 0.01 * deviation)
        low, high = max(min(marks[0], places[0] - width), low), max(marks[4], places[-1] + width)
        axis, finest = (
            Axis(low, high, (Focus(marks[2], width),)),
            _FINEST * min(deviation, 100 * width),
        )
    return transform.mean_at(axis.edges(_CELLS, places, finest, _CELLS_PER_E_FOLD))


def _binned(region: Region, values: Floats, chances: Floats, edges: Floats) -> Distribution:
    values, chances = values[chances > 0], chances[chances > 0] / chances.sum()
    yes = region.answers(values)
    cells, codes = np.unique(2 * np.searchsorted(edges, values) + yes, return_inverse=True)
    weights, yes = np.bincount(codes, chances), cells % 2 == 1
    means = np.bincount(codes, chances * values) / weights
    return Distribution(means, weights * ~yes, weights * yes, region.boundaries)
