"""How much budget a target loss needs, with one to four stages."""

import math
import warnings

import pandas as pd

from pipeline.common.errors import InputWarning
from pipeline.experiment.approach import Curve, Outlook

_MOST_STAGES = 4
_EXACT = 1e-9


def budgets_for(target: float, outlook: Outlook, whole: bool) -> pd.DataFrame:
    """The table of `size`."""
    rows = []
    if outlook.uniform(outlook.most) > target:
        warnings.warn(
            f"a loss of {target:g} is out of reach because {outlook.why_not_less}; the least is "
            f"{outlook.least:.4g}",
            InputWarning,
            stacklevel=2,
        )
    else:
        budget, predicted = least_budget(outlook.uniform, target, outlook.most, whole, _EXACT)
        rows.append((1, "na", budget, predicted))
        for stages in range(1, _MOST_STAGES + 1):
            if budget > 0:
                curve, tolerance = outlook.staged(stages, budget), outlook.tolerance
                budget, predicted = least_budget(
                    curve, target, budget, whole, tolerance if stages > 1 else _EXACT
                )
            rows.append((stages, outlook.name, budget, predicted))
    frame = pd.DataFrame(rows, columns=["stages", "policy", "budget", "predicted"])
    frame.insert(3, "saving", (1 - frame["budget"] / frame["budget"].max()).fillna(0.0))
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
