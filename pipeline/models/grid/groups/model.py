"""Two groups with any likelihood, behind the model interface."""

from dataclasses import dataclass, fields
from typing import Any

from pipeline.models.grid.belief import GridBelief
from pipeline.models.grid.groups.checks import check_means
from pipeline.models.grid.groups.items import FamilyItems
from pipeline.models.grid.groups.prior import GroupsPrior
from pipeline.models.grid.groups.screen import QuantileScreen
from pipeline.models.grid.groups.single_stage import single_stage_plan
from pipeline.models.grid.lattice.program import LatticeProgram, Solver
from pipeline.models.grid.likelihoods.sums import OneFamily, Sums
from pipeline.models.grid.populations import ThresholdDraw
from pipeline.models.grid.region import Region
from pipeline.models.interface import TwoGroupModel
from pipeline.models.state import State
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.distinct import distinct_rows
from pipeline.numerics.streams import Key, generator


@dataclass(frozen=True, eq=False)
class Groups(TwoGroupModel):
    """A unit is one reading, so units are always whole."""

    prior: GroupsPrior
    n: int
    miss_cost: float = 1.0
    max_units: Floats | float | None = None
    fdr: float | None = None
    whole_units = True
    uses_spread = False

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Leaves out the cached arrays, which would make every task as large as n.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @property
    def p(self) -> float:
        return self.prior.p0

    @property
    def homogeneous(self) -> bool:
        return True

    def draw(self, key: Key) -> ThresholdDraw:
        truth, means = self.prior.draw(self.n, generator(key))
        return ThresholdDraw(key, truth, FamilyItems(self.prior.family, means))

    def draw_given(self, key: Key, truth: Flags, means: Floats) -> ThresholdDraw:
        check_means(self.prior.family, means, "the means")
        return ThresholdDraw(key, truth, FamilyItems(self.prior.family, means))

    def log_odds(self, state: State) -> Floats:
        first, codes = distinct_rows(state.spent, state.mean)
        return self._belief(state.spent[first], state.mean[first]).log_odds[codes]

    def posterior(self, state: State) -> GridBelief:
        return self._belief(state.spent, state.mean)

    def single_stage_plan(self, state: State) -> Floats:
        return single_stage_plan(self.prior, state)

    def screen(self, quantile: float) -> QuantileScreen:
        return QuantileScreen(self.prior, self.miss_cost, quantile)

    def program(self, budget: float, stages: int) -> LatticeProgram:
        return Solver(self, OneFamily(self.prior.family)).program(budget, stages)

    def bound_limit(self, budget: float) -> float:
        return Solver(self, OneFamily(self.prior.family)).bound_limit(budget)

    def _belief(self, spent: Floats, mean: Floats) -> GridBelief:
        evidence = Sums(self.prior.family, spent, mean)
        return GridBelief(Region(), self.prior.distribution(self.miss_cost), evidence)
