"""How much budget a target loss needs, with one to four stages."""

import math
import warnings
from functools import cache

import pandas as pd

from pipeline.common.errors import InputWarning
from pipeline.experiment.approach import Curve, Outlook

MOST_STAGES = 4
_EXACT = 1e-9


def budgets_for(target: float, outlook: Outlook, whole: bool) -> pd.DataFrame:
    """The table of `size`. Where readings share errors, one stage may not reach the target."""
    rows = []
    enough = outlook.most
    if outlook.uniform(enough) <= target:
        enough, predicted = least_budget(outlook.uniform, target, enough, whole, _EXACT)
        rows.append((1, "na", enough, predicted))
    uniform = enough if rows else math.nan
    for stages in range(1, MOST_STAGES + 1) if rows or outlook.least < target else ():
        if enough > 0:
            curve, tolerance = outlook.staged(stages, enough), outlook.tolerance
            if not rows and curve(enough) > target:
                continue
            enough, predicted = least_budget(
                curve, target, enough, whole, tolerance if stages > 1 else _EXACT
            )
        rows.append((stages, outlook.name, enough, predicted))
    if not rows:
        warnings.warn(
            f"a loss of {target:g} is out of reach because {outlook.why_not_less}; the least is "
            f"{outlook.least:.4g}",
            InputWarning,
            stacklevel=2,
        )
    frame = pd.DataFrame(rows, columns=["stages", "policy", "budget", "predicted"])
    frame.insert(3, "saving", 1 - frame["budget"] / uniform if uniform else 0.0)
    frame.attrs["least_loss"] = outlook.least
    return frame


def least_budget(
    curve: Curve, target: float, enough: float, whole: bool, tolerance: float
) -> tuple[float, float]:
    """The least budget that was seen to reach the target, at most `enough`, and the loss there."""
    from scipy.optimize import brentq  # Slow to import, and `next` has no use for it.

    seen: dict[float, float] = {}

    def excess(log_budget: float) -> float:
        budget = math.exp(log_budget)
        budget = min(math.ceil(budget - 1e-6) if whole else budget, enough)
        if budget not in seen:
            seen[budget] = curve(budget)
        return math.log(max(seen[budget], 1e-300) / target)

    if (without := curve(0.0)) <= target:
        return 0.0, without
    high, step = math.log(enough), 0.4
    if excess(high) > 0:  # A further stage gains less here than the simulation can resolve.
        return next(iter(seen.items()))
    while excess(high - step) <= 0 and high > -20:
        high, step = high - step, 1.5 * step
    if excess(high - step) > 0:
        brentq(excess, high - step, high, xtol=tolerance)
    return min((budget, loss) for budget, loss in seen.items() if loss <= target)


def interpolated(simulate: Curve, one_each: float) -> Curve:
    """A smooth curve, through simulations at powers of 2 times the price of a unit for all."""
    simulate, smallest = cache(simulate), one_each / 4096

    def curve(budget: float) -> float:
        if budget < smallest:
            share = budget / smallest
            return (1 - share) * simulate(0.0) + (share and share * simulate(smallest))
        step, share = divmod(math.log2(budget / smallest), 1)
        low, high = (max(simulate(smallest * 2 ** (step + i)), _EXACT) for i in (0, 1))
        return float(low ** (1 - share) * high**share)

    return curve
