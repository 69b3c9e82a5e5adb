"""Allowing for lost readings that may differ from the others, as when long replies time out.

This is a pattern-mixture model. An item's true mean is that of the readings which it keeps, plus a
bias: the share that it loses, times how far those lie from the rest. No data can show that
distance, so its prior is also its posterior.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, gammaln, logsumexp, ndtr, ndtri

from pipeline.numerics.checks import Floats, Integers

#: Where the scale has no end, lost readings lie within this many standard deviations of the rest.
MOST_DEVIATIONS = 3.0
_ACCIDENTS = 1  # So many lost readings of a series are taken to be like the rest.
_CHANCE_OF_BIAS = 0.8
# How far the lost readings' mean may lie towards an extreme. Often all failures have one answer.
_DISTANCES, _DISTANCE_CHANCES = np.array([0.25, 0.5, 0.75, 1]), np.array([1, 1, 1, 3]) / 6
_GAMMA_SHAPES = np.array([[0.1], [0.5], [2.0], [8.0]])  # Of loss rates that differ between items.
_TAILS = np.array([0.05, 0.95])
_HALVINGS = 30


class Lost(NamedTuple):
    """For each series, its lost `readings`, and the `events`: those lost together count once."""

    readings: Floats
    events: Floats

    @property
    def may_bias(self) -> bool:
        return bool((self.readings > _ACCIDENTS).any())


class Extremes(NamedTuple):
    """For each series, the `mean` of its readings, and the `low` and `high` for its lost ones."""

    mean: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Biases:
    """What the `items` that lost readings may be off by. The first case is no bias.

    Attributes:
        sizes, chances: by [item, case].
        low, high: each item's true mean if all its readings were at an extreme.
    """

    items: Integers
    sizes: Floats
    chances: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, lost: Lost, kept: Floats, extremes: Extremes, n: int) -> Self:
        """With two series for each of the `n` items, its mean is the first's less the second's."""
        asked = kept + lost.readings
        share = np.maximum(lost.readings - _ACCIDENTS, 0) / np.maximum(asked, 1)
        # Losses that depend on the answer strike items with different means at different rates.
        differ = _chance_that_rates_differ(lost.events, asked)
        biased = _CHANCE_OF_BIAS * (differ + (1 - differ) * share)[:, None] * (share > 0)[:, None]
        mean, low, high = extremes
        gaps = [np.outer(end - mean, _DISTANCES) for end in (low, high)]
        sizes = share[:, None] * np.hstack([0 * biased, *gaps])
        chances = np.hstack([1 - biased, biased * np.tile(_DISTANCE_CHANCES, 2) / 2])
        if kept.size > n:
            sizes = (sizes[::2, :, None] - sizes[1::2, None, :]).reshape(n, -1)
            chances = (chances[::2, :, None] * chances[1::2, None, :]).reshape(n, -1)
            low, high = low[::2] - high[1::2], high[::2] - low[1::2]
        items = np.flatnonzero(share.reshape(n, -1).any(axis=1))
        return cls(items, sizes[items], chances[items], low[items], high[items])

    def log_odds(self, unbiased: Floats, yes: Floats) -> Floats:
        """Of all items. `yes` is the chance of a yes by [item, case], for these `items`."""
        own, is_same = unbiased[self.items, None], self.sizes == 0
        yes, no = np.where(is_same, expit(own), yes), np.where(is_same, expit(-own), 1 - yes)
        sums = (np.maximum((self.chances * each).sum(axis=1), 1e-300) for each in (yes, no))
        log_odds = unbiased.copy()
        log_odds[self.items] = np.subtract(*map(np.log, sums))
        return log_odds

    def intervals(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """All items' central 90% intervals, widened. Each is taken to be that of a normal."""
        ends = np.column_stack([low, high])
        own = ends[self.items]
        centres = (own.mean(axis=1, keepdims=True) + self.sizes)[:, None, :]
        deviations = np.maximum(np.diff(own) / np.diff(ndtri(_TAILS)), 1e-300)[:, :, None]
        # Each end is found by bisection, outwards from where it is.
        inner = own
        outer = own + np.column_stack([self.sizes.min(axis=1), self.sizes.max(axis=1)])
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            below = (ndtr((middle[..., None] - centres) / deviations) * self.chances[:, None]).sum(
                2
            )
            is_inside = (below > _TAILS) == (_TAILS < 0.5)
            inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
        least, most = np.minimum(self.low, own[:, 0]), np.maximum(self.high, own[:, 1])
        ends[self.items] = np.clip(inner, least[:, None], most[:, None])
        return ends[:, 0], ends[:, 1]


def _chance_that_rates_differ(events: Floats, asked: Floats) -> float:
    """From even odds: Poisson counts at one rate, against rates from a gamma distribution."""
    expected = asked * events.sum() / asked.sum()
    shape = _GAMMA_SHAPES
    log_ratios = (
        gammaln(events + shape)
        - gammaln(shape)
        + shape * np.log(shape)
        - (events + shape) * np.log(expected + shape)
        + expected
    )
    return float(expit(logsumexp(log_ratios.sum(axis=1)) - np.log(shape.size)))
