"""The threshold model for items that are measured in two arms."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pipeline.models.grid.arms.differences import Differences
from pipeline.models.grid.arms.levels import Levels, learn_levels
from pipeline.models.grid.axis import nearest
from pipeline.models.grid.batches import NO_NAME, NO_STAGE, BatchTotals
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.question import Question
from pipeline.models.state import State
from pipeline.numerics.checks import Flags, Floats, Integers
from pipeline.numerics.threads import one_thread

_MIXED = 0.1  # The least share of each arm among batches whose common shift is learnt.
_ITEMS_FOR_SHARE = 20_000


@dataclass(frozen=True, eq=False)
class TwoArms(Threshold):
    """A state has each item's first arm, and then its second. `max_units` is for each arm.

    The likelihood is that of one arm, and the prior is that of the differences.
    """

    levels: Levels | None = None  # If they are not to be learnt.
    has_exact_posterior = False  # Even a study's model learns the distribution of the two means.

    @staticmethod
    def means_asked(question: Question) -> tuple[float, ...]:
        return ()

    @property
    def n_series(self) -> int:
        return 2 * self.n

    @cached_property
    def p(self) -> Floats | float:
        if self.population is None:
            return super().p
        draws = range(math.ceil(_ITEMS_FOR_SHARE / self.n))
        return float(f"{np.mean([self.draw((draw,)).truth for draw in draws]):.3g}")

    def obstacle(self, stages: int) -> str:
        return "there is no dynamic program for two arms; use learnt in place of optimal"

    def can_plan(self, state: State) -> bool:
        if self.prior.known is None and self.pilot is None:
            return bool(state.spent.reshape(-1, 2).all(axis=1).any()) and self.knows_noise(state)
        return self.knows_noise(state)

    @one_thread
    def all_evidence(self, state: State) -> Differences:
        if (found := self._differences.get(state)) is None:
            arms = super().all_evidence(state)
            found = Differences.of(arms, self.levels or learn_levels(arms))
            self._differences[state] = found
        return found

    def batches(self, state: State) -> BatchTotals:
        """A shift of a batch or a stage with one arm alone is a difference between the arms."""
        batches = super().batches(state)
        named = batches.stage * (batches.name.max(initial=0) + 2) + batches.name
        return replace(
            batches,
            name=np.where(_is_mixed(named, batches.item), batches.name, NO_NAME),
            stage=np.where(_is_mixed(batches.stage, batches.item), batches.stage, NO_STAGE),
        )

    def asked_about(self, means: Floats) -> Floats:
        return means[::2] - means[1::2]

    def by_series(self, state: State, units: Floats) -> Floats:
        own, room = self.all_evidence(state)[: self.n], state.room
        boundary = nearest(self._belief(state).region.boundaries, own.mean)
        room = np.full(state.n, np.inf) if room is None else room
        return own.split(units, boundary, room.reshape(-1, 2)).ravel()

    def informed(self, state: State, n: int | None = None) -> "TwoArms":
        informed = super().informed(state, n)
        assert isinstance(informed, TwoArms)
        return replace(informed, levels=self.all_evidence(state).levels)

    def series_means(self, means: Floats, random: np.random.Generator) -> Floats:
        assert self.levels is not None
        second = self.levels.second_means(means, random)
        return np.clip(np.column_stack([second + means, second]).ravel(), *self.kind.support)

    def _typical_mean(self, state: State) -> float:
        arms = self.findings(state).evidence
        return float(np.median(arms.mean[arms.units > 0]))

    @cached_property
    def _differences(self) -> WeakKeyDictionary[State, Differences]:
        return WeakKeyDictionary()


def _is_mixed(groups: Integers, series: Integers) -> Flags:
    """For each batch, whether its group has a fair share of both arms."""
    _, codes, counts = np.unique(groups, return_inverse=True, return_counts=True)
    shares = np.bincount(codes, series % 2) / counts
    mixed: Flags = (np.minimum(shares, 1 - shares) >= _MIXED)[codes]
    return mixed
