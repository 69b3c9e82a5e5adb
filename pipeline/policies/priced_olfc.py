"""OLFC for the paper's two groups, where units have prices or the aim is a target loss.

Each stage solves the single-stage problem for all that is to be spent, and spends a share of that.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pipeline.models.grid.planners.whole_units import evenly, scattered
from pipeline.models.state import State
from pipeline.models.two_group.allocation import Allocation, allocate
from pipeline.models.two_group.belief import Belief
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.problem import groups_of
from pipeline.numerics.checks import Floats
from pipeline.policies.interface import BasePolicy
from pipeline.policies.spending import Spending, spendable

# A stage's share is this power of the stages left. What one stage would need for a target is more
# than several will, so the share of that is smaller.
_SHARE_OF_BUDGET, _SHARE_OF_NEED = -0.75, -1.3


@dataclass(frozen=True, eq=False)
class PricedTwoGroups(TwoGroups):
    costs: Floats | None = None
    target_loss: float | None = None


@dataclass(frozen=True)
class PricedOlfc(BasePolicy):
    def allocate(self, state: State) -> Floats:
        return single_stage_spending(state).units()


def single_stage_spending(state: State) -> Spending:
    return Spending(state, partial(_SingleStage, state))


@dataclass(frozen=True, eq=False)
class _SingleStage:
    state: State
    miss_cost: float
    budget: float

    @property
    def saving(self) -> float:
        return self._solved(0.0).risk - self._best.risk

    @property
    def units(self) -> Floats:
        state, costs, left = (
            self.state,
            self._costs,
            spendable(self.state.problem, self.state.budget_left),
        )
        power = _SHARE_OF_BUDGET if self.budget >= left else _SHARE_OF_NEED
        wanted: Floats = self._best.u / costs * state.stages_left**power
        if not state.problem.whole_units:
            return wanted
        room = np.full(state.n, np.inf) if state.room is None else state.room
        units = np.minimum(np.floor(wanted + scattered(np.arange(state.n))), room)
        # Rounding up must fit in the budget. It is undone first where it added most.
        order = np.argsort(wanted - units, kind="stable")
        undone = np.searchsorted(np.cumsum(np.r_[0, costs[order]]), units @ costs - left)
        units[order[:undone]] = np.maximum(units[order[:undone]] - 1, 0)
        if state.stages_left == 1:
            spare = min(self.budget, left) - float(units @ costs)
            units += evenly(spare, np.where(wanted > 0, room - units, 0), costs)
        return units

    @cached_property
    def _best(self) -> Allocation:
        return self._solved(self.budget)

    def _solved(self, budget: float) -> Allocation:
        """In money, a test that costs c a unit is like one whose means are √c times nearer."""
        now, costs, room = self.state.belief, self._costs, self.state.room
        roots = np.sqrt(costs)
        scaled = Belief(now.p, now.mu0 / roots, now.mu1 / roots, now.var0 / costs, now.var1 / costs)
        caps = None if room is None else room * costs
        return allocate(
            scaled, budget, groups_of(self.state).noise_var, self.miss_cost, max_units=caps
        )

    @property
    def _costs(self) -> Floats:
        costs = self.state.problem.costs
        return np.ones(self.state.n) if costs is None else costs
