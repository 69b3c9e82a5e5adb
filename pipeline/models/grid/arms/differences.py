"""What two arms' readings say of the difference between their means."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pipeline.models.grid.arms.levels import Levels
from pipeline.models.grid.likelihoods.interface import Evidence, Selection
from pipeline.models.grid.likelihoods.transforms import Identity
from pipeline.numerics.checks import Floats, Integers

_LEVEL_SCORES = np.linspace(-4.5, 4.5, 17)  # The edges of the cells that a level is summed over.
_TABLE_REACH, _TABLE_STEPS = 10.0, 80  # In standard errors, each way; and in all.
_ROWS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Differences:
    """The `Evidence` of the first arm's mean less the second's. A unit is a reading in either.

    Attributes:
        pairs: by [item, arm], the rows of `arms`.
    """

    arms: Evidence
    pairs: Integers
    levels: Levels

    @classmethod
    def of(cls, arms: Evidence, levels: Levels) -> Self:
        """`arms` has each item's first arm, and then its second."""
        distinct, codes = arms.distinct()
        return cls(distinct, codes.reshape(-1, 2), levels)

    def __getitem__(self, rows: Selection) -> Self:
        return replace(self, pairs=self.pairs[rows])

    def distinct(self) -> tuple[Self, Integers]:
        keys = self.pairs[:, 0] * self.arms.units.size + self.pairs[:, 1]
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        return self[first], codes

    @cached_property
    def transform(self) -> Identity:
        low, high = self._support
        return Identity((low - high, high - low))

    @cached_property
    def units(self) -> Floats:
        """None count until both arms have some."""
        units: Floats = self._units.sum(axis=1) * self._units.all(axis=1)
        return units

    @cached_property
    def mean(self) -> Floats:
        mean: Floats = (self._means[:, 0] - self._means[:, 1]) * (self.units > 0)
        return mean

    @cached_property
    def errors(self) -> Floats:
        errors: Floats = np.hypot(*self._errors.T)
        return errors

    @property
    def saturations(self) -> Floats:
        saturations: Floats = self.arms.saturations[self.pairs].sum(axis=1)
        return saturations

    def reach(self, scores: Floats) -> Floats:
        """As for the arm whose likelihood has the longer tails."""
        first, second = (np.abs(arm.reach(scores)) / arm.errors[:, None] for arm in self._each)
        return self.errors[:, None] * np.sign(scores) * np.maximum(first, second)

    def noise(self, means: Floats) -> Floats:
        """For about as many readings again as the arms have both had, well split."""
        variances, units = self._variances(means), self._units + 0.5
        more = 2 * units.min(axis=1)
        first = _first_arms_units(more, units, variances)
        before, after = (
            (variances / each).sum(axis=1) for each in (units, units + np.c_[first, more - first])
        )
        noise: Floats = more / (1 / after - 1 / before)
        return noise

    def split(self, units: Floats, boundary: Floats, room: Floats) -> Floats:
        """By [item, arm]: each item's whole units, where they narrow the difference most."""
        first = np.rint(_first_arms_units(units, self._units, self._variances(boundary)))
        first = np.clip(first, units - room[:, 1], room[:, 0])
        return np.column_stack([first, units - first])

    def log_likelihood(self, means: Floats, edges: Floats | None = None) -> Floats:
        logs = self._integrated(means)
        if edges is not None:
            # An item far narrower than its cell has nearly all of its likelihood inside.
            cells = np.clip(np.searchsorted(edges, self.mean) - 1, 0, edges.size - 2)
            shares = math.sqrt(2 * math.pi) * self.errors / np.diff(edges)[cells]
            rows = np.flatnonzero(
                (shares < 0.75) & (edges[0] <= self.mean) & (self.mean <= edges[-1])
            )
            if rows.size:
                peaks = self[rows]._integrated(self.mean[rows, None])[:, 0]
                logs[rows, cells[rows]] = peaks + np.log(shares[rows])
        return logs

    def _integrated(self, differences: Floats) -> Floats:
        """The level is summed over cells of the sharper arm. The other's is read from a table."""
        transform, rows = self.arms.transform, np.arange(len(self.pairs))
        arm = self._errors.argmin(axis=1)
        sharper, other = self.arms[self.pairs[rows, arm]], self.arms[self.pairs[rows, 1 - arm]]
        edges = self._places(sharper, sharper.reach(_LEVEL_SCORES))
        means = transform.mean_at((edges[:, :-1] + edges[:, 1:]) / 2)
        own = _from_peak(sharper.log_likelihood(means))
        steps = np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_STEPS + 1)
        nodes = self._places(other, other.errors[:, None] * steps)
        table = _from_peak(other.log_likelihood(transform.mean_at(nodes)))
        offsets = (2.0 * arm - 1)[:, None, None] * np.atleast_2d(differences)[:, None, :]
        found = np.empty((rows.size, differences.shape[-1]))
        for start in range(0, rows.size, _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            places = transform.position(
                np.clip(means[part, :, None] + offsets[part], *self._support)
            )
            logs = _interpolated(places, nodes[part], table[part]) + own[part, :, None]
            chances = np.exp(np.clip(logs, -300, 0, out=logs), out=logs)
            wanted = differences if differences.ndim == 1 else differences[part]
            chances *= self.levels.weights(arm[part], edges[part], wanted)
            found[part] = chances.sum(axis=1)
        return np.log(np.maximum(found, 1e-300))

    def _places(self, rows: Evidence, offsets: Floats) -> Floats:
        """Positions at these offsets from each row's own, squeezed to fit on the scale."""
        places = rows.transform.position(rows.mean)[:, None] + offsets
        first, last = np.clip(places[:, [0, -1]], *self.levels.span).T[..., None]
        shares = (offsets - offsets[:, :1]) / (offsets[:, -1:] - offsets[:, :1])
        squeezed: Floats = first + np.maximum(last - first, 1e-12) * shares
        return squeezed

    def _variances(self, differences: Floats) -> Floats:
        """By [item, arm]: of one reading, at the likeliest means that have this difference."""
        transform, (low, high) = self.arms.transform, self._support
        weights = self._units + 1e-9
        second = np.average(self._means - np.c_[differences, 0 * differences], 1, weights)
        second = np.clip(
            second, low - np.minimum(differences, 0), high - np.maximum(differences, 0)
        )
        # Nothing varies at an end of the scale, but readings never show that a mean is there.
        first_end, last_end = transform.ends
        margin = np.minimum(self.arms.errors[self.pairs].min(axis=1) / 2, 0.3)
        places = transform.position(np.array([np.clip(second + differences, low, high), second]))
        means = transform.mean_at(np.clip(places, first_end + margin, last_end - margin))
        return np.column_stack([a.noise(m) for a, m in zip(self._each, means, strict=True)])

    @cached_property
    def _support(self) -> tuple[float, float]:
        ends = np.array(self.arms.transform.ends)
        finite = np.isfinite(ends)
        ends[finite] = self.arms.transform.mean_at(ends[finite])
        return float(ends[0]), float(ends[1])

    @cached_property
    def _each(self) -> tuple[Evidence, Evidence]:
        return self.arms[self.pairs[:, 0]], self.arms[self.pairs[:, 1]]

    @property
    def _units(self) -> Floats:
        return self.arms.units[self.pairs]

    @property
    def _means(self) -> Floats:
        return self.arms.mean[self.pairs]

    @cached_property
    def _errors(self) -> Floats:
        """By [item, arm]: the standard error of the mean itself, and not of its position."""
        transform, errors = self.arms.transform, self.arms.errors[self.pairs]
        places = transform.position(self._means)
        low, high = (np.clip(places + side * errors, *transform.ends) for side in (-1, 1))
        return (transform.mean_at(high) - transform.mean_at(low)) * (errors / (high - low))


def _first_arms_units(more: Floats, units: Floats, variances: Floats) -> Floats:
    """Of `more`, so that the arms' totals are in proportion to their deviations (Neyman 1934)."""
    deviations = np.sqrt(variances)
    wanted = (units.sum(axis=1) + more) * deviations[:, 0] / deviations.sum(axis=1)
    first: Floats = np.clip(wanted - units[:, 0], 0, more)
    return first


def _from_peak(logs: Floats) -> Floats:
    relative: Floats = logs - logs.max(axis=1, keepdims=True)
    return relative


def _interpolated(places: Floats, nodes: Floats, table: Floats) -> Floats:
    """Each row's values between its evenly spaced nodes, and along straight lines beyond them."""
    steps = (places - nodes[:, :1, None]) * (_TABLE_STEPS / (nodes[:, -1:] - nodes[:, :1]))[
        ..., None
    ]
    below = np.clip(steps, 0, _TABLE_STEPS - 1).astype(np.int64)
    steps -= below
    below += (_TABLE_STEPS + 1) * np.arange(len(table))[:, None, None]
    steps *= np.diff(table, append=0).take(below)
    steps += table.take(below)
    return steps
