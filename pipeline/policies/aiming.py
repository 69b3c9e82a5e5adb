"""The miss cost at which measuring gives the longest list within a false discovery rate.

Let L(c) be the least expected loss at miss cost c, A the expected alternatives, and r = q/(1 − q).
Any way of measuring and deciding has false + c·(A − true) ≥ L(c). A list at rate q has false =
r·true, so true ≤ (c·A − L(c))/(c − r) for each c > r. The policy for the c that makes this least
attains it, and finding that c takes nothing from a model but L.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

import numpy as np

from pipeline.models.interface import Model, Program
from pipeline.models.state import State
from pipeline.numerics.checks import Floats

M = TypeVar("M", bound=Model)

_STEP = math.log(2)
_LEAST, _MOST = -1, 16  # Steps of c − r above r.


def best_miss_cost(loss_at: Callable[[float], float], alternatives: float, fdr: float) -> float:
    """`loss_at` is called a few times only, since the optimum is flat."""
    odds = fdr / (1 - fdr)

    def cost_at(step: float) -> float:
        return odds * (1 + math.exp(step * _STEP))

    @cache
    def ceiling(step: int) -> float:
        cost = cost_at(step)
        return (cost * alternatives - loss_at(cost)) / (cost - odds)

    # From a miss cost near 0.4, whatever the rate.
    step = min(max(round(math.log(0.4 / odds) / _STEP), _LEAST), _MOST - 1)
    direction = 1 if ceiling(step + 1) < ceiling(step) else -1
    while _LEAST <= step + direction <= _MOST and ceiling(step + direction) < ceiling(step):
        step += direction
    return cost_at(step)


def aimed(model: M, budget: float, stages: int) -> M:
    """The model whose `program` to follow: itself, unless it has an `fdr` to aim at."""
    if model.fdr is None:
        return model
    alternatives = float(np.broadcast_to(model.p, model.n).sum())

    def least_loss(miss_cost: float) -> float:
        return with_miss_cost(model, miss_cost).program(budget, stages).bound

    return with_miss_cost(model, best_miss_cost(least_loss, alternatives, model.fdr))


def with_miss_cost(model: M, miss_cost: float) -> M:
    """The same model with this cost of a miss, and no `fdr`."""
    return replace(model, miss_cost=miss_cost, fdr=None)  # type: ignore[type-var]


@dataclass(frozen=True)
class AimedProgram:
    """Measures for the `aim`. Its bound is still that on the loss, at the model's own miss cost."""

    bound: float
    error: float
    aim: Model
    program: Program

    def allocate(self, state: State) -> Floats:
        return self.program.allocate(replace(state, problem=self.aim))


def aimed_program(model: Model, budget: float, stages: int) -> Program:
    """The model's program, or with an `fdr`, the one that aims at it."""
    own, aim = model.program(budget, stages), aimed(model, budget, stages)
    if aim is model:
        return own
    return AimedProgram(own.bound, own.error, aim, aim.program(budget, stages))
