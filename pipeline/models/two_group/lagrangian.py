"""The compiled core of the single-stage problem: the minimiser (11) and the search for its price.

R(u) is concave and then convex, because the gain −dR/du rises to one peak and falls. So R + λu has
two candidate minimisers: the least amount allowed, and the point where the falling gain meets λ.
Prices are carried as logarithms, because a large budget drives λ below the smallest float.
"""

import math

import numpy as np

from pipeline.models.two_group.risk import Test, log_gain, risk_after, risk_now, row_of
from pipeline.numerics.checks import Floats
from pipeline.numerics.jit import jit

_LOG_SMALLEST_AMOUNT = -200.0
_STEP_TOLERANCE = 1e-3  # Newton's last step is still taken, which leaves about its square.
_GAP_TOLERANCE = 1e-7
_LOWEST_LOG_PRICE = -1e12


@jit
def _falling_root(test: Test, log_price: float, most: float, guess: float) -> float:
    """The u at which the falling gain meets the price, `most` if that lies beyond, or else 0."""
    right = top = math.log(most)
    left = -math.inf
    left_surplus = left_slope = right_surplus = right_slope = math.nan
    at = min(math.log(guess), top) if guess > 0 else top
    for _ in range(200):
        level, slope = log_gain(test, math.exp(at))
        surplus = level - log_price
        if surplus > 0 or slope >= 0:
            if at == top:
                return most if surplus > 0 else 0.0
            left, left_surplus, left_slope = at, surplus, slope
        else:
            right, right_surplus, right_slope = at, surplus, slope

        if left_surplus <= 0 and right - left < 1:
            # The peak lies between two points under the price, and under their tangents.
            width = right - left
            ceiling = right_surplus - right_slope * width
            if left_surplus > -math.inf:
                ceiling = min(ceiling, left_surplus + left_slope * width)
            if ceiling < 0 or width < 1e-6:
                return 0.0

        if slope < 0:
            step = -surplus / slope
            if abs(step) < _STEP_TOLERANCE:
                return min(math.exp(at + step), most)
            # The tail can fall exponentially in u, where a step in log u would overshoot.
            at += math.log1p(step) if step > 0 else max(step, -8.0)
        if not left < at < right:
            at = top if math.isnan(right_surplus) else 0.5 * (left + right)
        if at < _LOG_SMALLEST_AMOUNT:
            return 0.0
    return min(math.exp(at), most)


@jit
def best_units(
    test: Test, log_price: float, least: float, most: float, whole: bool, guess: float
) -> tuple[float, float]:
    """The u in [least, most] that minimises R(u) + λu, and R(u) there."""
    best, best_risk = least, risk_after(test, least)
    useful = math.exp(min(test[0], test[1]) - log_price) + least  # Lemma 2.
    if most <= least or useful <= least or (whole and useful <= least + 1):
        return best, best_risk
    root = _falling_root(test, log_price, min(most, useful), guess)
    if root <= least:
        return best, best_risk
    price = math.exp(log_price)
    first = float(math.floor(root)) if whole else root
    for u in (first, min(first + 1, most) if whole else least):
        if u > least:
            risk = risk_after(test, u)
            if risk + price * (u - best) < best_risk or (price == 0 and risk < risk_now(test)):
                best, best_risk = u, risk
    return best, best_risk


@jit
def _respond(
    tests: Floats, log_price: float, limits: Floats, whole: bool, ends: Floats, out: Floats
) -> tuple[float, float]:
    """Fill `out` with every test's (units, risk) at this price, and return their sums.

    `ends` holds the same at a higher and at a lower price, which bracket the answer by Lemma 1.
    """
    spent = risk = 0.0
    for i in range(len(tests)):
        fewest, most = ends[0, 0, i], ends[1, 0, i]
        if most <= fewest and not math.isnan(ends[0, 1, i]):
            out[0, i], out[1, i] = fewest, ends[0, 1, i]
        elif i > 0 and _repeats(tests, limits, i):
            out[0, i], out[1, i] = out[0, i - 1], out[1, i - 1]
        else:
            guess = fewest if fewest > limits[0, i] else most
            out[0, i], out[1, i] = best_units(
                row_of(tests, i), log_price, limits[0, i], limits[1, i], whole, guess
            )
        spent += out[0, i]
        risk += out[1, i]
    return spent, risk


@jit
def _repeats(tests: Floats, limits: Floats, i: int) -> bool:
    """Whether a test poses the same problem as the one before it."""
    for field in range(5):
        if tests[i, field] != tests[i - 1, field]:
            return False
    return bool(limits[0, i] == limits[0, i - 1] and limits[1, i] == limits[1, i - 1])


@jit
def _copy(source: Floats, target: Floats) -> None:
    for i in range(source.shape[1]):
        target[0, i], target[1, i] = source[0, i], source[1, i]


@jit
def bracket(
    tests: Floats, budget: float, limits: Floats, whole: bool, log_price: float, step: float
) -> tuple[Floats, float, float]:
    """Search, from `log_price`, for two close prices whose spending brackets the budget.

    `limits` holds the least and the most units of each test. Returns the units at the two prices
    (those under the budget first), the best dual value that was seen, and the last price.
    """
    n = len(tests)
    ends, out = np.empty((2, 2, n)), np.empty((2, n))
    for i in range(n):
        ends[0, 0, i], ends[1, 0, i] = limits[0, i], limits[1, i]
        ends[0, 1, i] = ends[1, 1, i] = math.nan
    prices, spending, risks = np.empty(2), np.empty(2), np.empty(2)
    prices[0] = prices[1] = math.nan
    dual, last_side, repeats = -math.inf, -1, 0
    for _ in range(200):
        spent, risk = _respond(tests, log_price, limits, whole, ends, out)
        dual = max(dual, risk + math.exp(log_price) * (spent - budget))
        side = 1 if spent > budget else 0
        _copy(out, ends[side])
        prices[side], spending[side], risks[side] = log_price, spent, risk
        if spent == budget or log_price < _LOWEST_LOG_PRICE:
            _copy(out, ends[1 - side])
            break
        if math.isnan(prices[1 - side]):
            log_price += step if side else -step
            step *= 3
            continue

        share = (budget - spending[0]) / (spending[1] - spending[0])
        mixed_risk = risks[0] + share * (risks[1] - risks[0])
        width = prices[0] - prices[1]
        if mixed_risk - dual <= _GAP_TOLERANCE * mixed_risk or width < 1e-13 * abs(log_price):
            break
        repeats = repeats + 1 if side == last_side else 0
        last_side = side
        # A secant step suits smooth spending. When it stalls, spending probably jumps, and the
        # price at which the two ends cost the same lands on the jump.
        log_price = prices[0] - share * width
        if repeats % 3 == 1 and risks[0] > risks[1]:
            log_price = math.log((risks[0] - risks[1]) / (spending[1] - spending[0]))
        if repeats % 3 == 2 or not prices[1] < log_price < prices[0]:
            log_price = prices[0] - 0.5 * width
    return ends[:, 0], dual, log_price


@jit
def blend(under: Floats, over: Floats, least: Floats, budget: float, whole: bool) -> Floats:
    """Units that spend exactly the budget, between an allocation under it and one over it.

    Tests that get units in both are interpolated. The rest are tied, and get their full amounts
    one after another, because a sliver of a tied test's units buys almost nothing.
    """
    units = np.empty(under.size)  # Between the two loops, this holds `is_smooth`.
    smooth = gap = spent = 0.0
    for i in range(units.size):  # Without branches, which would be mispredicted half the time.
        units[i] = is_smooth = 1.0 * ((under[i] > least[i]) & (not whole))
        smooth += is_smooth * (over[i] - under[i])
        gap += over[i] - under[i]
        spent += under[i]
    share = min((budget - spent) / gap, 1.0) if gap > 0 else 0.0
    for_ties = budget - spent - share * smooth
    if for_ties < 1e-13 * budget:  # Rounding, which must not give a test a sliver.
        for_ties = 0.0
    for i in range(units.size):
        extra, is_smooth = over[i] - under[i], units[i]
        units[i] = under[i] + is_smooth * share * extra
        if (1 - is_smooth) * extra > 0 and for_ties > 0:
            units[i] += min(extra, for_ties)
            for_ties -= extra
    return units
