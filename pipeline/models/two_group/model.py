"""The two Gaussian groups behind the model interface."""

from pipeline.models.interface import Program, TwoGroupModel
from pipeline.models.state import State
from pipeline.models.two_group.bound import bound_limit, obstacle
from pipeline.models.two_group.draws import GaussianDraw, KeptDraws
from pipeline.models.two_group.problem import TwoGroupProblem
from pipeline.models.two_group.program import tabulated_program
from pipeline.models.two_group.risk import foreseen_loss
from pipeline.models.two_group.screen import GaussianScreen
from pipeline.models.two_group.single_stage import single_stage_plan
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.streams import Key

_DRAWS = KeptDraws()


class TwoGroups(TwoGroupProblem, TwoGroupModel):
    """The paper's model, with its simulation and its dynamic program."""

    def draw(self, key: Key) -> GaussianDraw:
        return _DRAWS.get(self, key)

    def draw_given(self, key: Key, truth: Flags, means: Floats) -> GaussianDraw:
        return GaussianDraw(self, key, (truth, means))

    def foreseen_loss(self, state: State, units: Floats) -> float:
        evidence = state.spent, state.log_odds, state.mean
        return foreseen_loss(self.columns, *evidence, units, self.noise_var, self.miss_cost)

    def single_stage_plan(self, state: State) -> Floats:
        return single_stage_plan(state)

    def screen(self, quantile: float) -> GaussianScreen:
        return GaussianScreen(self, quantile)

    def program(self, budget: float, stages: int) -> Program:
        return tabulated_program(self, budget, stages)

    def bound_limit(self, budget: float) -> float:
        return bound_limit(self, budget)

    def obstacle(self, stages: int) -> str | None:
        return obstacle(self, stages)
