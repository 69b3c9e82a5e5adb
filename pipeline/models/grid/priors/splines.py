"""A log-spline density, fitted to noisy observations by penalised marginal likelihood.

After Efron (2016), "Empirical Bayes deconvolution estimates". Here the penalty is on second
differences, and fits of several strengths are averaged by their Laplace evidence.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pipeline.numerics.checks import Floats, Integers

STRENGTHS = (60.0, 12.0, 2.4, 0.5, 0.1, 0.02, 0.004, 0.0005)
_RIDGE = 1e-3  # Makes the prior proper.
_SPIKE_PRECISION = 1 / 16
_HOPELESS = 2.5  # Log evidence under the best, after which rougher fits are not tried.
_TOLERANCE = 0.02  # On the gain that Newton's next step foresees.
_LONGEST_STEP = 6.0


class SplineFit(NamedTuple):
    coefficients: Floats
    weights: Floats
    objective: float
    precision: Floats  # Of the coefficients, under the posterior.
    gradient: Floats  # What is left of it.


class AveragedFit(NamedTuple):
    weights: Floats
    log_evidence: float
    strength: float  # The likeliest.


def cubic_basis(places: Floats, count: int) -> Floats:
    """`count` cubic B-splines with even knots, at places from 0 to 1."""
    x = np.abs(places[:, None] * (count - 3) + 1 - np.arange(count))
    outer, inner = np.maximum(2 - x, 0), np.maximum(1 - x, 0)
    splines: Floats = (outer * outer * outer - 4 * inner * inner * inner) / 6
    return splines


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """Weights are in proportion to exp(offset + basis @ coefficients).

    Attributes:
        likelihood, counts: by [row, cell], and how many items each row stands for.
        spikes: how many of the basis's last columns are not splines, and escape the smoothing.
    """

    likelihood: Floats
    counts: Floats
    basis: Floats
    offset: Floats
    spikes: int

    def averaged(self) -> AveragedFit:
        """Over the strengths of smoothing."""
        start, fits, evidences = np.zeros(self.basis.shape[1]), [], []
        for strength in STRENGTHS:
            fit = self.fit(strength, start)
            volume = _penalty(start.size, self.spikes, strength)[1]
            fits.append(fit)
            evidences.append(fit.objective + (volume - np.linalg.slogdet(fit.precision)[1]) / 2)
            if evidences[-1] < max(evidences) - _HOPELESS:
                break
            start = fit.coefficients
        chances = np.exp(np.array(evidences) - max(evidences))
        weights: Floats = chances @ np.array([fit.weights for fit in fits]) / chances.sum()
        evidence = max(evidences) + float(np.log(chances.sum()))
        return AveragedFit(weights, evidence, STRENGTHS[int(chances.argmax())])

    def with_spikes(self, cells: Integers, weight: float) -> "Deconvolution":
        """These cells escape the smoothing too, and start from about this weight each."""
        offset, own = self.offset.copy(), np.arange(self.offset.size)[:, None] == cells
        offset[cells] = np.log(weight)
        basis = np.hstack([self.basis, own])
        return replace(self, basis=basis, offset=offset, spikes=self.spikes + cells.size)

    def wants_more(self, weights: Floats, cells: Integers) -> bool:
        """Whether more weight in one of these cells would raise the likelihood."""
        slopes = (self.counts / (self.likelihood @ weights)) @ self.likelihood[:, cells]
        return bool((slopes > self.counts.sum()).any())

    def penalty(self, strength: float) -> Floats:
        return _penalty(self.basis.shape[1], self.spikes, strength)[0]

    def fit(self, strength: float, start: Floats) -> SplineFit:
        """Newton's method, with the Hessian's indefinite part left out."""
        penalty, total = self.penalty(strength), self.counts.sum()
        at, roots = start, np.sqrt(self.counts)[:, None]
        weights, chances, objective = self._evaluate(at, penalty)
        for _ in range(60):
            centred = self.basis - weights @ self.basis
            scores = self.likelihood @ (centred * weights[:, None]) * (roots / chances[:, None])
            surplus = weights * (total - (self.counts / chances) @ self.likelihood)
            precision = scores.T @ scores + (centred.T * np.maximum(surplus, 0)) @ centred + penalty
            gradient = -surplus @ centred - penalty @ at
            step = np.linalg.solve(precision, gradient)
            if gradient @ step < 2 * _TOLERANCE:
                break
            step *= min(1, _LONGEST_STEP / np.abs(step).max())
            for _ in range(12):
                trial = self._evaluate(at + step, penalty)
                if trial[-1] > objective:
                    break
                step /= 3
            else:
                break
            at, (weights, chances, objective) = at + step, trial
        return SplineFit(at, weights, objective, precision, gradient)

    def _evaluate(self, at: Floats, penalty: Floats) -> tuple[Floats, Floats, float]:
        logs = self.offset + self.basis @ at
        weights = np.exp(np.maximum(logs - logs.max(), -60))
        weights /= weights.sum()
        chances = self.likelihood @ weights
        fitness = float(self.counts @ np.log(chances))
        return weights, chances, fitness - float(at @ penalty @ at) / 2


@lru_cache(maxsize=256)
def _penalty(size: int, spikes: int, strength: float) -> tuple[Floats, float]:
    """The prior's precision, and the log of its determinant."""
    splines = size - spikes
    bends = np.diff(np.eye(splines, size), 2, axis=0)
    ridge = np.where(np.arange(size) < splines, _RIDGE, _SPIKE_PRECISION)
    precision = strength * bends.T @ bends + np.diag(ridge)
    return precision, float(np.linalg.slogdet(precision)[1])
