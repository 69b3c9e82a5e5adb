"""`kind: count`: whole numbers from 0, with no upper end."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pipeline.models.grid.items import PoissonItems, RecordedItems
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.likelihoods.poisson import Poisson
from pipeline.models.grid.likelihoods.sums import OneFamily
from pipeline.models.grid.readings import PlainRows, ReadingRows
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.streams import Key


@dataclass(frozen=True)
class PoissonCounts(OneFamily):
    family: Poisson = field(default_factory=Poisson)

    def items(self, means: Floats) -> PoissonItems:
        return PoissonItems(means)

    def resampled(self, rows: PlainRows, key: Key) -> tuple[RecordedItems, Integers]:
        return RecordedItems(rows), np.arange(rows.index.max() + 1)

    def blind(self) -> "Counts":
        return Counts()


@dataclass(frozen=True)
class Counts(PoissonCounts):
    @classmethod
    def for_readings(
        cls, kind: Kind, tables: Sequence[ReadingRows], boundaries: tuple[float, ...]
    ) -> Self:
        return cls()

    @staticmethod
    def for_replay(kind: Kind, rows: PlainRows, boundaries: tuple[float, ...]) -> PoissonCounts:
        return PoissonCounts()

    @staticmethod
    def for_simulation(
        kind: Kind,
        n: int,
        boundaries: tuple[float, ...],
        frequencies: tuple[float, ...] | None,
        noise_spread: float | None,
    ) -> PoissonCounts:
        return PoissonCounts()
