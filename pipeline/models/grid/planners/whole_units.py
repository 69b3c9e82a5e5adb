"""Turning what two neighbouring prices would buy into whole units that fit the budget."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.spread import spread

_EVERY_UNIT_UNTIL = 12


class Demand(NamedTuple):
    """At one price, by item: the units now, those to expect in all, and the loss that they save."""

    step: int  # The log price, in the planner's steps.
    now: Floats
    in_all: Floats
    saving: Floats


def saving_between(under: Demand, over: Demand, budget: float, costs: Floats | float) -> float:
    """The saving at the budget, given demands that spend `under` and `over` it."""
    least, most = (float((each.in_all * costs).sum()) for each in (under, over))
    lower, higher = (float(each.saving.sum()) for each in (under, over))
    share = (budget - least) / (most - least) if most > least else 0.0
    return lower + share * (higher - lower)


def units_between(
    under: Demand, over: Demand, budget: float, costs: Floats, ranks: Floats, last: bool
) -> Floats:
    """Items get what the lower price would buy them, in order of rank, while the budget lasts."""
    extra = (over.in_all - under.in_all) * costs
    torn = np.flatnonzero(extra > 0)
    torn = torn[np.argsort(ranks[torn], kind="stable")]
    spare = budget - (under.in_all * costs).sum()
    funded = np.searchsorted(np.cumsum(extra[torn]), spare, side="right")
    units = under.now.copy()
    units[torn[:funded]] = over.now[torn[:funded]]
    # The item on which the budget runs out takes what it can.
    if funded < torn.size and (last or not units.any()):
        item = torn[funded]
        affordable = max((budget - (units * costs).sum()) // costs[item], 0)
        units[item] = min(units[item] + affordable, over.now[item])
    return units


def evenly(budget: float, room: Floats | None, costs: Floats) -> Floats:
    """As many units for every item as the budget buys, within the caps."""
    units, room = np.zeros(costs.size), np.full(costs.size, np.inf) if room is None else room
    while (open_ := (units < room) & (costs <= (left := budget - units @ costs))).any():
        count = max(left // costs[open_].max(), 1)
        units += spread(count, open_.astype(np.float64), room - units, True)
    return units


def levels_up_to(top: int, growth: float) -> list[int]:
    """The amounts of units that a planner considers: all of the first few, then ever fewer."""
    levels = list(range(min(top, _EVERY_UNIT_UNTIL) + 1))
    while levels[-1] < top:
        step = max(round(levels[-1] * (growth - 1)), 1)
        levels.append(top if levels[-1] + 1.8 * step > top else levels[-1] + step)
    return levels


def scattered(items: Integers) -> Floats:
    """A fixed order in which to favour tied items, whose every start is spread over the list."""
    turns: Floats = items.astype(np.float64) * ((math.sqrt(5) - 1) / 2)
    return turns - np.floor(turns)  # Ten times as fast as % 1.
