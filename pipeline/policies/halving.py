"""`halving`: successive halving (Karnin, Koren and Somekh 2013), for the top k in T stages."""

from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from pipeline.common.errors import InputError
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.questions.top import Top
from pipeline.models.state import State
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.spread import spread
from pipeline.policies.interface import BasePolicy, BuiltInSite


@dataclass(frozen=True)
class Halving(BasePolicy):
    """Each stage shares an equal part of the budget equally among the survivors.

    It then keeps those with the best means so far: the same share each time, so that k are left
    after the last. That share is a half when T is log₂(n/k).
    """

    def prepare(self, site: BuiltInSite) -> Self:
        if site.problem.list_length is None:
            raise InputError(
                "halving ranks the items, so it needs model.top or model.bottom; give one of "
                "those, or leave halving out of `policies`"
            )
        return self

    def allocate(self, state: State) -> Floats:
        weights = np.repeat(_survivors(state), state.n // state.problem.n).astype(float)
        return spread(state.budget_left / state.stages_left, weights, state.room, True)

    def decide(self, state: State) -> Flags:
        return _survivors(state)


def _survivors(state: State) -> Flags:
    model = cast(Threshold, state.problem)
    question, alive = cast(Top, model.question), np.arange(model.n)
    spent, sums = np.zeros((2, state.n))
    for stage, (units, readings) in enumerate(zip(state.units, state.readings, strict=True), 1):
        spent += units
        sums += np.where(units > 0, units * readings, 0)
        means = model.asked_about(sums / np.where(spent > 0, spent, np.nan))
        kept = round(model.n * (question.k / model.n) ** (stage / state.stages))
        # An item without readings has NaN, which is sorted last.
        alive = alive[np.argsort(question.sign * means[alive], kind="stable")[:kept]]
    return np.isin(np.arange(model.n), alive)
