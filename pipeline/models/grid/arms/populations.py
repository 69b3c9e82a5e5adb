"""Where a study's items come from, if each is measured in two arms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pipeline.models.grid.likelihoods.items import Items
from pipeline.models.grid.populations import Named, Recorded, ThresholdDraw
from pipeline.models.grid.question import Question
from pipeline.models.grid.scipy_laws import frozen_law
from pipeline.models.state import Measured
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.streams import Key, generator
from pipeline.numerics.unit_sampler import UnitSampler

_SHUFFLE = 2**16  # A stream apart from those of a trial's stages.


@dataclass(frozen=True, eq=False)
class NamedArms:
    """The first arm's mean is the `second`'s plus a difference from `scipy.stats`, on the scale."""

    second: Named
    name: str
    arguments: tuple[float, ...]

    def draw(self, key: Key, n: int) -> ThresholdDraw:
        random, named = generator(key), self.second
        second = named.means(n, random)
        law = frozen_law("model.differences", self.name, self.arguments)
        first = np.clip(second + law.rvs(n, random_state=random), *named.support)
        items = named.likelihood.items(np.column_stack([first, second]).ravel())
        return ThresholdDraw(key, _answers(named.question, first, second), items)


@dataclass(frozen=True, eq=False)
class RecordedArms:
    """`series` has each recorded item's first arm, and then its second."""

    question: Question
    series: Recorded

    def draw(self, key: Key, n: int) -> ThresholdDraw:
        # Policies break ties by position, so no item may keep a place that could favour it.
        order = generator((*key, _SHUFFLE)).permutation(n)
        items, recorded = self.series.resampled(key)
        places = np.argsort(recorded).reshape(-1, 2)[order].ravel()
        return ThresholdDraw(key, self._truth[order], _Reordered(items, places))

    @cached_property
    def _truth(self) -> np.ndarray:
        return _answers(self.question, *self.series.totals.mean.reshape(-1, 2).T)


@dataclass(frozen=True, eq=False)
class _Reordered:
    """The `items` at these `places`."""

    items: Items
    places: Integers

    def read(self, units: Integers, random: np.random.Generator) -> Measured:
        back = np.argsort(self.places)
        *arrays, batches = self.items.read(units[back], random)
        shown = (None if each is None else each[self.places] for each in arrays)
        return Measured(*shown, batches and batches._replace(item=back[batches.item]))  # type: ignore[call-arg,arg-type]

    def unit_sampler(self, key: Key) -> UnitSampler:
        raise NotImplementedError("no sequential policy runs on two arms")


def _answers(question: Question, first: Floats, second: Floats) -> np.ndarray:
    differences = first - second
    for boundary in question.boundaries:  # Subtracting may have rounded a difference off it.
        differences[np.abs(differences - boundary) < 1e-12 * np.abs(first).max()] = boundary
    return question.answers(differences)
