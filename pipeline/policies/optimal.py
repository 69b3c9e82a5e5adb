"""`optimal`: follows the model's dynamic program, which also gives the bound."""

from dataclasses import dataclass

from pipeline.common.errors import InputError
from pipeline.common.tasks import Task, same
from pipeline.models.interface import Model, Program
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.policies.aiming import aimed_program
from pipeline.policies.interface import BasePolicy, BuiltInSite, Preparable


@dataclass(frozen=True)
class Optimal(Preparable):
    def prepare(self, site: BuiltInSite) -> Task:
        if reason := site.problem.obstacle(site.stages):
            raise InputError(reason)
        if site.follows_model:
            limit = site.task(_limit, site.model(), site.budget, name="limit")
            site.note("bound_limit", limit, same, dims=())
            if "na" in site.rivals and site.stages > 1:
                _solved(site.at(1))
        return _solved(site).then(Following)


@dataclass(frozen=True)
class Following(BasePolicy):
    program: Program
    told_prior = True

    def allocate(self, state: State) -> Floats:
        return self.program.allocate(state)


def following(problem: Model, budget: float, stages: int) -> Following:
    """The prepared policy, outside a study."""
    return Following(aimed_program(problem, budget, stages))


def _solved(site: BuiltInSite) -> Task:
    program = site.task(aimed_program, site.model(), site.budget, site.stages, name="program")
    program.large = True
    if site.follows_model:
        site.note("bound_error", program.then(getattr, "error"), same)
        site.note("bound", program.then(getattr, "bound"), same)
    return program


def _limit(problem: Model, budget: float) -> float:
    return problem.bound_limit(budget)
