"""What each item's readings say of its mean, for whole-number and for continuous readings.

A *position* is a mean on the axis where cells are laid out: its angle along a bounded scale, or
else the mean itself. `errors` are standard errors on that axis.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaln

from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.families import Family, Gaussian, Tilted
from pipeline.models.grid.ladder import nearest
from pipeline.numerics.checks import Flags, Floats, Integers

Rows = slice | Integers | Flags
Class = tuple[Family, Integers, Floats]  # Items that are planned alike, and means that place them.

_CHUNK = 512
_CLASS_RATIO = 2.5  # Between the variances of neighbouring classes.
_MOST_CLASS_STEPS = 5


@dataclass(frozen=True, eq=False)
class Counts:
    family: Tilted
    units: Floats
    mean: Floats

    def __getitem__(self, rows: Rows) -> Self:
        return replace(self, units=self.units[rows], mean=self.mean[rows])

    def position(self, means: Floats) -> Floats:
        return self.family.angle(means)

    def mean_at(self, positions: Floats) -> Floats:
        return self.family.mean_at(positions)

    @cached_property
    def errors(self) -> Floats:
        low, width, units = self.family.low, self.family.width, self.units
        # Half a reading in the middle keeps a mean off the ends, where nothing varies.
        inner = (units * (self.mean - low) + width / 4) / (units + 0.5)
        of_most = self.family.variances(low + inner) / (inner * (width - inner)) if width > 1 else 1
        return 0.5 * np.sqrt(of_most / np.maximum(units, 1e-12))

    def reach(self, scores: Floats) -> Floats:
        """By [row, score]: the offsets in position that are as unlikely as these normal scores."""
        return self.errors[:, None] * scores

    def log_likelihood(self, means: Floats, edges: Floats | None = None) -> Floats:
        return self.family.log_likelihood(self.units, self.units * self.mean, means)

    def distinct(self) -> tuple[Self, Integers]:
        """One row for all the items with the same readings, and each item's row."""
        keys = self.units + 1j * np.rint(self.units * self.mean * 1024)
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        return self[first], codes

    def likeness(self) -> Floats:
        """Equal for rows whose likelihoods have nearly the same shape."""
        errors: Floats = np.rint(5 * np.log(self.errors))
        return errors

    def averaged(self, codes: Integers, counts: Floats) -> Self:
        units = np.bincount(codes, self.units)
        sums = np.bincount(codes, self.units * self.mean)
        return replace(self, units=units / counts, mean=sums / units)

    def classes(self, boundaries: tuple[float, ...]) -> Iterator[Class]:
        yield self.family, np.arange(self.units.size), self.mean


@dataclass(frozen=True, eq=False)
class Averages:
    """The variance of an item's readings is a mixture of scaled inverse χ² parts.

    Attributes:
        variances, shares: each part's scale and chance, by [item, part].
        freedoms: the degrees of freedom that an item's parts have in common.
    """

    units: Floats
    mean: Floats
    variances: Floats
    shares: Floats
    freedoms: Floats

    def __getitem__(self, rows: Rows) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @cached_property
    def variance(self) -> Floats:
        """With `freedom`, the single part that is most like an item's mixture."""
        variance: Floats = np.exp((self.shares * np.log(self.variances)).sum(axis=1))
        return variance

    @cached_property
    def freedom(self) -> Floats:
        gaps = np.log(self.variances / self.variance[:, None])
        freedom: Floats = np.maximum(
            1 / (1 / self.freedoms + (self.shares * gaps**2).sum(axis=1) / 2), 1
        )
        return freedom

    def position(self, means: Floats) -> Floats:
        return means

    def mean_at(self, positions: Floats) -> Floats:
        return positions

    @property
    def errors(self) -> Floats:
        return np.sqrt(self.variance / np.maximum(self.units, 1e-100))

    def reach(self, scores: Floats) -> Floats:
        """By [row, score]: the offsets in position that are as unlikely as these normal scores."""
        freedom = self.freedom[:, None]
        stretched = np.sqrt(freedom * np.expm1(scores**2 / (freedom - 0.5)))
        return self.errors[:, None] * np.sign(scores) * stretched

    def log_likelihood(self, means: Floats, edges: Floats | None = None) -> Floats:
        """The t likelihood by [row, mean]. With `edges`, no item falls between two cells."""
        parts = self._parts(means)
        logs: Floats = parts[0]
        if len(parts) > 1:
            logs = parts.max(axis=0)
            logs += np.log(np.exp(np.maximum(parts - logs, -50)).sum(axis=0))
        if edges is not None:
            # An item far narrower than its cell has nearly all of its likelihood inside.
            cells = np.clip(np.searchsorted(edges, self.mean) - 1, 0, edges.size - 2)
            errors, widths = self.errors, edges[cells + 1] - edges[cells]
            inside = (edges[0] <= self.mean) & (self.mean <= edges[-1])
            narrow = np.flatnonzero(inside & (errors < 0.3 * widths))
            half = np.minimum(self.freedoms[narrow], 1e4) / 2
            area = np.log(2 * math.pi * half) / 2 + gammaln(half) - gammaln(half + 0.5)
            logs[narrow, cells[narrow]] = area + np.log(errors[narrow] / widths[narrow])
        return logs

    def precisions(self, means: Floats) -> Floats:
        """By [row, mean]: the expected 1/variance of the item's readings, if that is its mean."""
        parts, freedoms = self._parts(means), self.freedoms[:, None]
        chances = np.exp(parts - parts.max(axis=0))
        squares = self.units[:, None] * (means - self.mean[:, None]) ** 2
        each = (freedoms + 1) / (freedoms * self.variances.T[..., None] + squares)
        return np.average(each, axis=0, weights=chances)

    def _parts(self, means: Floats) -> Floats:
        """Each part's log-likelihood times its share, by [part, row, mean]."""
        variances, freedoms = self.variances.T[..., None], self.freedoms[:, None]
        logs: Floats = (means - self.mean[:, None]) ** 2 * (
            self.units[:, None] / freedoms / variances
        )
        np.log1p(logs, out=logs)
        logs *= -(freedoms + 1) / 2
        logs += np.log(np.maximum(self.shares.T[..., None], 1e-300))
        logs -= np.log(variances / self.variance[:, None]) / 2
        return logs

    def distinct(self) -> tuple[Self, Integers]:
        return self, np.arange(self.units.size)

    def likeness(self) -> Floats:
        """Equal for rows whose likelihoods have nearly the same shape."""
        leaning = np.rint(2 * (self.shares * np.arange(self.shares.shape[1])).sum(axis=1))
        tails = np.rint(6 / np.sqrt(self.freedom))
        likeness: Floats = np.rint(5 * np.log(self.errors)) + tails / 8 + leaning / 64
        return likeness

    def averaged(self, codes: Integers, counts: Floats) -> Self:
        def average(column: Floats) -> Floats:
            return np.bincount(codes, column) / counts

        variances = np.column_stack([average(part / self.units) for part in self.variances.T])
        shares = np.column_stack([average(part) for part in self.shares.T])
        freedoms = 1 / average(1 / self.freedoms)
        return type(self)(np.ones(counts.size), average(self.mean), variances, shares, freedoms)

    def classes(self, boundaries: tuple[float, ...]) -> Iterator[Class]:
        """Items of similar noise share a plan. Each is placed so as to be just as much in doubt."""
        boundary, logs = nearest(boundaries, self.mean), np.log(self.variance)
        t = (self.mean - boundary) / self.errors
        scores = np.sign(t) * np.sqrt((self.freedom - 0.5) * np.log1p(t * t / self.freedom))
        steps = np.rint((logs - np.median(logs)) / math.log(_CLASS_RATIO))
        steps = np.clip(steps, -_MOST_CLASS_STEPS, _MOST_CLASS_STEPS)
        for step in np.unique(steps):
            items = np.flatnonzero(steps == step)
            variance = math.exp(logs[items].mean())
            errors = np.sqrt(variance / np.maximum(self.units[items], 1e-100))
            yield Gaussian(variance), items, boundary[items] + scores[items] * errors


Evidence = Counts | Averages


def chunks(count: int) -> Iterator[slice]:
    """Rows in pieces whose likelihoods fit in the processor's cache."""
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def likelihood(evidence: Evidence, means: Floats, edges: Floats | None) -> Floats:
    """By [row, mean], scaled to a peak of 1 in each row."""
    logs = evidence.log_likelihood(means, edges)
    logs -= logs.max(axis=1, keepdims=True)
    # The floor keeps clear of subnormal numbers, which are slow, and keeps log-odds finite.
    return np.exp(np.maximum(logs, -600, out=logs), out=logs)


def log_odds(evidence: Evidence, distribution: Distribution) -> Floats:
    rows, codes = evidence.distinct()
    weights = np.array([distribution.null, distribution.alternative]).T
    chances = np.empty((rows.units.size, 2))
    for part in chunks(rows.units.size):
        chances[part] = likelihood(rows[part], distribution.means, distribution.edges) @ weights
    logs = np.log(np.maximum(chances, 1e-300))
    odds: Floats = logs[:, 1] - logs[:, 0]
    return odds[codes]


def thinned(evidence: Evidence, edges: Floats, most: int) -> tuple[Evidence, Floats]:
    """Rows and their counts. Past `most` rows, those that cells cannot tell apart are merged."""
    rows, codes = evidence.distinct()
    if rows.units.size <= most:
        return rows, np.bincount(codes).astype(np.float64)
    positions, edges = evidence.position(evidence.mean), evidence.position(edges)
    cells = np.clip(np.searchsorted(edges, positions) - 1, 0, edges.size - 2)
    width = np.maximum(evidence.errors / 4, np.diff(edges)[cells] / 2)
    width = np.exp2(np.floor(np.log2(width)))
    keys = (np.floor(positions / width) + 0.5) * width + 1j * evidence.likeness()
    _, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return evidence.averaged(codes, counts.astype(np.float64)), counts.astype(np.float64)
