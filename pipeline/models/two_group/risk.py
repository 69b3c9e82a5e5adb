"""The Bayes risk of one test after u more units (Appendix A), and its slope in u.

The compiled functions take a test in *standard form*: noise variance 1, the narrower hypothesis
at mean 0 and the wider one at `gap` >= 0, each with the logarithm of its weight in the loss.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from pipeline.models.two_group.belief import Belief
from pipeline.numerics.checks import Floats, common_shape, finite, positive
from pipeline.numerics.jit import jit
from pipeline.numerics.losses import expected_losses

# (log weight of the narrow hypothesis, log weight of the wide one, gap, narrow variance, excess)
Test = tuple[float, float, float, float, float]

_ROOT_HALF = math.sqrt(0.5)
_LOG_ROOT_8_PI = 0.5 * math.log(8 * math.pi)


@jit
def standard_form(log_odds: float, gap: float, var0: float, var1: float, log_cost: float) -> Test:
    normaliser = math.log1p(math.exp(-abs(log_odds)))
    null = min(-log_odds, 0.0) - normaliser
    alternative = min(log_odds, 0.0) - normaliser + log_cost
    if var0 <= var1:
        return null, alternative, abs(gap), var0, var1 - var0
    return alternative, null, abs(gap), var1, var0 - var1


@jit
def standard_forms(columns: Floats, noise_var: float, miss_cost: float) -> Floats:
    """A row a test, from the columns of a `Belief`."""
    tests = np.empty((columns.shape[1], 5))
    noise_sd, log_cost = math.sqrt(noise_var), math.log(miss_cost)
    for i in range(len(tests)):
        gap = (columns[2, i] - columns[1, i]) / noise_sd
        var0, var1 = columns[3, i] / noise_var, columns[4, i] / noise_var
        test = standard_form(columns[0, i], gap, var0, var1, log_cost)
        for field in range(5):
            tests[i, field] = test[field]
    return tests


@jit
def row_of(tests: Floats, i: int) -> Test:
    return tests[i, 0], tests[i, 1], tests[i, 2], tests[i, 3], tests[i, 4]


@jit
def _normal_cdf(x: float) -> float:
    return 0.5 * math.erfc(-x * _ROOT_HALF)


@jit
def _far_tail(far: float, near: float) -> float:
    """Φ(far), or 0 where that could not change a bit of Φ(near) ± Φ(far)."""
    near = min(near, 0.0)
    return 0.0 if far < 0 and far * far > near * near + 80 else _normal_cdf(far)


@jit
def boundaries(test: Test, noise: float) -> tuple[float, float, float]:
    """The roots y₋ < y₊ of (A.1) and its discriminant, which is 0 if no reading can matter."""
    log_narrow, log_wide, gap, variance, excess = test
    narrow = variance + noise
    wide = narrow + excess
    threshold = math.log1p(excess / narrow) + 2 * (log_narrow - log_wide)
    discriminant = gap * gap + excess * threshold
    if not (discriminant > 0 and abs(threshold) < math.inf):
        return 0.0, 0.0, 0.0
    # Both roots come from this sum of positive terms, so equal variances lose no digits.
    pivot = narrow * gap + math.sqrt(narrow * wide * discriminant)
    return -pivot / excess, narrow * (gap * gap + wide * threshold) / pivot, discriminant


@jit
def risk_now(test: Test) -> float:
    return math.exp(min(test[0], test[1]))


@jit
def risk_after(test: Test, u: float) -> float:
    """(A.2). `u` may be infinite, which gives the risk that no measurement removes."""
    log_narrow, log_wide, gap, variance, excess = test
    if u < 1e-100:
        return risk_now(test)
    if variance + 1 / u == 0:  # A point hypothesis can be told from any other.
        return 0.0 if gap > 0 or excess > 0 else risk_now(test)
    low, high, discriminant = boundaries(test, 1 / u)
    if discriminant == 0:
        return risk_now(test)
    narrow_sd, wide_sd = math.sqrt(variance + 1 / u), math.sqrt(variance + excess + 1 / u)
    above, below = -high / narrow_sd, (high - gap) / wide_sd
    outside = _normal_cdf(above) + _far_tail(low / narrow_sd, above)
    inside = _normal_cdf(below) - _far_tail((low - gap) / wide_sd, below)
    narrow, wide = math.exp(log_narrow), math.exp(log_wide)
    return min(narrow * outside + wide * inside, wide if log_wide < log_narrow else narrow)


@jit
def log_gain(test: Test, u: float) -> tuple[float, float]:
    """log(−dR/du), and its derivative in log u.

    The boundaries are optimal, so their motion drops out of dR/du, and the heat equation leaves
    the slopes of the two densities at them. Where R is flat this returns (−∞, 1).
    """
    log_narrow, _, gap, variance, excess = test
    noise = 1 / u
    low, high, discriminant = boundaries(test, noise)
    if discriminant == 0:
        return -math.inf, 1.0
    sharp, blunt = 1 / (variance + noise), 1 / (variance + noise + excess)
    steepness = math.sqrt(discriminant * sharp * blunt)

    def density_trend(y: float, side: float) -> float:
        """d log f(y)/d noise for the narrow density, following the boundary as it moves."""
        steep, gentle = y * sharp, (y - gap) * blunt
        drift = 0.5 * (steep * steep - gentle * gentle - sharp + blunt)
        return 0.5 * sharp * (y * y * sharp - 1) - y * sharp * side * drift / steepness

    trend, density = density_trend(high, 1.0), 1.0
    far_exponent = 0.5 * sharp * (high * high - low * low)
    if far_exponent > -36:
        far = math.exp(far_exponent)
        density += far
        trend = (trend + far * density_trend(low, -1.0)) / density
    trend -= 0.5 * (excess * excess * sharp * blunt / discriminant + sharp + blunt)
    scale = math.log(noise * noise * steepness * math.sqrt(sharp) * density)
    return log_narrow - _LOG_ROOT_8_PI + scale - 0.5 * high * high * sharp, -2 - noise * trend


@jit
def risks_after(tests: Floats, units: Floats) -> Floats:
    risks = np.empty(units.size)
    for i in range(units.size):
        risks[i] = risk_after(row_of(tests, i), units[i])
    return risks


@jit
def foreseen_loss(
    prior: Floats,
    spent: Floats,
    log_odds: Floats,
    mean: Floats,
    units: Floats,
    noise_var: float,
    miss_cost: float,
) -> float:
    """The summed Bayes risk (7) of tests that are about to get `units` and then be decided."""
    log_cost, losses = math.log(miss_cost), np.empty(units.size)
    for i in range(units.size):
        losses[i] = min(expected_losses(log_odds[i], miss_cost))
    first = spent[0], log_odds[0], mean[0], units[0]
    for i in range(units.size):
        if units[i] == 0:
            continue
        if i > 0 and prior.shape[1] == 1 and (spent[i], log_odds[i], mean[i], units[i]) == first:
            losses[i] = losses[0]  # As all are, in a uniform first stage.
            continue
        j = i if prior.shape[1] > 1 else 0
        var0, var1 = prior[3, j] / noise_var, prior[4, j] / noise_var
        keep0, keep1 = 1 / (1 + var0 * spent[i]), 1 / (1 + var1 * spent[i])
        gap = ((prior[2, j] - mean[i]) * keep1 - (prior[1, j] - mean[i]) * keep0) / math.sqrt(
            noise_var
        )
        losses[i] = risk_after(
            standard_form(log_odds[i], gap, var0 * keep0, var1 * keep1, log_cost), units[i]
        )
    return float(losses.sum())


def standardised(
    belief: Belief, noise_var: float, miss_cost: float, shape: tuple[int, ...] | None = None
) -> Floats:
    return standard_forms(
        belief._columns(shape), positive("noise_var", noise_var), positive("miss_cost", miss_cost)
    )


def bayes_risk(
    belief: Belief, u: ArrayLike, noise_var: float = 1.0, miss_cost: float = 1.0
) -> Floats:
    """Each test's expected loss if it gets `u` more units and is then decided: the integral in (7).

    A false alarm costs 1 and a miss `miss_cost`.

    Raises:
        ValueError: for negative `u`, or `noise_var` or `miss_cost` not above 0.
    """
    units = finite("u", u, 0)
    shape = common_shape(belief=belief.shape, u=units.shape)
    tests = standardised(belief, noise_var, miss_cost, shape)
    return risks_after(tests, np.broadcast_to(units, shape).flatten()).reshape(shape)[()]
