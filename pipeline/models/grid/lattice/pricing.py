"""The price at which all the items together expect to spend what is left, and what it buys."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pipeline.models.grid.lattice.induction import Induction, Response
from pipeline.models.grid.planners.interface import Terms
from pipeline.models.grid.planners.whole_units import (
    Demand,
    evenly,
    saving_between,
    scattered,
    units_between,
)
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.distinct import distinct_rows
from pipeline.numerics.spread import whole_part

_LAST_PRICE_STEP = 1 / 64
_PRICE_RANGE = 30.0  # Below the highest useful log price. Cheaper units would save nothing.
_STAGES_DISCOUNT = 0.4  # About how far the log price of several stages is under that of one.


class ItemClass:
    """Those items in doubt that share an induction. `mean` need only place them on its lattice.

    Items with the same readings and room make the same choice, so they share a row.
    """

    def __init__(
        self, induction: Induction, items: Integers, spent: Floats, mean: Floats, room: Floats
    ) -> None:
        first, rows = distinct_rows(spent, mean, room)
        spent, room = spent[first], room[first]
        nodes = induction.lattice.locate(spent, mean[first])
        open_ = (nodes >= 0) & (room >= 1)
        in_doubt = open_[rows]
        self.induction, self.items = induction, items[in_doubt]
        self.row_of = (np.cumsum(open_) - 1)[rows[in_doubt]]
        self.counts = np.bincount(self.row_of).astype(np.float64)
        self.nodes, self._node_of = np.unique(nodes[open_], return_inverse=True)
        self._spent, self._room = spent[open_], room[open_]
        self._level = induction.lattice.level_of[self.nodes]

    def regret(self) -> float:
        return float(self.induction.regret(self.nodes)[self._node_of] @ self.counts)

    def last_stage(self, price: float) -> Response:
        target = (self._savings - price * self.induction.lattice.levels).argmax(axis=1)
        saving = self._savings[np.arange(target.size), target]
        return Response(target, np.zeros(target.size), saving)

    def choices(self) -> tuple[Floats, Floats]:
        """By [item, level]: the units that take it there, and the saving, or −∞ if it cannot go."""
        units = np.rint(self.induction.lattice.levels - self._spent[:, None])
        possible = (units > 0) & (units <= self._room[:, None])
        savings = np.where(possible, self._savings[self._node_of], -math.inf)
        return units[self.row_of], savings[self.row_of]

    def demand(self, response: Response) -> Floats:
        """For each row: its units now, the units that it expects to get in all, and its saving."""
        goal = np.where(
            response.target > self._level, self.induction.lattice.levels[response.target], 0
        )
        now = np.minimum(np.maximum(np.rint(goal[self._node_of] - self._spent), 0), self._room)
        in_all = np.minimum(now + response.later[self._node_of], self._room)
        return np.array([now, in_all, response.saving[self._node_of]])

    @cached_property
    def _savings(self) -> Floats:
        return self.induction.savings(self.nodes)


class LatticeAllocation:
    """Two neighbouring prices whose spending brackets the budget. Some items follow each."""

    def __init__(
        self,
        groups: Sequence[ItemClass],
        n: int,
        terms: Terms,
        price_step: float,
        log_price: float | None = None,
    ) -> None:
        stages, self._n, self._room = terms.stages, n, terms.room
        self._groups, self._budget, self._last = groups, whole_part(terms.budget), stages == 1
        self._counts = np.concatenate([np.zeros(0), *(group.counts for group in groups)])
        regret = sum(group.regret() for group in groups)
        if not (regret > 1e-200 and self._budget > 0):
            self._under = self._over = self._by_item(self._nothing())
            self.log_price = 0.0
            return
        # Spending more than the regret on units is never best, so this price cannot overspend.
        self._highest = math.log(regret / self._budget)
        if log_price is None or self._last:
            self._search(self._last_stage, _LAST_PRICE_STEP, self._highest - 2, 64)
            log_price = self.log_price - _STAGES_DISCOUNT
        if not self._last:
            self._search(lambda group, step: self._plan(group, step, stages), price_step, log_price)

    @property
    def saving(self) -> float:
        """By how much the budget is expected to lower the loss."""
        return saving_between(self._under, self._over, self._budget, 1.0)

    @property
    def units(self) -> Floats:
        items = np.concatenate([np.zeros(0, int), *(group.items for group in self._groups)])
        units, ones, room = np.zeros(self._n), np.ones(self._n), self._room
        units[items] = units_between(
            self._under, self._over, self._budget, ones[items], scattered(items), self._last
        )
        if self._last:
            units += evenly(
                self._budget - units.sum(), None if room is None else room - units, ones
            )
        return units

    def _last_stage(self, group: ItemClass, step: int) -> Response:
        return group.last_stage(math.exp(step * _LAST_PRICE_STEP))

    def _plan(self, group: ItemClass, step: int, stages: int) -> Response:
        return group.induction.respond(step, stages, group.nodes)

    def _nothing(self, step: int = 0) -> Demand:
        return Demand(step, *np.zeros((3, self._counts.size)))

    def _by_item(self, by_row: Demand) -> Demand:
        rows, start = [np.zeros(0, np.int64)], 0
        for group in self._groups:
            rows.append(start + group.row_of)
            start += group.counts.size
        row_of = np.concatenate(rows)
        return Demand(by_row.step, *(values[row_of] for values in by_row[1:]))

    def _search(
        self,
        respond: Callable[[ItemClass, int], Response],
        size: float,
        start: float,
        stride: int = 1,
    ) -> None:
        """Stride out from the log price `start` until the budget is bracketed, then bisect."""
        lowest = math.floor((self._highest - _PRICE_RANGE) / size)
        highest = math.ceil(self._highest / size) + 1
        ends: dict[bool, Demand] = {}  # By whether the price overspends.
        step = min(max(round(start / size), lowest), highest)
        while len(ends) < 2 or ends[False].step - ends[True].step > 1:
            demand = self._nothing(step)
            if step <= highest:
                bought = [group.demand(respond(group, step)) for group in self._groups]
                demand = Demand(step, *np.concatenate(bought, axis=1))
            over = bool(demand.in_all @ self._counts > self._budget)
            ends[over] = demand
            if len(ends) == 2:
                step = (ends[False].step + ends[True].step) // 2
            elif step == lowest and not over:
                ends[True] = demand
            else:
                step = min(max(step + (stride if over else -stride), lowest), highest + 1)
                stride *= 2
        self._under, self._over = self._by_item(ends[False]), self._by_item(ends[True])
        self.log_price = ends[False].step * size
