"""Expected losses under the posterior, summed over tests."""

import math

import numpy as np

from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.jit import inlined, jit

_LOG_2 = math.log(2)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(10, -1, -1))
# Adding this rounds to a whole number, and leaves it in the low bits as a biased exponent.
_ROUNDER = 1.5 * 2**52 + 1023


@inlined
def _exp_of_negative(x: float) -> float:
    """exp(x) to 1e-12 for x <= 0, and 0 below −700. Unlike the C library's, it vectorises."""
    rounded = max(x, -700.0) * (1 / _LOG_2) + _ROUNDER
    rest = max(x, -700.0) - (rounded - _ROUNDER) * _LOG_2
    series = _TAYLOR[0]
    for coefficient in _TAYLOR[1:]:
        series = series * rest + coefficient
    power_of_two = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
    return float(series * power_of_two) if x > -700 else 0.0


@inlined
def expected_losses(log_odds: float, miss_cost: float) -> tuple[float, float]:
    """The expected loss of calling a test null, c·p, and of calling it an alternative, 1 − p."""
    ratio = _exp_of_negative(-abs(log_odds))
    likely = 1 / (1 + ratio)
    unlikely = ratio * likely
    return miss_cost * (likely if log_odds > 0 else unlikely), unlikely if log_odds > 0 else likely


@jit
def posterior_loss(log_odds: Floats, decisions: Flags, miss_cost: float) -> float:
    losses = np.empty(log_odds.size)  # A running sum would keep the loop from being vectorised.
    for i in range(log_odds.size):
        if_null, if_alternative = expected_losses(log_odds[i], miss_cost)
        losses[i] = if_alternative if decisions[i] else if_null
    return float(losses.sum())
