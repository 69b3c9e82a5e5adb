"""Backward induction for one item that pays a price for each unit.

It minimises regret: the expected loss beyond what would remain if the item's mean were known.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.lattice.states import Lattice, Resolution
from pipeline.models.grid.likelihoods.interface import Family
from pipeline.numerics.checks import Floats, Integers

UNLIMITED = 0  # As a number of stages.

_PRICES_AT_ONCE = 6
_FARTHEST = 4.0  # No level is worth reaching at more than this many times the most regret.


class Response(NamedTuple):
    """The best plan at each node: the level to go to, the units after that, and the loss saved."""

    target: Integers
    later: Floats
    saving: Floats


class Induction:
    """Plans for items of one family. Prices are solved in fixed blocks, when first asked for."""

    def __init__(
        self,
        family: Family,
        distribution: Distribution,
        miss_cost: float,
        top: int,
        resolution: Resolution,
    ) -> None:
        stakes = miss_cost * distribution.alternative - distribution.null
        self.lattice = Lattice(family, distribution.crossings(miss_cost), top, resolution)
        weights = np.array([distribution.weights, np.maximum(stakes, 0), np.maximum(-stakes, 0)])
        chance, *losses = self.lattice.weigh(distribution.means, weights)
        self._chance, self._regret = np.maximum(chance, 1e-200), np.minimum(*losses)
        self._most_regret = miss_cost / (1 + miss_cost)
        self._price_step = resolution.price_step
        self._blocks: dict[tuple[int, int], Response] = {}

    def regret(self, nodes: Integers) -> Floats:
        regret: Floats = self._regret[nodes] / self._chance[nodes]
        return regret

    def savings(self, nodes: Integers) -> Floats:
        """By [node, level]: the loss saved by going there and deciding; −∞ for lower levels."""
        savings: Floats = (self._regret[nodes, None] - self._ahead[nodes]) / self._chance[
            nodes, None
        ]
        return savings

    def respond(self, step: int, stages: int, nodes: Integers) -> Response:
        """The plans for several stages, at the price exp(step × price_step)."""
        block, row = divmod(step, _PRICES_AT_ONCE)
        if (block, stages) not in self._blocks:
            steps = block * _PRICES_AT_ONCE + np.arange(_PRICES_AT_ONCE)
            plans = self.solve(np.exp(steps * self._price_step), stages)
            self._blocks.update({(block, left): plan for left, plan in plans.items()})
        target, later, saving = self._blocks[block, stages]
        return Response(target[row, nodes], later[row, nodes], saving[row, nodes])

    def solve(self, prices: Floats, stages: int) -> dict[int, Response]:
        """Responses by [price, node], for each number of stages left up to `stages`."""
        lattice = self.lattice
        count = int(np.searchsorted(lattice.levels, _FARTHEST * self._most_regret / prices[0])) + 1
        count = min(count, lattice.levels.size)
        if stages == UNLIMITED:
            return {stages: self._response(prices, *self._stop_anywhere(prices, count))}
        target, prospect = self._last_stage(prices, count)
        plans = {}
        for left in range(1, stages + 1):
            if left > 1:
                target, prospect = self._stage_before(prices, count, prospect)
            plans[left] = self._response(prices, target, prospect)
        return plans

    @cached_property
    def _ahead(self) -> Floats:
        """By [node, level]: the regret to expect at that level."""
        starts, count = self.lattice.starts, self.lattice.levels.size
        ahead = np.full((starts[-1], count), math.inf)
        ahead[np.arange(starts[-1]), self.lattice.level_of] = self._regret
        for level in range(count - 2, -1, -1):
            first, middle, last = starts[level : level + 3]
            above = ahead[middle:last, level + 1 :]
            ahead[first:middle, level + 1 :] = self.lattice.links[level].T @ above
        return ahead

    def _staying(self, prices: Floats) -> tuple[Integers, Floats]:
        """Targets by [price, node], and a prospect: regret plus cost, then units, by the same."""
        prospect = np.zeros((2, prices.size, self._regret.size))
        prospect[0] = self._regret
        return np.tile(self.lattice.level_of, (prices.size, 1)), prospect

    def _last_stage(self, prices: Floats, count: int) -> tuple[Integers, Floats]:
        lattice, (target, prospect) = self.lattice, self._staying(prices)
        end = lattice.starts[count]
        nodes, ahead = np.arange(end), self._ahead[:end, :count]
        units = lattice.levels[:count] - lattice.levels[lattice.level_of[:end], None]
        units *= self._chance[:end, None]
        for row, price in enumerate(prices):
            costs = ahead + price * units
            best = target[row, :end] = costs.argmin(axis=1)
            prospect[:, row, :end] = costs[nodes, best], units[nodes, best]
        return target, prospect

    def _stage_before(self, prices: Floats, count: int, after: Floats) -> tuple[Integers, Floats]:
        """Every higher level's prospect is carried down the lattice, side by side."""
        lattice, (target, prospect) = self.lattice, self._staying(prices)
        starts, rows = lattice.starts, np.arange(prices.size)[:, None]
        carried = after[None, :, :, starts[count - 1] : starts[count]]
        for level in range(count - 2, -1, -1):
            here, link = slice(starts[level], starts[level + 1]), lattice.links[level]
            above = carried.reshape(-1, link.shape[0])
            carried = np.empty((count - level, 2, prices.size, link.shape[1]))
            carried[0] = after[:, :, here]
            np.matmul(above, link, out=carried[1:].reshape(-1, link.shape[1]))
            units = (lattice.levels[level:count, None] - lattice.levels[level]) * self._chance[here]
            costs = carried[:, 0] + units[:, None] * prices[:, None]
            costs[0] *= 1 + 1e-11  # Where waiting a stage is as good, measure now.
            best, columns = costs.argmin(axis=0), np.arange(link.shape[1])
            target[:, here] += best
            prospect[0, :, here] = costs[best, rows, columns]
            prospect[1, :, here] = carried[best, 1, rows, columns] + units[best, columns]
        return target, prospect

    def _stop_anywhere(self, prices: Floats, count: int) -> tuple[Integers, Floats]:
        lattice, (target, prospect) = self.lattice, self._staying(prices)
        for level in range(count - 2, -1, -1):
            first, middle, last = lattice.starts[level : level + 3]
            units = (lattice.levels[level + 1] - lattice.levels[level]) * self._chance[first:middle]
            onward = prospect[:, :, middle:last] @ lattice.links[level]
            onward[0] += prices[:, None] * units
            onward[1] += units
            better = onward[0] < prospect[0, :, first:middle]
            np.copyto(prospect[:, :, first:middle], onward, where=better)
            target[:, first:middle] += better
        return target, prospect

    def _response(self, prices: Floats, target: Integers, prospect: Floats) -> Response:
        levels = self.lattice.levels
        cost, units = prospect / self._chance
        saving = self._regret / self._chance - cost + prices[:, None] * units
        later = units - (levels[target] - levels[self.lattice.level_of])
        return Response(target, np.maximum(later, 0), saving)
