"""Plans from any state, the loss that they expect, and the bound."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit

from pipeline.models.grid.belief import ThresholdBelief
from pipeline.models.grid.families import Family
from pipeline.models.grid.induction import UNLIMITED, Induction
from pipeline.models.grid.ladder import Resolution
from pipeline.models.grid.pricing import Group, Market
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.numerics.threads import one_thread

if TYPE_CHECKING:
    from pipeline.models.grid.model import Threshold

QUICK = Resolution(growth=1.2, spacing=0.45, price_step=0.25)
FINE = Resolution(growth=1.1, spacing=0.2, price_step=0.08)
_FINER_LOOKS = FINE._replace(growth=1.05)

MOST_UNITS = 10**6  # On one item, unless the budget has nearly that for each.
_MOST_KEPT = 16  # Noise that is still being learnt makes new families at every stage.


@dataclass(eq=False)
class Planner:
    """For one distribution and one miss cost. It keeps the programs that it has solved."""

    miss_cost: float
    resolution: Resolution = QUICK
    _inductions: dict[tuple[Family, int], Induction] = field(default_factory=dict)

    @one_thread
    def market(
        self, state: State, belief: ThresholdBelief, stages: int, log_price: float | None = None
    ) -> Market:
        """For what is left of the budget, over this many stages."""
        room = np.full(state.n, math.inf) if state.room is None else state.room
        top = min(state.budget, max(MOST_UNITS, 16 * state.budget / state.n))
        top = int(min(top, (room + state.spent).max()) + 1e-9)
        groups, distribution = [], belief.distribution
        for family, items, mean in belief.evidence.classes(distribution.crossings(self.miss_cost)):
            induction = self._inductions.get((family, top))
            if induction is None:
                induction = Induction(family, distribution, self.miss_cost, top, self.resolution)
                if len(self._inductions) < _MOST_KEPT:
                    self._inductions[family, top] = induction
            groups.append(Group(induction, items, state.spent[items], mean, room[items]))
        return Market(groups, state.budget_left, stages, self.resolution.price_step, log_price)


@dataclass(eq=False)
class Plan:
    """The best use of what is left, for one who holds this belief."""

    state: State
    belief: ThresholdBelief
    planner: Planner
    stages: int
    log_price: float | None = None

    @cached_property
    def market(self) -> Market:
        return self.planner.market(self.state, self.belief, self.stages, self.log_price)

    @property
    def units(self) -> Floats:
        return self.market.units(self.state.n, self.state.room)

    @property
    def loss(self) -> float:
        """What to expect once the budget is spent."""
        odds, cost = self.belief.log_odds, self.planner.miss_cost
        now = float(np.minimum(expit(-odds), cost * expit(odds)).sum())
        return max(now - self.market.saving, 0.0)


@dataclass(eq=False)
class ThresholdProgram:
    """For a model whose distribution is known. Each stage is priced anew."""

    model: "Threshold"
    bound: float
    error: float
    planner: Planner

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Solving again takes less time than sending the solutions.
        planner = Planner(self.planner.miss_cost, self.planner.resolution)
        return ThresholdProgram, (self.model, self.bound, self.error, planner)

    def allocate(self, state: State) -> Floats:
        return Plan(state, self.model.posterior(state), self.planner, state.stages_left).units


def solve_program(model: "Threshold", budget: float, stages: int) -> ThresholdProgram:
    rough = _from_the_start(model, budget, stages, QUICK)
    fine = _from_the_start(model, budget, stages, FINE, rough.market.log_price)
    return ThresholdProgram(model, fine.loss, abs(fine.loss - rough.loss), fine.planner)


def bound_limit(model: "Threshold", budget: float) -> float:
    """Looking only at intervals costs in proportion to their length, which is taken to 0."""
    price = _from_the_start(model, budget, UNLIMITED, QUICK).market.log_price
    rough = _from_the_start(model, budget, UNLIMITED, FINE, price)
    fine = _from_the_start(model, budget, UNLIMITED, _FINER_LOOKS, rough.market.log_price)
    return max(fine.loss - max(rough.loss - fine.loss, 0), 0.0)


def _from_the_start(
    model: "Threshold",
    budget: float,
    stages: int,
    resolution: Resolution,
    log_price: float | None = None,
) -> Plan:
    state = State.start(model, budget, stages)
    return Plan(state, state.belief, Planner(model.miss_cost, resolution), stages, log_price)
