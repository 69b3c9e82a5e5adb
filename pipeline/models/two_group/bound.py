"""The least loss of any T-stage policy, and the decision tables that all but attain it.

The budget is all that couples the tests. With a price on each unit they come apart into one
dynamic program a class, and the price at which they spend the budget gives the bound.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.common.errors import InputError
from pipeline.models.state import State
from pipeline.models.two_group.allocation import allocate
from pipeline.models.two_group.induction import Moves, induct
from pipeline.models.two_group.lagrangian import bracket
from pipeline.models.two_group.problem import TwoGroupProblem
from pipeline.models.two_group.risk import risk_after
from pipeline.models.two_group.state_grid import (
    ScaledPrior,
    StateGrid,
    build_grid,
    regret,
    rescaled,
    test_at,
    unit_levels,
)
from pipeline.numerics.checks import Floats

MOST_STAGES = 12
MOST_CLASSES = 8

# (rows, columns). Each grid has half the spacing of the one before it.
_GRIDS = ((23, 40), (45, 80), (89, 160))
_LIMIT_GRIDS = ((101, 64), (301, 128), (1201, 256))
# Log prices around the best: close ones to pin the bound, far ones for re-search a small study.
_OFFSETS = np.array([0.02, 0.06, 0.15, 0.35, 0.7, 1.4, 2.8])
_PRICE_OFFSETS = np.concatenate([-_OFFSETS[::-1], [0], _OFFSETS])
_LOWEST_LOG_PRICE = -200.0
_TRUNCATION = 1e-5  # The regret that may be dropped, as a share of what a test pays for its units.


@dataclass(frozen=True)
class DecisionTable:
    """One class's best moves and expected spending, by [stages left − 2, price, row, column]."""

    prior: ScaledPrior
    grid: StateGrid
    moves: Moves
    spending: NDArray[np.float32]


class Bound(NamedTuple):
    """The bound on the total loss, an estimate of its grid error, and tables for each class."""

    bound: float
    error: float
    tables: tuple[DecisionTable, ...] = ()


def obstacle(problem: TwoGroupProblem, stages: int) -> str | None:
    """Why the dynamic programs would be too many or too long, if they would."""
    if (classes := len(problem.classes[0])) > MOST_CLASSES:
        return (
            f"optimal handles up to {MOST_CLASSES} classes of tests, and these priors make "
            f"{classes}; use olfc, or round the priors into a few classes"
        )
    if stages > MOST_STAGES:
        return f"optimal handles T up to {MOST_STAGES}, not {stages}; use olfc"
    return None


def solve_program(problem: TwoGroupProblem, budget: float, stages: int) -> Bound:
    """The bound for `stages` stages and `budget` units in all, with the tables of its policy."""
    if reason := obstacle(problem, stages):
        raise InputError(reason)
    if stages == 1:
        single = allocate(
            problem.posterior(State.start(problem, budget, 1)),
            budget,
            problem.noise_var,
            problem.miss_cost,
            whole_units=problem.whole_units,
            max_units=problem.caps,
        )
        return Bound(single.lower_bound, 0.0)
    rough, fine, tables = _PriceSearch(problem, budget, stages).refine(_GRIDS)
    return Bound(fine, abs(fine - rough), tables)


def bound_limit(problem: TwoGroupProblem, budget: float) -> float:
    """The bound for unboundedly many stages: the least loss of any adaptive scheme."""
    search = _PriceSearch(problem, budget, 0)
    rough, fine, _ = search.refine(_LIMIT_GRIDS)
    if problem.whole_units:
        return fine
    # Looking only at intervals costs in proportion to their length, which was just quartered.
    return max(fine - max(rough - fine, 0) / 3, search.floor)


def _by_stage(slots: NDArray[Any], prices: int, dtype: type) -> NDArray[Any]:
    """From [row, column, slot] to the layout of `DecisionTable`, which needs no last stage."""
    by_stage = slots.reshape(*slots.shape[:2], -1, prices).transpose(2, 3, 0, 1)
    return by_stage[1:].astype(dtype, order="C")


class _PriceSearch:
    """The search for the price at which all the classes together spend the budget."""

    def __init__(self, problem: TwoGroupProblem, budget: float, stages: int) -> None:
        fields, members = problem.classes
        self.priors = [rescaled(row, problem.noise_var, problem.miss_cost) for row in fields]
        self.sizes = np.bincount(members)
        caps = np.full(problem.n, math.inf) if problem.caps is None else problem.caps
        self.caps = [min(float(caps[members == c].max()), budget) for c in range(len(fields))]
        self.budget, self.stages, self.whole = budget, stages, problem.whole_units
        self.each = budget / problem.n
        self.roots = [test_at(prior, 0.0, 0.0) for prior in self.priors]
        floors = [risk_after(root, math.inf) for root in self.roots]
        self.regrets = [regret(root, 0.0) for root in self.roots]
        self.floor, self.regret = float(self.sizes @ floors), float(self.sizes @ self.regrets)

    def refine(
        self, grids: tuple[tuple[int, int], ...]
    ) -> tuple[float, float, tuple[DecisionTable, ...]]:
        """The bound on the last two grids, and the tables of the last."""
        if not (self.budget > 0 and self.regret > 1e-12 * self.floor and max(self.caps) > 0):
            return self.floor + self.regret, self.floor + self.regret, ()
        # By Lemma 2 the price is at most regret/budget.
        centre, spacing = max(math.log(self.regret / self.budget) - 4, _LOWEST_LOG_PRICE), 1.0
        for _ in range(40):
            tried = centre + spacing * np.arange(-4, 5)
            _, centre, _ = self._solve(tried, grids[0])
            if tried[0] < centre < tried[-1]:
                if spacing < 0.5:
                    break
                spacing /= 4
            elif centre <= _LOWEST_LOG_PRICE or self.sizes @ self.caps <= self.budget:
                break
            else:
                centre = max(
                    centre + 3 * spacing * (1 if centre > tried[0] else -1), _LOWEST_LOG_PRICE
                )
        rough, centre, _ = self._solve(centre + _PRICE_OFFSETS, grids[1])
        fine, _, tables = self._solve(centre + _PRICE_OFFSETS, grids[2])
        return rough, fine, tables

    def _solve(
        self, log_prices: Floats, resolution: tuple[int, int]
    ) -> tuple[float, float, tuple[DecisionTable, ...]]:
        """The bound on one grid, the log price that gives it, and the tables."""
        prices, (rows, columns) = np.exp(log_prices), resolution
        middle = float(np.median(prices))
        negligible = min(_TRUNCATION * middle * self.each, 1e-6)
        cost, spent, tables = np.zeros(prices.size), np.zeros(prices.size), []
        for prior, root_regret, typical, size, cap in zip(
            self.priors, self.regrets, self._typical_units, self.sizes, self.caps, strict=True
        ):
            levels = unit_levels(
                prior, rows, typical, middle, negligible, max(cap, 1e-9), self.whole
            )
            if not root_regret > 0:  # Certain, or beyond telling apart.
                levels = levels[:1]
            grid = build_grid(prior, levels, columns, negligible)
            values, spending, moves = induct(prior, grid, prices, self.stages, cap, self.whole)
            cost += size * values[0, 0, -prices.size :]
            spent += size * spending[0, 0, -prices.size :]
            tables.append(
                DecisionTable(
                    prior,
                    grid,
                    _by_stage(moves, prices.size, np.int16),
                    _by_stage(spending, prices.size, np.float32),
                )
            )
        value, log_price = self._best_price(prices, cost, spent)
        return self.floor + max(value, 0.0), log_price, tuple(tables)

    def _best_price(self, prices: Floats, cost: Floats, spent: Floats) -> tuple[float, float]:
        """The peak of the concave dual, where the tangents on either side of it cross."""
        dual = cost - prices * self.budget
        under = int(np.argmax(spent <= self.budget)) if spent[-1] <= self.budget else -1
        if under <= 0:
            return float(dual[under]), float(np.log(prices[under])) + (1e-9 if under else -1e-9)
        pair = slice(under - 1, under + 1)
        risks, spends = (cost - prices * spent)[pair], spent[pair]
        price = np.clip((risks[1] - risks[0]) / (spends[0] - spends[1]), *prices[pair])
        value = (risks + price * (spends - self.budget)).min()
        return float(value), math.log(price)

    @cached_property
    def _typical_units(self) -> list[float]:
        """For each class, at least a tenth of what a single stage gives a test that it measures."""
        setting = self.each, np.array([[0.0], [self.budget]]), False, -3.0, 1.0
        found = (bracket(np.array([root]), *setting) for root in self.roots)
        return [max(self.each, float(ends[1, 0]) / 10) for ends, *_ in found]
