"""Continuous readings whose batches each have a mean of their own, around the item's.

A batch's mean has the variance φ·V(mean)·(ratio + 1/units). Given the ratio, an item's batches
pool into one weighted mean, and the gaps between them add to what is known of its φ.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.likelihoods.averages import Averages
from pipeline.models.grid.likelihoods.interface import Sharing
from pipeline.models.grid.likelihoods.noise import Noise
from pipeline.models.grid.likelihoods.variance_function import VarianceFunction, inside
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.links import shifted

_ITEMS_AT_ONCE = 16_384
# Many parts are merged into four, at these shares from the narrowest up. Most are in the tail.
_CUTS = np.array([0.5, 0.85, 0.97])
# Real batches fall into a few modes, so they agree more often than Gaussian ones would. This share
# of the belief in an item's ratio is therefore left as it was before its batches were compared.
_AGREEING_BY_CHANCE = 0.2


class _Parts(NamedTuple):
    """By [item, ratio, part of the noise], but for the first two, which are by item."""

    units: Floats
    freedoms: Floats
    centres: Floats
    dispersions: Floats  # φ.
    variances: Floats  # Of the centre where V is 1, times `units`.
    peaks: Floats  # The log-likelihood at the centre.


@dataclass(frozen=True, eq=False)
class NoisyBatches:
    """A `BatchLikelihood`.

    Attributes:
        squares, freedom: each item's spread inside its batches, standardised by the `function`.
    """

    function: VarianceFunction
    noise: Noise
    batches: BatchTotals
    squares: Floats
    freedom: Floats
    shows_ratios: bool
    suspected_ratio = 1.0  # Processes, days and instruments often differ by as much as that.

    @property
    def support(self) -> tuple[float, float]:
        return self.function.support

    def of_items(self, items: Integers) -> Self:
        squares, freedom = self.squares[items], self.freedom[items]
        return replace(self, batches=self.batches.of_items(items), squares=squares, freedom=freedom)

    def of_batches(self, batches: BatchTotals) -> Self:
        return replace(self, batches=batches)

    def evidence(self, sharing: Sharing) -> Averages:
        everyone, pieces = np.arange(self.batches.n), []
        for items in np.array_split(everyone, everyone.size // _ITEMS_AT_ONCE + 1):
            own = sharing.of(items, self.batches.rows_of(items))
            pieces.append(self.of_items(items)._mixture(own))
        return Averages(self.function, *map(np.concatenate, zip(*pieces, strict=True)))

    def log_likelihoods(self, ratios: Floats, shifts: Floats, means: Floats) -> Floats:
        parts = self._parts(ratios, shifts)
        own = np.broadcast_to(means, (self.batches.n, means.shape[-1]))[:, None, None]
        gaps = self.function.residuals(parts.centres[..., None], own)
        units, freedoms = parts.units[:, None, None, None], parts.freedoms[:, None, None, None]
        logs = np.log1p(gaps**2 * (units / freedoms / parts.variances[..., None]))
        logs = parts.peaks[..., None] - (freedoms + 1) / 2 * logs
        top = logs.max(axis=2)
        mixed: Floats = top + np.log(np.exp(logs - top[:, :, None]).sum(axis=2))
        mixed += self.function.log_peaks(own[:, 0])
        for pile in self.function.piles:
            mixed += self._leaving(pile, ratios, own[:, 0, 0])
        return mixed.transpose(1, 0, 2)

    def _leaving(self, pile: float, ratios: Floats, means: Floats) -> Floats:
        """By [item, ratio, mean]: the log chance that the batches which are off this end would be.

        Without it, a large ratio would explain batches at the end at no cost to the others.
        """
        batches, dispersion = self.batches, self.noise.shares @ self.noise.variances
        weights = 1 / (ratios + 1 / batches.units[:, None])
        depths = self.function.residuals(np.array(pile), means)[batches.item] ** 2 / dispersion / 2
        logs = np.log(-np.expm1(-np.maximum(weights[..., None] * depths[:, None], 1e-100)))
        return batches.summed(logs * inside(batches.mean, self.support)[:, None, None])

    def _parts(self, ratios: Floats, shifts: Floats) -> _Parts:
        batches, function, noise = self.batches, self.function, self.noise
        means = shifted(batches.mean, -shifts, self.support)[:, None]
        weights = 1 / (ratios + 1 / batches.units[:, None])
        units, total = batches.summed(batches.units), batches.summed(weights)
        total[units == 0] = 1
        centres = batches.summed(weights * means) / total
        between = batches.summed(weights * function.residuals(means, centres[batches.item]) ** 2)
        # A batch at an end has a chance, not a density, and so says nothing of any variance.
        varied = inside(means, self.support)
        count = self.freedom + np.maximum(batches.summed(varied)[:, 0], 1)
        freedoms = np.maximum(noise.freedom + count - 1, 0.5)
        squares = (noise.floored(self.squares, self.freedom)[:, None] + between)[..., None]
        densities = batches.summed(np.where(varied, np.log(weights), 0)) / 2
        before = noise.freedom * noise.variances
        dispersions = (before + squares) / freedoms[:, None, None]
        peaks = np.log(noise.shares) + densities[..., None]
        peaks -= count[:, None, None] / 2 * np.log(noise.variances)
        peaks -= (noise.freedom + count[:, None, None]) / 2 * np.log1p(squares / before)
        variances = dispersions * (np.where(units > 0, units, 1)[:, None] / total)[..., None]
        return _Parts(units, freedoms, centres[..., None], dispersions, variances, peaks)

    def _mixture(self, sharing: Sharing) -> tuple[Floats, ...]:
        """The arrays of `Averages`."""
        parts = self._parts(sharing.ratios, sharing.shifts)
        logs = parts.peaks + np.log(parts.variances) / 2
        shares = np.exp(logs - logs.max(axis=(1, 2), keepdims=True))
        shares *= sharing.weights[sharing.strata][..., None]
        shares /= shares.sum(axis=(1, 2), keepdims=True)
        dispersion = np.exp((shares * np.log(parts.dispersions)).sum(axis=(1, 2)))
        by_chance = shares.sum(axis=1, keepdims=True) * sharing.weights[sharing.strata][..., None]
        shares += _AGREEING_BY_CHANCE * (by_chance - shares)
        ratios = np.maximum(sharing.typical_ratios(shares.sum(axis=2)), 1e-100)
        columns = np.broadcast_arrays(parts.centres, parts.variances, shares)
        flat = [each.reshape(len(shares), -1) for each in columns]
        merged = _merged(*flat) if flat[0].shape[1] > _CUTS.size + 1 else flat
        return parts.units, *merged, parts.freedoms, dispersion, sharing.per_stage / ratios


def _merged(centres: Floats, variances: Floats, shares: Floats) -> list[Floats]:
    """Fewer parts, each standing for a range of the parts' widths."""
    order = np.argsort(variances, axis=1)
    centres, variances, shares = (
        np.take_along_axis(x, order, 1) for x in (centres, variances, shares)
    )
    above, cuts = np.cumsum(shares, axis=1), [0, *_CUTS, 1]
    found = np.empty((3, len(shares), len(cuts) - 1))
    for part in range(len(cuts) - 1):
        own = np.diff(np.clip(above, cuts[part], cuts[part + 1]), axis=1, prepend=cuts[part])
        own /= own.sum(axis=1, keepdims=True)
        centre = (own * centres).sum(axis=1, keepdims=True)
        found[0, :, part], found[1, :, part] = (
            centre[:, 0],
            np.exp((own * np.log(variances)).sum(axis=1)),
        )
    found[2] = np.diff(cuts)
    return list(found)
