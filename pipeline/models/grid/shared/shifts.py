"""Shifts that move all the items of a stage, or of a named batch, alike."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from pipeline.models.grid.batches import NO_NAME, NO_STAGE, BatchTotals
from pipeline.numerics.checks import Floats, Integers

_FEWEST_ITEMS = 5  # In a smaller named batch, a shift is just an error within each item's batch.
_MOST_NAMED = 250
_CHANCE = 0.1  # Before any reading, for shifts of stages and again for those of names.
_SIZES = (0.05, 0.15, 0.5, 2.0, 10.0)  # Of a shift, in standard deviations of one reading.


class Estimate(NamedTuple):
    """Each group's shift, averaged over there being none, and the chance that there are some."""

    shifts: Floats
    chance: float
    log_evidence: float


@dataclass(frozen=True, eq=False)
class Groups:
    """The sets of batches that have one shift: a stage's, or those of one name in one stage.

    Attributes:
        of_batch: each batch's group. A pilot's have −1, and no shift.
        stages, names: each group's.
    """

    of_batch: Integers
    stages: Integers
    names: Integers

    @classmethod
    def of(cls, batches: BatchTotals) -> Self:
        width, staged = batches.name.max(initial=0) + 2, batches.stage != NO_STAGE
        keys = batches.stage * width + batches.name + 1
        _, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
        fewest = max(_FEWEST_ITEMS, np.sort(counts)[::-1][_MOST_NAMED:].max(initial=0) + 1)
        keys = np.where(counts[codes] >= fewest, keys, batches.stage * width)
        distinct, of_batch = np.unique(keys[staged]), np.full(keys.size, -1)
        of_batch[staged] = np.searchsorted(distinct, keys[staged])
        return cls(of_batch, distinct // width, distinct % width - 1)

    @property
    def named(self) -> bool:
        return bool(np.unique(self.names[self.names != NO_NAME]).size > 1)

    def spread(self, shifts: Floats) -> Floats:
        """From each group's shift to each batch's."""
        each: Floats = np.append(shifts, 0.0)[self.of_batch]
        return each

    def estimate(self, precision: Floats, natural: Floats, unit: float) -> Estimate:
        """From the shifts' log-likelihood, natural·δ − δ·precision·δ/2, and a reading's sd."""
        sizes = [0.0, *(unit * size for size in _SIZES)]
        priors = np.log([1 - _CHANCE, *[_CHANCE / len(_SIZES)] * len(_SIZES)])
        (by_stage, by_name), means, logs = self._covariances, [], []
        for i, j in product(range(len(sizes)), range(len(sizes) if self.named else 1)):
            covariance = sizes[i] ** 2 * by_stage + sizes[j] ** 2 * by_name
            system = np.eye(natural.size) + precision @ covariance
            means.append(covariance @ np.linalg.solve(system, natural))
            evidence = (natural @ means[-1] - np.linalg.slogdet(system)[1]) / 2
            logs.append(evidence + priors[i] + priors[j])
        chances = np.exp(np.array(logs) - logsumexp(logs))
        return Estimate(chances @ np.array(means), 1 - float(chances[0]), float(logsumexp(logs)))

    @cached_property
    def _covariances(self) -> tuple[Floats, Floats]:
        """Of the shifts from stages, and from names. A name may mean one thing in every stage.

        Shifts are from the mean of the named batches, or else from the first stage.
        """
        named, own = self.names != NO_NAME, np.eye(self.names.size)
        reference = named / named.sum() if self.named else self.stages == self.stages[0]
        contrasts = own - reference / reference.sum()
        by_stage = self.stages[:, None] == self.stages
        by_name = ((self.names[:, None] == self.names) + own) * named / 2
        return contrasts @ by_stage @ contrasts.T / 2, contrasts @ by_name @ contrasts.T
