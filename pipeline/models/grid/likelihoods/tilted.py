"""The tilted family, for whole numbers on a scale."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import expit, gammaln

from pipeline.models.grid.likelihoods.nodes import REACH, shared_out, whole_nodes
from pipeline.models.grid.likelihoods.transforms import Arcsine
from pipeline.numerics.checks import Floats

_STEP = 0.5  # In the table of the conjugate normaliser's remainders.
_LOG_WEIGHTS, _LOGITS = np.linspace(-7, 4.5, 24), np.linspace(-12, 12, 49)


@dataclass(frozen=True)
class Tilted:
    """Whole numbers y from `low` up, with chances in proportion to frequency × exp(η·y).

    η gives the item's mean. Two equal frequencies make Bernoulli readings.
    """

    low: int
    frequencies: tuple[float, ...]

    @property
    def width(self) -> int:
        return len(self.frequencies) - 1

    @property
    def transform(self) -> Arcsine:
        return Arcsine(self.low, self.width)

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.low + self.width

    def own_share(self, ratio: float) -> float:
        return 1 / (1 + ratio / self.width)

    def log_normaliser(self, weights: Floats, sums: Floats) -> Floats:
        shares = np.clip((sums / weights - self.low) / self.width, 1e-13, 1 - 1e-13)
        logs = self._leading_terms(weights, shares)
        if self.width > 1:
            places = np.log(weights) - _LOG_WEIGHTS[0], np.log(shares / (1 - shares)) - _LOGITS[0]
            indices = np.array(np.broadcast_arrays(*places)) / _STEP
            logs += map_coordinates(self._remainders, indices, order=1, mode="nearest")
        return logs

    def errors(self, units: Floats, means: Floats) -> Floats:
        # Half a reading in the middle keeps a mean off the ends, where nothing varies.
        inner = self.low + (units * (means - self.low) + self.width / 4) / (units + 0.5)
        relative = self.variances(inner) / self.transform.stretch(inner) if self.width > 1 else 0.25
        return np.sqrt(relative / units)

    def probabilities(self, means: Floats) -> Floats:
        """By [mean, reading]."""
        return self._tilted(self._tilt(means))[0]

    def variances(self, means: Floats) -> Floats:
        return np.interp(means - self.low, self._table[1], self._table[4])

    def variance_at(self, mean: float) -> float:
        return float(self.variances(np.array(mean)))

    def log_likelihood(self, units: Floats, sums: Floats, means: Floats) -> Floats:
        tilt = self._tilt(means)
        above, normaliser = sums - units * self.low, self._tilted(tilt)[1]
        if means.ndim == 1:
            logs: Floats = np.array([above, -units]).T @ np.array([tilt, normaliser])
            return logs
        return above[:, None] * tilt - units[:, None] * normaliser

    def band(self, units: int, boundary: float) -> tuple[float, float]:
        """The least and the greatest sum in doubt, by the root of the likelihood ratio."""
        tilts, means, _, normalisers, _ = self._table
        tilt = self._tilt(np.array([boundary]))
        divergence = (tilts - tilt) * means - normalisers + self._tilted(tilt)[1]
        roots = np.sign(tilts - tilt) * np.sqrt(2 * units * np.maximum(divergence, 0))
        low, high = units * (self.low + np.interp([-REACH, REACH], roots, means))
        return math.floor(low + 1e-6), math.ceil(high - 1e-6)

    def nodes(self, low: float, high: float, anchor: float, stride: float) -> tuple[Floats, float]:
        return whole_nodes(low, high, anchor, stride)

    def chances(self, units: int, mean: float, gains: Floats, stride: float) -> Floats:
        reach = 8 * (math.sqrt(units * self.variance_at(mean)) + self.width) + 2 * stride
        size = 2 ** math.ceil(math.log2(2 * reach))
        spectrum = np.fft.rfft(self.probabilities(np.array([mean]))[0], size) ** units
        chances = shared_out(spectrum, stride)
        steps = np.rint(gains - units * self.low).astype(np.int64)
        return np.where(np.abs(gains - units * mean) < reach, chances[steps % size], 0)

    def _leading_terms(self, weights: Floats, shares: Floats) -> Floats:
        """The log normaliser but for a bounded remainder, which is 0 for binomial frequencies."""
        width, (tilts, means, logits, normalisers, variances) = self.width, self._table
        above, below = weights * width * shares, weights * width * (1 - shares)
        logs: Floats = gammaln(above) + gammaln(below) - gammaln(weights * width)
        if width == 1:
            return (
                logs - below * math.log(self.frequencies[0]) - above * math.log(self.frequencies[1])
            )
        ups, downs = np.log(shares), np.log1p(-shares)
        # The convex conjugate of A, by its expansion around the next of the table's nodes.
        node, mean = np.searchsorted(logits[:-1], ups - downs), width * shares
        conjugate = tilts[node] * mean - normalisers[node]
        conjugate += (mean - means[node]) ** 2 / variances[node] / 2
        logs += weights * conjugate - above * ups - below * downs
        return logs

    @cached_property
    def _remainders(self) -> Floats:
        """By [log weight, logit], from quadrature. The integrand's tails are exponential."""
        tilts, _, _, normalisers, _ = self._table
        shares, weights = expit(_LOGITS), np.exp(_LOG_WEIGHTS)[:, None]
        exponents = np.outer(self.width * shares, tilts) - normalisers
        peaks, widths = exponents.max(axis=1), np.diff(tilts, prepend=tilts[0], append=tilts[-1])
        areas = np.empty((weights.size, shares.size))
        for row, weight in enumerate(weights):
            values = np.exp(np.maximum(weight * (exponents - peaks[:, None]), -100))
            tails = (values[:, 0] / shares + values[:, -1] / (1 - shares)) / (weight * self.width)
            areas[row] = values @ (widths[:-1] + widths[1:]) / 2 + tails
        remainders: Floats = np.log(areas) + weights * peaks - self._leading_terms(weights, shares)
        return remainders

    def _tilted(self, tilts: Floats) -> tuple[Floats, Floats]:
        """Each reading's chance at each η, and the log of what they were divided by."""
        logs = tilts[..., None] * np.arange(self.width + 1) + np.log(self.frequencies)
        peak = logs.max(axis=-1, keepdims=True)
        weights = np.exp(np.maximum(logs - peak, -200))
        total = weights.sum(axis=-1, keepdims=True)
        return weights / total, (peak + np.log(total))[..., 0]

    def _moments(self, tilts: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean's distances from the two ends of the scale, and the variance."""
        chances, steps = self._tilted(tilts)[0], np.arange(self.width + 1.0)
        means = (chances * steps).sum(axis=-1)
        variances = (chances * (steps - means[..., None]) ** 2).sum(axis=-1)
        return means, (chances * steps[::-1]).sum(axis=-1), variances

    def _tilt(self, means: Floats) -> Floats:
        """The η that gives each mean."""
        share = np.clip((means - self.low) / self.width, 1e-13, 1 - 1e-13)
        logits: Floats = np.log(share / (1 - share))
        if self.width == 1:
            return logits - math.log(self.frequencies[1] / self.frequencies[0])
        tilts = np.interp(logits, self._table[2], self._table[0])
        below, above, variances = self._moments(tilts)
        tilts += (logits - np.log(below / above)) * below * above / (self.width * variances)
        return tilts

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """η, with the mean above `low`, its logit, the log normaliser and the variance."""
        logs, steps = np.log(self.frequencies), np.arange(1, self.width + 1)
        # Past these, nearly every reading is at one end. Between, the middle needs most detail.
        least, most = (
            -((logs[1:] - logs[0]) / steps).max(),
            ((logs[-2::-1] - logs[-1]) / steps).max(),
        )
        middle = (logs[0] - logs[-1]) / self.width
        ends = np.arcsinh(self.width * (np.array([least - 32, most + 32]) - middle))
        tilts = middle + np.sinh(np.linspace(ends[0], ends[1], 1601)) / self.width
        below, above, variances = self._moments(tilts)
        return tilts, below, np.log(below / above), self._tilted(tilts)[1], variances


BERNOULLI = Tilted(0, (0.5, 0.5))
