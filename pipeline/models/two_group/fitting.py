"""Maximum-likelihood fit of the two-group prior and the noise variance to pilot replicates.

An item is an alternative with probability p. Its true mean is N(mu_h, var_h) in group h, and each
replicate is N(true mean, noise_var). The mean of n replicates is then N(mu_h, var_h + noise_var/n),
independent of the spread around it, which depends on noise_var alone.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax, ndtri

from pipeline.common.errors import InputError
from pipeline.numerics.threads import OneThread

_one_thread = OneThread("blas")  # Its own, as SciPy's library is loaded after NumPy's.

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_FEW_ITEMS = 10
_START_SHARES = (0.0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1.0)
# Keeps a wild line-search step from overflowing; no optimum lies this far out.
_LOG_LIMIT = 100.0


@dataclass(frozen=True)
class Fit:
    """`log_likelihood` is that of every replicate, and of the labels where there are any."""

    p: float
    mu0: float
    mu1: float
    var0: float
    var1: float
    noise_var: float
    log_likelihood: float
    warnings: tuple[str, ...] = ()


class _Pilot(NamedTuple):
    """Scaled so that the pooled within-item variance is 1."""

    counts: Floats
    means: Floats

    @property
    def within_freedom(self) -> float:
        return float(self.counts.sum() - len(self.counts))


class _Mixture(NamedTuple):
    """Arrays have a row for each group and one column, to broadcast against the items."""

    log_shares: Floats
    mu: Floats
    var: Floats
    noise_var: float


def item_statistics(index: NDArray[np.int64], *entries: Floats) -> tuple[Floats, Floats, Floats]:
    """Each item's count, mean and sum of squares, from entries' values, units and squares."""
    values, units, within = entries
    counts = np.bincount(index, units).astype(np.float64)
    # Working from each item's first value gives equal replicates a spread of exactly 0.
    first = values[np.unique(index, return_index=True)[1]]
    deviations = values - first[index]
    shift = np.bincount(index, units * deviations) / counts
    squares = np.bincount(index, units * (deviations - shift[index]) ** 2 + within)
    return counts, first + shift, squares.astype(np.float64)


def fit_prior(
    counts: ArrayLike,
    means: ArrayLike,
    squares: ArrayLike,
    labels: ArrayLike | None = None,
    hits: str | None = None,
) -> Fit:
    """Fit to each item's replicate count, mean, and sum of squared deviations from that mean.

    Without `labels`, the alternative is the group with the higher mean, unless `hits` is "low".
    Raises InputError if the noise variance cannot be estimated, or the labels hold one class.
    """
    counts, means, squares = _checked_statistics(counts, means, squares)
    known = None if labels is None else _checked_labels(labels, len(counts))
    centre = float(np.median(means))
    scale = float(np.sqrt(squares.sum() / (counts - 1).sum()))
    if scale <= 4 * np.finfo(float).eps * np.abs(means).max():
        raise InputError(
            "the noise variance cannot be estimated: every item's replicates are identical. "
            "Give separately measured, unrounded replicates."
        )
    pilot = _Pilot(counts, (means - centre) / scale)

    _, one_group = _fit_labelled(pilot, np.ones((1, len(counts)), dtype=bool))
    if known is None:
        mixture, log_likelihood = _fit_unlabelled(pilot)
        null, alternative = np.argsort(mixture.mu[:, 0], kind="stable")[
            :: -1 if hits == "low" else 1
        ]
        gain, added_parameters = log_likelihood - one_group, 3
    else:
        groups = np.array([~known, known])
        mixture, log_likelihood = _fit_labelled(pilot, groups)
        null, alternative = 0, 1
        of_labels = float((groups * mixture.log_shares).sum())
        gain, added_parameters = log_likelihood - of_labels - one_group, 2

    fit = Fit(
        p=float(np.exp(mixture.log_shares[alternative, 0]) if known is None else known.mean()),
        mu0=centre + scale * float(mixture.mu[null, 0]),
        mu1=centre + scale * float(mixture.mu[alternative, 0]),
        var0=scale**2 * float(mixture.var[null, 0]),
        var1=scale**2 * float(mixture.var[alternative, 0]),
        noise_var=scale**2 * mixture.noise_var,
        log_likelihood=log_likelihood - float(counts.sum() * np.log(scale)),
    )
    bic_gain = 2 * gain - added_parameters * float(np.log(len(counts)))
    doubts = _doubts(fit, len(counts), bic_gain, labelled=known is not None)
    if known is None and hits is None and fit.p > 0.5:
        doubts += (
            f"The higher group, taken for the alternatives, has {fit.p:.0%} of the items. If the "
            'hits are the low ones, say so with --hits low (hits="low"); --hits high confirms it.',
        )
    return replace(fit, warnings=doubts)


def _checked_statistics(*statistics: ArrayLike) -> tuple[Floats, Floats, Floats]:
    counts, means, squares = (np.asarray(values, dtype=np.float64) for values in statistics)
    if counts.ndim != 1 or not counts.shape == means.shape == squares.shape:
        raise InputError("counts, means and squares must each have one entry for every item.")
    if not np.isfinite([counts, means, squares]).all() or (counts < 1).any() or (squares < 0).any():
        raise InputError("every item needs a replicate, a finite mean and a finite spread.")
    if not (counts >= 2).any():
        raise InputError(
            "the noise variance cannot be estimated: no item has two replicates. "
            "Measure some items more than once."
        )
    if len(counts) < 2:
        raise InputError("two groups cannot be fitted to one item. Add more items to the pilot.")
    return counts, means, squares


def _checked_labels(labels: ArrayLike, items: int) -> Flags:
    given = np.asarray(labels)
    if given.shape != (items,) or not np.isin(given, (0, 1)).all():
        raise InputError(f"labels must be one 0 or 1 for each of the {items} items.")
    if given.all() or not given.any():
        raise InputError(f"every label is {int(given[0])}. Label some items of each group.")
    return given.astype(bool)


def _fit_labelled(pilot: _Pilot, groups: Flags) -> tuple[_Mixture, float]:
    # With unequal counts, a variance can have one local optimum at 0 and another above it.
    start = _moments(pilot, groups)
    starts = [
        start._replace(var=start.var * np.reshape(keep, (-1, 1)))
        for keep in np.ndindex((2,) * len(groups))
    ]
    return _best_climb(pilot, starts, groups)


def _fit_unlabelled(pilot: _Pilot) -> tuple[_Mixture, float]:
    items = len(pilot.means)
    ranks = np.argsort(np.argsort(pilot.means, kind="stable"))
    cuts = np.unique(np.clip(np.round(np.array(_START_SHARES) * items), 1, items - 1))
    splits = [ranks >= cut for cut in cuts]
    # A narrow group inside a wide one is not reached from any single cut.
    splits += [np.abs((ranks + 0.5) / items - 0.5) > reach for reach in (0.15, 0.45)]
    starts = [
        _moments(pilot, np.array([~split, split])) for split in splits if 0 < split.sum() < items
    ]
    return _best_climb(pilot, starts, None)


def _best_climb(
    pilot: _Pilot, starts: list[_Mixture], groups: Flags | None
) -> tuple[_Mixture, float]:
    # BLAS threads make the optimiser's tiny solves several times slower on a busy machine.
    with _one_thread:
        return max((_climb(pilot, start, groups) for start in starts), key=lambda fit: fit[1])


def _moments(pilot: _Pilot, groups: Flags) -> _Mixture:
    """A starting point. Its variances still include the noise, which keeps them off the bound."""
    shares = groups.mean(axis=1, keepdims=True)
    mu = np.array([[pilot.means[group].mean()] for group in groups])
    var = np.array([[pilot.means[group].var()] for group in groups])
    return _Mixture(np.log(shares), mu, var, 1.0)


def _log_likelihood(
    pilot: _Pilot, mixture: _Mixture, groups: Flags | None
) -> tuple[float, _Mixture]:
    """The log-likelihood and its gradient, that of the shares being with respect to logits."""
    noise_var, freedom = mixture.noise_var, pilot.within_freedom
    spread = mixture.var + noise_var / pilot.counts
    residual = pilot.means - mixture.mu
    pull = residual / spread
    joint = mixture.log_shares - 0.5 * (np.log(spread * pilot.counts) + residual * pull)
    if groups is None:
        per_item = np.logaddexp(*joint)
        between, membership = per_item.sum(), np.exp(joint - per_item)
    else:
        between, membership = (joint * groups).sum(), groups
    # After scaling, the within-item sum of squares equals its degrees of freedom.
    within = -0.5 * freedom * (np.log(noise_var) + 1 / noise_var)
    constant = -0.5 * pilot.counts.sum() * np.log(2 * np.pi)

    by_spread = 0.5 * membership * (pull**2 - 1 / spread)
    gradient = _Mixture(
        (membership - np.exp(mixture.log_shares)).sum(axis=1, keepdims=True),
        (membership * pull).sum(axis=1, keepdims=True),
        by_spread.sum(axis=1, keepdims=True),
        (by_spread / pilot.counts).sum() + 0.5 * freedom * (1 - noise_var) / noise_var**2,
    )
    return float(between + within + constant), gradient


def _climb(pilot: _Pilot, start: _Mixture, groups: Flags | None) -> tuple[_Mixture, float]:
    """The local maximum above `start`, found in coordinates of roughly equal curvature."""
    items, size = len(pilot.means), len(start.mu)
    # var = resolution × (eᵗ − 1) reaches 0 at t = 0, and is logarithmic where var is large.
    resolution = 1 / pilot.counts.max()
    mu_step = np.sqrt((start.var + resolution) / np.exp(start.log_shares))
    noise_step = float(np.sqrt(items / pilot.counts.sum()))

    def unpack(point: Floats) -> _Mixture:
        logits, moves, log_spreads = point[:-1].reshape(3, size, 1)
        return _Mixture(
            log_softmax(start.log_shares + logits),
            start.mu + mu_step * moves,
            resolution * np.expm1(log_spreads),
            float(np.exp(noise_step * point[-1])),
        )

    def objective(point: Floats) -> tuple[float, Floats]:
        mixture = unpack(point)
        value, by = _log_likelihood(pilot, mixture, groups)
        by_groups = [by.log_shares, by.mu * mu_step, by.var * (mixture.var + resolution)]
        gradient = np.append(by_groups, by.noise_var * mixture.noise_var * noise_step)
        return -value / items, -gradient / items

    free, positive = (-_LOG_LIMIT, _LOG_LIMIT), (0.0, _LOG_LIMIT)
    result = minimize(
        objective,
        np.concatenate([np.zeros(2 * size), np.log1p(start.var[:, 0] / resolution), [0.0]]),
        jac=True,
        method="L-BFGS-B",
        bounds=[free] * size + [(None, None)] * size + [positive] * size + [free],
        options={"ftol": 1e-15, "gtol": 1e-9, "maxiter": 500, "maxcor": 20},
    )
    best = unpack(result.x)
    return best, _log_likelihood(pilot, best, groups)[0]


def _doubts(fit: Fit, items: int, bic_gain: float, *, labelled: bool) -> tuple[str, ...]:
    doubts = []
    guessing = min(fit.p, 1 - fit.p)
    if bic_gain <= 0:
        doubts.append(
            "The two groups cannot be told apart: one group explains the pilot as well (by BIC). "
            "Add items or replicates before relying on this prior."
        )
    elif (unavoidable := _error_rate_without_noise(fit)) > guessing / 2:
        doubts.append(
            "The two groups cannot be told apart well: they overlap so much that exact readings "
            f"would misjudge {unavoidable:.1%} of items, against {guessing:.1%} with no readings."
        )
    elif not labelled and (fit.mu1 - fit.mu0) ** 2 < 2 * (fit.var0 + fit.var1):
        # Means under two standard deviations apart give, as a rule, a single peak.
        doubts.append(
            "The two groups cannot be told apart without labels: they overlap so much that one "
            "skewed group would look the same. Label the pilot's items."
        )
    for group, share in (("null", 1 - fit.p), ("alternative", fit.p)):
        if (members := round(share * items)) < _FEW_ITEMS:
            doubts.append(
                f"The {group} group has very few items ({members} of {items}), "
                "so its mean and variance are rough."
            )
    return tuple(doubts)


def _error_rate_without_noise(fit: Fit) -> float:
    """The share of items misjudged when true means are known, taken over each group's quantiles."""
    shares = np.array([[1 - fit.p], [fit.p]])
    mu = np.array([[0.0], [fit.mu1 - fit.mu0]])
    sd = np.sqrt(np.array([[fit.var0], [fit.var1]]) + 1e-12 * fit.noise_var)
    quantiles = ndtri((np.arange(2000) + 0.5) / 2000)
    rate = 0.0
    for group in (0, 1):
        true_means = mu[group] + sd[group] * quantiles
        scores = np.log(shares / sd) - 0.5 * ((true_means - mu) / sd) ** 2
        rate += float(shares[group, 0] * (scores.argmax(axis=0) != group).mean())
    return rate
