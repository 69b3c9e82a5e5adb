"""Forecasts by simulation, for the plans that no dynamic program covers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import cast

import numpy as np

from pipeline.experiment.approach import Curve
from pipeline.experiment.budgets import interpolated
from pipeline.models.grid.likelihoods.interface import KnownLikelihood
from pipeline.models.grid.likelihoods.items import Items
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.planners.doubts import Doubts
from pipeline.models.grid.planners.whole_units import evenly, scattered
from pipeline.models.grid.populations import ThresholdDraw
from pipeline.models.state import State
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.streams import Key
from pipeline.policies.learnt import spending
from pipeline.policies.opening import opening
from pipeline.policies.spending import loss_of_deciding, spendable

# By the number of arms. Smaller experiments are simulated several times over, side by side, and
# of larger ones a sample is.
_ITEMS = {1: 8192, 2: 2048}


class SimulatedForecast:
    """As `Forecast`, but for any question, list, costs and shared errors.

    Fresh items are measured as `learnt` would if it were told their distribution.
    """

    def __init__(self, model: Threshold, state: State) -> None:
        width, random = state.n // model.n, np.random.default_rng(0)
        copies, some = math.ceil(_ITEMS[width] / model.n), np.arange(model.n)
        if model.list_length is None and model.n > _ITEMS[width]:
            some = np.sort(random.choice(model.n, _ITEMS[width], replace=False))
        self._times = copies * some.size / model.n

        def repeated(values: Floats | None) -> Floats | None:
            if values is None:
                return None
            return values.reshape(-1, width)[some].repeat(copies, 0).ravel()

        told = replace(
            model.informed(state, copies * some.size),
            question=model.question.pooled(copies),
            max_units=repeated(model.caps),
            costs=repeated(model.costs),
            target_loss=None,
        )
        means = told.typical_means(random)
        likelihood = cast(KnownLikelihood, told.likelihood)
        self._items = likelihood.items(told.series_means(means, random))
        self._model = replace(told, population=_Same(told.question.answers(means), self._items))
        self._sharing = _Sharing.of(model, state, told.n_series, random)
        self._plans_first_stage = model.can_plan(State.start(model, 0, 1))  # As with a pilot.
        each = model.price(np.ones(state.n))
        self.uniform = interpolated(lambda budget: self._loss(budget, 0), each)
        self._curves: Callable[[int], Curve] = cache(
            lambda stages: interpolated(lambda budget: self._loss(budget, stages), each)
        )

    def adaptive(self, budget: float, stages: int) -> float:
        return self._curves(stages)(budget)

    def _loss(self, budget: float, stages: int) -> float:
        """Without stages, every item gets the same units."""
        model, sharing = self._model, self._sharing
        state = State.start(model, budget * self._times, max(stages, 1))
        room = model.caps
        for stage in range(state.stages if budget else 0):
            if not stages:
                costs = np.ones(state.n) if model.costs is None else model.costs
                units = evenly(spendable(state.problem, state.budget_left), room, costs)
            elif not (stage or self._plans_first_stage):
                units = opening(model, state)
            else:
                units = model.by_series(state, spending(state, sharing.allowed_for).units())
            units = units if room is None else np.minimum(units, room)
            worth = sharing.worth(units)
            shown = self._items.read(worth, np.random.default_rng([1, stage]))
            state = state.after(worth * 1.0, *shown, total=model.price(units))
            room = None if room is None else room - units
        return loss_of_deciding(model, state.log_odds) / self._times


@dataclass(frozen=True, eq=False)
class _Same:
    """The `Population` that always gives these items."""

    truth: Flags
    items: Items

    def draw(self, key: Key, n: int) -> ThresholdDraw:
        return ThresholdDraw(key, self.truth, self.items)


@dataclass(frozen=True, eq=False)
class _Sharing:
    """Readings that share an error are simulated as the independent ones that they are worth."""

    scale: Floats  # What each of an item's first units in a stage is worth.
    saturations: Floats

    @classmethod
    def of(cls, model: Threshold, state: State, n: int, random: np.random.Generator) -> "_Sharing":
        findings = model.findings(state)
        if not (findings.shares_error or findings.copies):
            return cls(np.ones(n), np.full(n, np.inf))
        seen = random.choice(findings.evidence.saturations, n)
        noise, saturations = findings.for_planning(np.ones(n), seen)
        # The variance of a whole reading follows from its mean, so it includes the shared part.
        whole = model.kind.scale is not None and not findings.copies
        return cls((1 + whole / saturations) / noise, saturations)

    def worth(self, units: Floats) -> np.ndarray:
        exact = self.scale * units / (1 + units / self.saturations)
        return np.floor(exact + scattered(np.arange(units.size))).astype(np.int64)

    def allowed_for(self, doubts: Doubts) -> Doubts:
        width = self.scale.size // doubts.scores.size
        worths, saturations = doubts.worths * self.scale[::width], width * self.saturations[::width]
        return doubts._replace(worths=worths, saturations=saturations)
