"""The planner that needs only each item's posterior, summed up as `Doubts`.

Each item buys units at one price for the whole budget, as `effort.py` finds best. That price is
the one at which all the items together expect to spend what is left.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.models.grid.planners import effort
from pipeline.models.grid.planners.doubts import Doubts
from pipeline.models.grid.planners.effort import EFFORTS, HIGHEST_PRICE, LOWEST_PRICE, SCORES, STEP
from pipeline.models.grid.planners.interface import Terms
from pipeline.models.grid.planners.whole_units import (
    Demand,
    evenly,
    levels_up_to,
    saving_between,
    scattered,
    units_between,
)
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.threads import one_thread

_GROWTH = 1.2  # Between the amounts of units that are tried.
_MOST_UNITS = 10**6  # On one item in one stage, unless the budget has nearly that for each.
_CLASSES_AT_ONCE = 4096
_SATURATION_STEP = 8  # Later stages' saturation prices are rounded to this many steps.
_SATURATION_STEPS = (-80, 0)  # Below these nothing changes, and above them nothing saturates.


@dataclass(frozen=True, eq=False)
class GaussianPlanner:
    doubts: Doubts

    def plan(self, terms: Terms) -> "PricedAllocation":
        return PricedAllocation(DemandCurve(self.doubts, terms), terms)


class DemandCurve:
    """What the items in doubt would buy at each price. Alike ones are solved once, as a class."""

    def __init__(self, doubts: Doubts, terms: Terms) -> None:
        n = doubts.scores.size
        self._terms, self._stages = terms, min(terms.stages, effort.MOST_STAGES)
        self.every_cost = np.ones(n) if terms.costs is None else terms.costs
        most = terms.budget // self.every_cost
        most = np.minimum(most, max(_MOST_UNITS, math.ceil(16 * most.mean())))
        room = most if terms.room is None else np.minimum(terms.room, most)
        open_ = (np.abs(doubts.scores) < SCORES[-1]) & (room >= 1) & (doubts.worths > 1e-30)
        self.items = np.flatnonzero(open_ & (doubts.stakes > 1e-9))
        scores, worths, stakes, saturations = (each[self.items] for each in doubts)
        self.costs, self._room, self._stakes = self.every_cost[self.items], room[self.items], stakes
        self._levels = np.array(levels_up_to(int(self._room.max(initial=1)), _GROWTH), np.float64)
        keys = [
            np.rint((scores - SCORES[0]) / STEP),
            np.rint(np.log(worths) / STEP),
            np.rint(np.log(self.costs / stakes) / STEP),
            2 * np.rint(np.log(np.minimum(saturations, 1e15)) / STEP / 2),
            np.searchsorted(self._levels, self._room),
        ]
        self._classes, self._class_of = _distinct(np.array(keys, np.int64))
        # Outside these log prices, every class is beyond the table.
        offsets = self._classes[1] - self._classes[2]
        self.lowest = LOWEST_PRICE + int(np.median(offsets)) if offsets.size else 0
        self.highest = HIGHEST_PRICE + int(offsets.max(initial=self.lowest))
        self._solved: dict[int, Floats] = {}

    def at(self, step: int) -> Demand:
        """At the price exp(step × STEP) for a unit of budget. Above `highest`, nothing sells."""
        if step not in self._solved:
            self._solved[step] = self._by_class(step)
        now, later, saving = self._solved[step][:, self._class_of]
        now = np.minimum(now, self._room)
        return Demand(step, now, np.minimum(now + later, self._room), saving * self._stakes)

    @one_thread
    def _by_class(self, step: int) -> Floats:
        found = np.zeros((3, self._classes.shape[1]))
        _, _, costs, saturations, _ = self._classes
        tables = np.rint((step + costs + saturations) / _SATURATION_STEP) * _SATURATION_STEP
        tables = np.clip(tables, *_SATURATION_STEPS) if self._stages > 1 else 0 * tables
        for table in np.unique(tables) if step <= self.highest else ():
            price = math.exp(table * STEP) if table < _SATURATION_STEPS[1] else math.inf
            prospects = effort.prospects(self._stages, self._terms.miss_cost, price)
            members = np.flatnonzero(tables == table)
            for some in np.array_split(members, members.size // _CLASSES_AT_ONCE + 1):
                found[:, some] = self._best(step, self._classes[:, some], prospects)
        return found

    def _best(self, step: int, classes: Integers, prospects: effort.Prospects) -> Floats:
        """Each class's units now, the units that it expects later, and the loss that they save."""
        score, worth, cost, saturation, top = classes[..., None]
        units, unit_price = self._levels, np.exp((step + cost) * STEP)
        efforts = np.log1p(np.exp(worth * STEP) * units / (1 + units * np.exp(-saturation * STEP)))
        place = np.interp(efforts, EFFORTS * STEP, np.arange(EFFORTS.size))
        below = np.minimum(place.astype(np.int64), EFFORTS.size - 2)
        price = np.clip(step + cost - worth, LOWEST_PRICE, HIGHEST_PRICE) - LOWEST_PRICE

        def following(table: Floats) -> Floats:
            lower, upper = table[below, score, price], table[below + 1, score, price]
            between: Floats = lower + (place - below) * (upper - lower)
            return between

        values = following(prospects.value)
        totals = np.where(np.arange(units.size) <= top, values + unit_price * units, np.inf)
        totals[:, 0] *= 1 + 1e-9  # Where waiting a stage is as good, measure now.
        best = totals.argmin(axis=1)
        chosen = np.arange(best.size), best
        spending = following(prospects.spending)[chosen]
        saving = effort.loss_now(SCORES[score[:, 0]], self._terms.miss_cost) - values[chosen]
        return np.array([units[best], spending / unit_price[:, 0], saving + spending])


class PricedAllocation:
    """Two neighbouring prices whose spending brackets the budget. Some items follow each."""

    def __init__(self, curve: DemandCurve, terms: Terms) -> None:
        self._curve, self._terms = curve, terms
        self._under = self._over = curve.at(curve.highest + 1)
        low = curve.lowest - 1
        while self._under.step - low > 1:
            demand = curve.at((self._under.step + low) // 2)
            if demand.in_all @ curve.costs > terms.budget:
                self._over, low = demand, demand.step
            else:
                self._under = demand
        if low < curve.lowest:
            self._over = self._under

    @property
    def saving(self) -> float:
        return saving_between(self._under, self._over, self._terms.budget, self._curve.costs)

    @cached_property
    def units(self) -> Floats:
        curve, (budget, stages, _, room, _) = self._curve, self._terms
        units = np.zeros(curve.every_cost.size)
        units[curve.items] = units_between(
            self._under, self._over, budget, curve.costs, scattered(curve.items), stages == 1
        )
        if stages == 1:
            left = None if room is None else room - units
            units += evenly(budget - float(units @ curve.every_cost), left, curve.every_cost)
        return units


def _distinct(keys: Integers) -> tuple[Integers, Integers]:
    """The distinct columns, and each column's place among them."""
    shifted = keys - keys.min(axis=1, keepdims=True, initial=0)
    codes = np.ravel_multi_index(tuple(shifted), tuple(shifted.max(axis=1, initial=0) + 1))
    _, first, places = np.unique(codes, return_index=True, return_inverse=True)
    return keys[:, first], places
