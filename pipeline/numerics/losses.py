"""Expected losses under the posterior, summed over tests."""

import math

import numpy as np

from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.compiled import borrowing, brief, inlined, overlap_passes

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


@borrowing
def total_of(losses: Floats) -> float:
    """numba's `sum` adds in the same order, but loading it imports half of SciPy."""
    total = 0.0
    for i in range(losses.size):
        total += losses[i]
    return total


def posterior_loss(log_odds: Floats, decisions: Flags, miss_cost: float) -> float:
    return _posterior_loss(log_odds, decisions, miss_cost, np.empty(log_odds.size))


@brief
def _posterior_loss(log_odds: Floats, decisions: Flags, miss_cost: float, losses: Floats) -> float:
    for i in range(log_odds.size):
        if_null, if_alternative = expected_losses(log_odds[i], miss_cost)
        losses[i] = if_alternative if decisions[i] else if_null
        overlap_passes()
    return total_of(losses)
