"""Each item's own noise, shrunk towards that of the rest.

Variances are taken to be scaled inverse χ² among the items, as in Smyth (2004), "Linear models and
empirical Bayes methods for assessing differential expression in microarray experiments". An item's
mean then has a t likelihood. The two parameters are fitted by marginal likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from pipeline.inference.checks import Floats

_FREEDOMS = np.geomspace(1.5, 1000, 18)[:, None]
_ROUNDING = 1e-12
CERTAIN = 1e12  # Degrees of freedom at which t is Gaussian.
_GUESS_FREEDOM = 4.0  # A user's noise_var counts as one item with this many degrees of freedom.


@dataclass(frozen=True)
class Noise:
    """The typical variance of a reading, and how many degrees of freedom it is worth to an item.

    `least` stands in for a sample variance of 0, which comes from rounding.
    """

    variance: float
    freedom: float
    least: float = 0.0

    def of(self, squares: Floats, freedom: Floats) -> tuple[Floats, Floats]:
        """Each item's variance, and its degrees of freedom."""
        squares = np.where(squares > _ROUNDING * self.least, squares, self.least * freedom)
        total = self.freedom + freedom
        return (self.freedom * self.variance + squares) / total, total


def fit_noise(squares: Floats, freedom: Floats, guess: float | None, size: float) -> Noise | None:
    """None if there are neither replicates nor a `guess`. `size` is that of the readings."""
    replicated = freedom > 0
    if not replicated.any():
        return None if guess is None else Noise(guess, CERTAIN)
    freedom, variances = freedom[replicated], squares[replicated] / freedom[replicated]
    if guess is not None:
        freedom, variances = np.append(freedom, _GUESS_FREEDOM), np.append(variances, guess)
    varied = variances[variances > (_ROUNDING * size) ** 2]
    least = float(np.quantile(varied, 0.05)) if varied.size else (1e-6 * size) ** 2
    variances = np.where(variances > (_ROUNDING * size) ** 2, variances, least)

    # Items that are alike count once, with a weight.
    keys = np.rint(8 * np.log(freedom)) + 1j * np.rint(8 * np.log(variances))
    _, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
    own = np.bincount(codes, freedom) / counts
    squares = np.bincount(codes, freedom * variances) / counts

    typical = np.full_like(_FREEDOMS, np.median(variances))
    for _ in range(30):
        weights = counts / (_FREEDOMS * typical + squares)
        typical = ((weights * squares).sum(axis=1) / (weights * own).sum(axis=1))[:, None]
    logs = gammaln((_FREEDOMS + own) / 2) - gammaln(_FREEDOMS / 2)
    logs -= own / 2 * np.log(_FREEDOMS * typical)
    logs -= (_FREEDOMS + own) / 2 * np.log1p(squares / (_FREEDOMS * typical))
    fits = (logs * counts).sum(axis=1)
    chances = np.exp(fits - fits.max())
    variance = np.exp(np.average(np.log(typical[:, 0]), weights=chances))
    # The typical variance is itself only as sure as all the replicates make it.
    doubt = np.average(1 / _FREEDOMS[:, 0], weights=chances) + 1 / (1 + freedom.sum())
    return Noise(float(variance), float(1 / doubt), least)
