"""The lattice as a planner, and the least loss that it proves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pipeline.models.grid.belief import GridBelief
from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.lattice.induction import UNLIMITED, Induction
from pipeline.models.grid.lattice.pricing import ItemClass, LatticeAllocation
from pipeline.models.grid.lattice.states import Resolution
from pipeline.models.grid.likelihoods.interface import Family
from pipeline.models.grid.planners.interface import Terms
from pipeline.models.grid.readings import Totals
from pipeline.models.state import Problem, State
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.threads import one_thread

QUICK = Resolution(growth=1.2, spacing=0.45, price_step=0.25)
FINE = Resolution(growth=1.1, spacing=0.2, price_step=0.08)
_FINER_LOOKS = FINE._replace(growth=1.05)

MOST_UNITS = 10**6  # On one item, unless the budget has nearly that for each.
_MOST_KEPT = 16


class LatticeLikelihood(Protocol):
    """The part of a `KnownLikelihood` that the lattice needs."""

    def classes(
        self, totals: Totals, boundaries: tuple[float, ...]
    ) -> Iterator[tuple[Family, Integers, Floats]]: ...


def most_units(state: State) -> float:
    """The most that a lattice need let one item have."""
    return min(state.budget, max(MOST_UNITS, 16 * state.budget / state.n))


@dataclass(eq=False)
class Solutions:
    """The inductions for one likelihood and one distribution, kept as they are solved."""

    likelihood: LatticeLikelihood
    distribution: Distribution
    resolution: Resolution = QUICK
    _kept: dict[tuple[Family, float, int], Induction] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Solving again takes less time than sending the solutions.
        return Solutions, (self.likelihood, self.distribution, self.resolution)

    def induction(self, family: Family, miss_cost: float, top: int) -> Induction:
        induction = self._kept.get((family, miss_cost, top))
        if induction is None:
            induction = Induction(family, self.distribution, miss_cost, top, self.resolution)
            if len(self._kept) < _MOST_KEPT:
                self._kept[family, miss_cost, top] = induction
        return induction


@dataclass(frozen=True, eq=False)
class LatticePlanner:
    """Exact, but only for independent readings of equal cost. It may start from a `log_price`."""

    solutions: Solutions
    state: State
    log_price: float | None = None

    @one_thread
    def plan(self, terms: Terms) -> LatticeAllocation:
        assert terms.costs is None
        state, solutions = self.state, self.solutions
        room = np.full(state.n, math.inf) if terms.room is None else terms.room
        top = int(min(most_units(state), (room + state.spent).max()) + 1e-9)
        crossings, classes = solutions.distribution.crossings(terms.miss_cost), []
        for family, items, mean in solutions.likelihood.classes(Totals.at(state), crossings):
            induction = solutions.induction(family, terms.miss_cost, top)
            classes.append(ItemClass(induction, items, state.spent[items], mean, room[items]))
        step = solutions.resolution.price_step
        return LatticeAllocation(classes, state.n, terms, step, self.log_price)


@dataclass(eq=False)
class LatticeProgram:
    """The `Program` of a known distribution. Each stage is priced anew."""

    bound: float
    error: float
    miss_cost: float
    solutions: Solutions

    def allocate(self, state: State) -> Floats:
        terms = Terms(state.budget_left, state.stages_left, self.miss_cost, state.room)
        return LatticePlanner(self.solutions, state).plan(terms).units


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves a problem from its start. Its `posterior` must be a `GridBelief`."""

    problem: Problem
    likelihood: LatticeLikelihood

    def program(self, budget: float, stages: int) -> LatticeProgram:
        rough, price, _ = self._solved(budget, stages, QUICK)
        fine, _, solutions = self._solved(budget, stages, FINE, price)
        return LatticeProgram(fine, abs(fine - rough), self.problem.miss_cost, solutions)

    def bound_limit(self, budget: float) -> float:
        """Looking only at intervals costs in proportion to their length, which is taken to 0."""
        _, price, _ = self._solved(budget, UNLIMITED, QUICK)
        rough, price, _ = self._solved(budget, UNLIMITED, FINE, price)
        fine, _, _ = self._solved(budget, UNLIMITED, _FINER_LOOKS, price)
        return max(fine - max(rough - fine, 0), 0.0)

    def _solved(
        self, budget: float, stages: int, resolution: Resolution, log_price: float | None = None
    ) -> tuple[float, float, Solutions]:
        """The loss to expect, the log price of a unit, and the inductions that gave them."""
        state, cost = State.start(self.problem, budget, stages), self.problem.miss_cost
        belief: GridBelief = state.belief
        solutions = Solutions(self.likelihood, belief.distribution, resolution)
        planner = LatticePlanner(solutions, state, log_price)
        found = planner.plan(Terms(budget, stages, cost, state.room))
        return max(belief.loss(cost) - found.saving, 0.0), found.log_price, solutions
