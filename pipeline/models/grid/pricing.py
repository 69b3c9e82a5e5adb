"""The price at which all the items together expect to spend what is left, and what it buys."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.models.grid.induction import Induction, Response
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.spread import spread, whole_part

_LAST_PRICE_STEP = 1 / 64
_PRICE_RANGE = 30.0  # Below the highest useful log price. Cheaper units would save nothing.
_STAGES_DISCOUNT = 0.4  # About how far the log price of several stages is under that of one.


class Group:
    """Those items in doubt that share an induction. `mean` need only place them on its ladder."""

    def __init__(
        self, induction: Induction, items: Integers, spent: Floats, mean: Floats, room: Floats
    ) -> None:
        nodes = induction.ladder.locate(spent, mean)
        open_ = (nodes >= 0) & (room >= 1)
        self.induction, self.items = induction, items[open_]
        self.nodes, self._node_of = np.unique(nodes[open_], return_inverse=True)
        self._spent, self._room = spent[open_], room[open_]
        self._level = induction.ladder.level_of[self.nodes]

    def regret(self) -> float:
        return float(self.induction.regret(self.nodes)[self._node_of].sum())

    def last_stage(self, price: float) -> Response:
        target = (self._savings - price * self.induction.ladder.levels).argmax(axis=1)
        saving = self._savings[np.arange(target.size), target]
        return Response(target, np.zeros(target.size), saving)

    def purchase(self, response: Response) -> Floats:
        """Each item's units now, the units that it expects to get in all, and its saving."""
        goal = np.where(
            response.target > self._level, self.induction.ladder.levels[response.target], 0
        )
        now = np.minimum(np.maximum(np.rint(goal[self._node_of] - self._spent), 0), self._room)
        in_all = np.minimum(now + response.later[self._node_of], self._room)
        return np.array([now, in_all, response.saving[self._node_of]])

    @cached_property
    def _savings(self) -> Floats:
        return self.induction.savings(self.nodes)


class _Offer(NamedTuple):
    step: int
    now: Floats
    in_all: Floats
    saving: Floats


class Market:
    """Two neighbouring prices whose spending brackets the budget. Some items follow each."""

    def __init__(
        self,
        groups: Sequence[Group],
        budget: float,
        stages: int,
        price_step: float,
        log_price: float | None = None,
    ) -> None:
        self._groups, self._budget, self._last = groups, whole_part(budget), stages == 1
        regret = sum(group.regret() for group in groups)
        if not (regret > 1e-200 and self._budget > 0):
            self._thrifty = self._lavish = self._nothing()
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
        least, most = (float(offer.in_all.sum()) for offer in (self._thrifty, self._lavish))
        lower, higher = (float(offer.saving.sum()) for offer in (self._thrifty, self._lavish))
        share = (self._budget - least) / (most - least) if most > least else 0.0
        return lower + share * (higher - lower)

    def units(self, n: int, room: Floats | None) -> Floats:
        """The coming stage's units. The last stage spends all that the caps allow."""
        thrifty, lavish = self._thrifty, self._lavish
        items = np.concatenate([np.zeros(0, int), *(group.items for group in self._groups)])
        extra = lavish.in_all - thrifty.in_all
        torn = np.flatnonzero(extra > 0)
        torn = torn[np.argsort(scattered(items[torn]), kind="stable")]
        funded = np.searchsorted(
            np.cumsum(extra[torn]), self._budget - thrifty.in_all.sum(), side="right"
        )
        units = np.zeros(n)
        units[items] = thrifty.now
        units[items[torn[:funded]]] = lavish.now[torn[:funded]]
        # The item on which the budget runs out takes what it can of the lavish plan.
        if funded < torn.size and (self._last or not units.any()):
            units[items[torn[funded]]] = min(
                units[items[torn[funded]]] + self._budget - units.sum(), lavish.now[torn[funded]]
            )
        if self._last:
            left = None if room is None else room - units
            units += spread(self._budget - units.sum(), np.ones(n), left, True)
        return units

    def _last_stage(self, group: Group, step: int) -> Response:
        return group.last_stage(math.exp(step * _LAST_PRICE_STEP))

    def _plan(self, group: Group, step: int, stages: int) -> Response:
        return group.induction.respond(step, stages, group.nodes)

    def _nothing(self, step: int = 0) -> _Offer:
        return _Offer(step, *np.zeros((3, sum(group.items.size for group in self._groups))))

    def _search(
        self, respond: Callable[[Group, int], Response], size: float, start: float, stride: int = 1
    ) -> None:
        """Stride out from the log price `start` until the budget is bracketed, then bisect."""
        lowest = math.floor((self._highest - _PRICE_RANGE) / size)
        highest = math.ceil(self._highest / size) + 1
        ends: dict[bool, _Offer] = {}  # By whether the price overspends.
        step = min(max(round(start / size), lowest), highest)
        while len(ends) < 2 or ends[False].step - ends[True].step > 1:
            offer = self._nothing(step)
            if step <= highest:
                bought = [group.purchase(respond(group, step)) for group in self._groups]
                offer = _Offer(step, *np.concatenate(bought, axis=1))
            over = bool(offer.in_all.sum() > self._budget)
            ends[over] = offer
            if len(ends) == 2:
                step = (ends[False].step + ends[True].step) // 2
            elif step == lowest and not over:
                ends[True] = offer
            else:
                step = min(max(step + (stride if over else -stride), lowest), highest + 1)
                stride *= 2
        self._thrifty, self._lavish = ends[False], ends[True]
        self.log_price = ends[False].step * size


def scattered(items: Integers) -> Floats:
    """A fixed order in which to favour tied items, whose every start is spread over the list."""
    return items.astype(np.float64) * ((math.sqrt(5) - 1) / 2) % 1
