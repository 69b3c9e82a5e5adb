"""What the other parts need of a likelihood."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.likelihoods.items import Items
from pipeline.models.grid.likelihoods.transforms import Transform
from pipeline.models.grid.readings import PlainRows, ReadingRows, Totals
from pipeline.numerics.checks import Flags, Floats, Integers

Selection = slice | Integers | Flags


class Family(Protocol):
    """Readings whose sum is all that matters for their mean, in the form that the lattice needs."""

    def __hash__(self) -> int:
        """Lattices are kept by their family."""

    def variance_at(self, mean: float) -> float:
        """Of one reading."""

    def log_likelihood(self, units: Floats, sums: Floats, means: Floats) -> Floats:
        """By [row, mean], up to a constant for each row. Rows may have means of their own."""

    def band(self, units: int, boundary: float) -> tuple[float, float]:
        """The least and the greatest sum that leave the side of the boundary in doubt."""

    def nodes(self, low: float, high: float, anchor: float, stride: float) -> tuple[Floats, float]:
        """Evenly spaced sums that cover a band, and their spacing, which is near `stride`."""

    def chances(self, units: int, mean: float, gains: Floats, stride: float) -> Floats:
        """The weight of a node that these units reach by adding `gains` to the sum."""


class Evidence(Protocol):
    """What each item's readings say of its mean, a row an item."""

    @property
    def transform(self) -> Transform: ...

    @property
    def units(self) -> Floats: ...

    @property
    def mean(self) -> Floats:
        """About where the likelihood peaks."""

    @property
    def errors(self) -> Floats:
        """The standard error of the position of `mean`."""

    @property
    def saturations(self) -> Floats:
        """The units in one stage at which the error that they share is as large as their own."""

    def __getitem__(self, rows: Selection) -> Self: ...

    def log_likelihood(self, means: Floats, edges: Floats | None = None) -> Floats:
        """By [row, mean], up to a constant for each row. Rows may have means of their own.

        With the `edges` of the means' cells, an item narrower than a cell is not lost in it.
        """

    def reach(self, scores: Floats) -> Floats:
        """By [row, score]: the offsets in position that are as unlikely as these normal scores."""

    def distinct(self) -> tuple[Self, Integers]:
        """One row for all the items with the same readings, and each item's row."""

    def noise(self, means: Floats) -> Floats:
        """By […, row]: the variance of one more reading within its batch, at these means."""


class Sharing(NamedTuple):
    """What readings share.

    Attributes:
        ratios: the values that an item's ratio may have: the variance of the error that a batch
            shares, over that of one reading's own.
        weights, strata: the ratios' chances by [stratum, ratio], and each item's stratum.
        shifts: each batch's, on the axis of `links.py`.
        units, per_stage: the size of a large batch, and how many an item can have in one stage.
    """

    ratios: Floats
    weights: Floats
    strata: Integers
    shifts: Floats
    units: float
    per_stage: float = 1.0

    @classmethod
    def none(cls, batches: BatchTotals) -> Self:
        units = float(np.quantile(batches.units, 0.9)) if batches.item.size else 1.0
        strata, shifts = np.zeros(batches.n, np.int64), np.zeros(batches.item.size)
        return cls(np.zeros(1), np.ones((1, 1)), strata, shifts, units)

    def of(self, items: Integers, batches: Integers) -> Self:
        return self._replace(strata=self.strata[items], shifts=self.shifts[batches])

    def typical_ratios(self, weights: Floats) -> Floats:
        """For each row of weights, the one ratio at which a large batch is worth as much."""
        worths = weights @ (1 / (1 + self.units * self.ratios))
        return np.maximum(1 / worths - 1, 0) / self.units


class BatchLikelihood(Protocol):
    """The likelihood of some items' batches, for any amount of sharing."""

    @property
    def batches(self) -> BatchTotals: ...

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest mean."""

    @property
    def shows_ratios(self) -> bool:
        """Whether the noise within a batch is known, without which no ratio to it can be."""

    @property
    def suspected_ratio(self) -> float:
        """The ratio to insure a plan against, while no item has a second batch to show it."""

    def of_items(self, items: Integers) -> Self: ...

    def of_batches(self, batches: BatchTotals) -> Self:
        """For only these of the items' batches."""

    def log_likelihoods(self, ratios: Floats, shifts: Floats, means: Floats) -> Floats:
        """By [ratio, item, mean], up to a constant for each item. `means` may be by item too."""

    def evidence(self, sharing: Sharing) -> Evidence: ...


class Likelihood(Protocol):
    """How readings depend on their item's mean. Their noise may be left to learn."""

    def evidence(self, totals: Totals) -> Evidence:
        """If all readings are independent. Raises InputError unless it `knows_noise`."""

    def batched(self, batches: BatchTotals, shifts: Floats | None = None) -> BatchLikelihood | None:
        """None if it has no model of shared errors. Known `shifts` are kept out of the noise."""

    def knows_noise(self, totals: Totals) -> bool: ...

    def fixed(self, evidence: Evidence, n: int, mean: float) -> "KnownLikelihood":
        """For `n` fresh items that are as noisy, near this mean, as those of the evidence."""


class KnownLikelihood(Likelihood, Protocol):
    """One with nothing left to learn, from which items can be simulated and the lattice built."""

    @property
    def transform(self) -> Transform: ...

    def least_error(self, mean: float) -> float:
        """The standard error in position of one reading at this mean, for the quietest item."""

    def items(self, means: Floats) -> Items: ...

    def resampled(self, rows: PlainRows, key: tuple[int, ...]) -> tuple[Items, Integers]:
        """Items that redraw these recorded readings, and which recorded item each one is."""

    def classes(
        self, totals: Totals, boundaries: tuple[float, ...]
    ) -> Iterator[tuple[Family, Integers, Floats]]:
        """Items that can share a lattice: its family, the items, and means that place them."""

    def blind(self) -> Likelihood:
        """What an experimenter would start from."""


class NamedLikelihood(Protocol):
    """The class that a `Kind` names, which makes that kind's likelihood for each use."""

    def for_readings(
        self, kind: Kind, tables: Sequence[ReadingRows], boundaries: tuple[float, ...]
    ) -> Likelihood:
        """For a user's experiment."""

    def for_replay(
        self, kind: Kind, rows: PlainRows, boundaries: tuple[float, ...]
    ) -> KnownLikelihood:
        """What `optimal` is told of recorded items. Raises InputError if they cannot be redrawn."""

    def for_simulation(
        self,
        kind: Kind,
        n: int,
        boundaries: tuple[float, ...],
        frequencies: tuple[float, ...] | None,
        noise_spread: float | None,
    ) -> KnownLikelihood: ...
