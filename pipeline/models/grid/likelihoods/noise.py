"""Each item's own noise, shrunk towards that of the rest.

Variances are taken to be scaled inverse χ² among the items, as in Smyth (2004), "Linear models and
empirical Bayes methods for assessing differential expression in microarray experiments". An item's
mean then has a t likelihood. Where the readings call for it, the prior is a mixture of up to three
such parts: with one, a few noisy items among quiet ones would make lists too often false.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pipeline.models.grid.axis import isolated
from pipeline.numerics.checks import Floats

CERTAIN = 1e12  # Degrees of freedom at which t is Gaussian.

_FREEDOMS = np.array([1.5, 2, 2.7, 3.7, 5, 7, 10, 15, 25, 50, 120, 400, 1500])[:, None, None]
_GUESS_FREEDOM = 4.0  # A user's noise_var counts as one item with this many degrees of freedom.
_ROUNDING = 1e-12
_MOST_PARTS = 3
_EVEN_ENOUGH = 40  # Degrees of freedom past which no further part could matter.


@dataclass(frozen=True, eq=False)
class Noise:
    """Each part's typical variance and share of the items, and their common degrees of freedom.

    `least` stands in for a sample variance of 0, which comes from rounding.
    """

    variances: Floats
    shares: Floats
    freedom: float
    least: float = 0.0

    def floored(self, squares: Floats, freedom: Floats) -> Floats:
        return np.where(squares > _ROUNDING * self.least, squares, self.least * freedom)


class _Bins(NamedTuple):
    """Items that are alike count once, with a weight."""

    squares: Floats
    freedom: Floats
    counts: Floats


def fit_noise(squares: Floats, freedom: Floats, guess: float | None, size: float) -> Noise | None:
    """None if there are neither replicates nor a `guess`. `size` is that of the readings."""
    replicated = freedom > 0
    if not replicated.any():
        return None if guess is None else Noise(np.array([guess]), np.ones(1), CERTAIN)
    freedom, variances = freedom[replicated], squares[replicated] / freedom[replicated]
    if guess is not None:
        freedom, variances = np.append(freedom, _GUESS_FREEDOM), np.append(variances, guess)
    varied = variances > (_ROUNDING * size) ** 2
    least = float(np.quantile(variances[varied], 0.05)) if varied.any() else (1e-6 * size) ** 2
    variances = np.where(varied, variances, least)
    usual = ~isolated(np.sqrt(variances))  # A wild reading says nothing of the other items' noise.
    freedom, variances = freedom[usual], variances[usual]

    keys = np.rint(3 * np.log(freedom)) + 1j * np.rint(4 * np.log(variances))
    _, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
    totals = np.bincount(codes, freedom * variances), np.bincount(codes, freedom)
    bins = _Bins(totals[0] / counts, totals[1] / counts, counts.astype(np.float64))

    fitness, noise = _fit(bins, np.median(variances, keepdims=True))
    for parts in range(2, _MOST_PARTS + 1):
        if noise.freedom > _EVEN_ENOUGH:
            break
        gained, mixture = _fit(bins, np.quantile(variances, np.linspace(0.25, 0.95, parts)))
        if gained - fitness < 3:  # A part has two parameters.
            break
        fitness, noise = gained, mixture
    # The typical variance is itself only as sure as all the replicates make it.
    doubt = 1 / noise.freedom + 1 / (1 + float(freedom.sum()))
    return Noise(noise.variances, noise.shares, 1 / doubt, least)


def _fit(bins: _Bins, start: Floats) -> tuple[float, Noise]:
    """The log marginal likelihood and the fit, by EM on arrays of [freedom, part, bin]."""
    squares, own, counts = bins
    variances = np.tile(start[:, None], (_FREEDOMS.size, 1, 1))
    shares, before = np.full_like(variances, 1 / start.size), -math.inf
    constants = (
        gammaln((_FREEDOMS + own) / 2) - gammaln(_FREEDOMS / 2) - own / 2 * np.log(_FREEDOMS)
    )
    for _ in range(100):
        logs = np.log(shares) + _log_chances(squares, own, variances, _FREEDOMS)
        peak = logs.max(axis=1, keepdims=True)
        members = np.exp(np.maximum(logs - peak, -100))
        total = members.sum(axis=1, keepdims=True)
        fits = ((np.log(total) + peak + constants) * counts).sum(axis=(1, 2))
        if np.all((fits - before < 0.03) | (fits + 100 * (fits - before) < fits.max() - 5)):
            break
        members *= counts / total
        shares, before = members.sum(axis=2, keepdims=True) / counts.sum(), fits
        members /= _FREEDOMS * variances + squares
        variances = ((members * squares).sum(axis=2) / (members * own).sum(axis=2))[..., None]
    # Few items leave the freedom in doubt, and then the likeliest would be too sure.
    freedom = 1 / np.average(1 / _FREEDOMS.ravel(), weights=np.exp(fits - fits.max()))
    nearest = np.abs(np.log(_FREEDOMS / freedom)).argmin()
    return float(fits.max()), Noise(variances[nearest, :, 0], shares[nearest, :, 0], float(freedom))


def _log_chances(
    squares: Floats, own: Floats, variances: Floats, freedom: Floats | float
) -> Floats:
    """Of a sum of squares with `own` degrees of freedom, but for terms without the variance."""
    stretch = np.log1p(squares / (freedom * variances))
    return -(own * np.log(variances) + (freedom + own) * stretch) / 2
