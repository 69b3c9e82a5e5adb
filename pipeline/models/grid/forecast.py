"""The loss to expect from an experiment that has not been run, for choosing its size."""

import math
from dataclasses import replace

import numpy as np

from pipeline.models.grid.lattice.induction import Induction
from pipeline.models.grid.lattice.program import FINE, MOST_UNITS, QUICK, LatticePlanner, Solutions
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.planners.interface import Terms
from pipeline.models.grid.readings import Totals
from pipeline.models.state import State
from pipeline.numerics.threads import one_thread

_STAND_INS = 4096  # The loss is in proportion to the items, so this many stand for more.


class Forecast:
    """For as many fresh items as the model has, if they are like those that `state` has seen.

    Budgets are in units for all the items. Both losses are continuous and fall with the budget.
    """

    def __init__(self, model: Threshold, state: State) -> None:
        self._model = model.informed(state, min(model.n, _STAND_INS))
        self._times = model.n / self._model.n
        self._start = State.start(self._model, MOST_UNITS, 1)
        self._distribution = distribution = self._start.belief.distribution
        self._likelihood = self._model.known_likelihood(self._start)
        self._solutions = Solutions(self._likelihood, distribution, QUICK._replace(spacing=0.3))
        stakes = distribution.null, model.miss_cost * distribution.alternative
        #: With no readings, and with every item's mean known (above 0 only with labels).
        self.unmeasured = model.n * float(min(stake.sum() for stake in stakes))
        self.floor = model.n * float(np.minimum(*stakes).sum())

    def adaptive(self, budget: float, stages: int) -> float:
        """By the dynamic program. `learnt`, which has yet to learn, loses a few per cent more."""
        budget /= self._times
        state = replace(self._start, budget=max(budget, MOST_UNITS), budget_left=budget)
        terms = Terms(budget, stages, self._model.miss_cost, state.room)
        saving = LatticePlanner(self._solutions, state).plan(terms).saving
        return max(self.unmeasured - self._times * saving, 0.0)

    def uniform(self, budget: float) -> float:
        each = budget / self._times / self._model.n
        if self._model.caps is not None:
            each = min(each, float(self._model.caps.max()))
        fewer, share = math.floor(each), each % 1
        loss = (1 - share) * self._after(fewer)
        return loss + share * self._after(fewer + 1) if share else loss

    @one_thread
    def _after(self, units: int) -> float:
        cost, saving = self._model.miss_cost, 0.0
        crossings = self._distribution.crossings(cost)
        for family, items, _ in self._likelihood.classes(Totals.at(self._start), crossings):
            induction = Induction(
                family, self._distribution, cost, units, FINE._replace(growth=1.3)
            )
            saving += items.size * induction.savings(np.zeros(1, np.int64))[0, -1]
        return max(self.unmeasured - self._times * saving, self.floor)
