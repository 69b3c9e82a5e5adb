"""Whether a likelihood is what the model takes it for. The study asks before any trial."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.models.grid.groups.family import ExponentialFamily, is_discrete, log_density
from pipeline.models.grid.groups.prior import GroupMeans
from pipeline.numerics.checks import Floats

_UNITS = np.array([1, 2, 7, 40])
_LEVELS = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
_TOLERANCE = 1e-4  # Wide enough for a distribution whose moments SciPy integrates numerically.
_EXAMPLE = "as in scipy.stats.gamma(units, scale=mean)"


def check_likelihood(name: str, family: ExponentialFamily, *groups: GroupMeans) -> None:
    """Raises InputError, which names the likelihood, unless it can serve at the groups' means."""
    ranges = [group.quantiles for group in groups]
    means = np.unique([np.linspace(np.min(ranges), np.max(ranges), 5), *(q[::6] for q in ranges)])
    with _blamed_on(name), np.errstate(all="ignore"):
        total = family.total(means[:, None], _UNITS)
        _check_form(total, (means.size, _UNITS.size))
        has_variance = np.isfinite(total.var()).any()
    for group, quantiles in zip(groups, ranges, strict=True):
        if has_variance or group.name is None:
            check_means(family, quantiles, group.key, name)
    with _blamed_on(name), np.errstate(all="ignore"):
        _check_moments(total, means)
        if not family.variances(np.array(family.reference)) > 0:
            raise InputError(f"its readings never vary at a mean of {family.reference:g}")
        if is_discrete(total) and (total.ppf(0.5) % 1).any():
            raise InputError("a discrete total must be a whole number; rescale the readings")
        _check_sufficiency(family, means)
        total.rvs(random_state=np.random.default_rng(0))


def check_means(
    family: ExponentialFamily, means: Floats, what: str, name: str = "the likelihood"
) -> None:
    """Raises InputError if a reading cannot have one of these means."""
    with _blamed_on(name), np.errstate(all="ignore"):
        impossible = means[~np.isfinite(family.variances(means))]
    if impossible.size:
        worst = impossible[np.abs(impossible - family.reference).argmax()]
        remedy = "give a mean that its readings can have"
        if means.min() < means.max():
            remedy = "keep them in its range, as gamma, lognorm, beta and truncnorm can"
        raise InputError(
            f"{what} can be {worst:.4g}, where {name} gives no distribution with a finite "
            f"variance; {remedy}"
        )


@contextmanager
def _blamed_on(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name} cannot be used: {error}") from None
    except Exception as error:  # A user's code may raise anything.
        raise InputError(
            f"{name} cannot be used: {type(error).__name__}: {error}. Its total(mean, units) gets "
            f"arrays that broadcast, and must return a frozen distribution, {_EXAMPLE}"
        ) from error


def _check_form(total: Any, shape: tuple[int, ...]) -> None:
    density = "logpmf" if is_discrete(total) else "logpdf"
    methods = "rvs", density, "cdf", "sf", "ppf", "mean", "var", "support"
    if missing := [each for each in methods if not callable(getattr(total, each, None))]:
        raise InputError(
            f"total must return a frozen distribution of scipy.stats, {_EXAMPLE}, but its "
            f"{type(total).__name__} has no {missing[0]}()"
        )
    if (found := np.shape(total.mean())) != shape:
        raise InputError(
            f"for means and units that broadcast to the shape {shape}, total returned a "
            f"distribution of shape {found}; make its parameters from both, {_EXAMPLE}"
        )


def _check_moments(total: Any, means: Floats) -> None:
    expected, variances = total.mean(), total.var()
    if not np.isfinite(variances).all():
        raise InputError("total must give a distribution with a finite variance, and does not")
    wanted = means[:, None] * _UNITS
    wrong = ~(np.abs(expected - wanted) <= _TOLERANCE * np.sqrt(variances) + 1e-12 * np.abs(wanted))
    if wrong.any():
        row, column = np.argwhere(wrong)[-1]
        raise InputError(
            f"total(mean={means[row]:.4g}, units={_UNITS[column]}) has the mean "
            f"{expected[row, column]:.4g}, not units × mean. It must be the sum of the readings, "
            "and `mean` that of one reading, with any background included"
        )
    if not np.allclose(variances, variances[:, :1] * _UNITS, _TOLERANCE, 0):
        raise InputError(
            "the variance of total must be in proportion to units, as that of a sum of "
            "independent readings is"
        )


def _check_sufficiency(family: ExponentialFamily, means: Floats) -> None:
    """The ratio of the likelihoods at any two means must be the one that the family assumes."""
    for units in _UNITS:
        sums = family.total(means[:, None], units).ppf(_LEVELS).ravel()
        own = np.arange(sums.size), np.repeat(np.arange(means.size), _LEVELS.size)
        actual = log_density(family.total(means, units), sums[:, None])
        assumed = family.log_likelihood(np.full(sums.size, units * 1.0), sums, means)
        # Ratios too small to matter are all alike, since either may have underflowed.
        actual, assumed = (np.maximum(logs - logs[own][:, None], -20) for logs in (actual, assumed))
        if not np.allclose(actual, assumed, 10 * _TOLERANCE, 10 * _TOLERANCE):
            raise InputError(
                "the total of its readings is not sufficient for their mean, since the log of the "
                "ratio of its densities at two means is not linear in the total. It is for "
                "Poisson, binomial, negative binomial, gamma, inverse Gaussian and Gaussian "
                "readings whose other parameter is fixed"
            )
