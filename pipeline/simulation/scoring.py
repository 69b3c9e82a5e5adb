"""Scoring a finished trial against its world."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.common.errors import InputError
from pipeline.models.interface import Draw
from pipeline.models.state import State
from pipeline.numerics.checks import Flags
from pipeline.numerics.losses import posterior_loss
from pipeline.policies.interface import BasePolicy
from pipeline.simulation.trial import decided, errors_of
from pipeline.simulation.worlds import World


class TrialScores(NamedTuple):
    risk: float
    loss: float
    false_alarms: float
    misses: float
    spent: float
    discoveries: float
    alternatives: float
    promised: float


def run_trial(
    policy: BasePolicy, world: World, draw: Draw, budget: float, stages: int
) -> TrialScores:
    return scored(world, draw, *decided(policy, world.problem, draw, budget, stages))


def scored(world: World, draw: Draw, state: State, decisions: Flags) -> TrialScores:
    false_alarms, misses = errors_of(draw, decisions)
    risk = world.risk(draw, state, decisions)
    believes_truth = world.follows_model and state.problem is world.problem and not math.isnan(risk)
    return TrialScores(
        risk=risk,
        loss=false_alarms + world.miss_cost * misses,
        false_alarms=false_alarms,
        misses=misses,
        spent=state.budget - state.budget_left,
        discoveries=int(np.count_nonzero(decisions)),
        alternatives=int(np.count_nonzero(draw.truth)),
        promised=risk if believes_truth else _promised(state, decisions),
    )


def _promised(state: State, decisions: Flags) -> float:
    try:
        return posterior_loss(state.log_odds, decisions, state.problem.miss_cost)
    except InputError:  # The policy decided without a belief, from too little to form one.
        return math.nan
