"""Whole-number readings whose batches each have a mean of their own, around the item's.

That mean has the family's conjugate distribution, with the weight of 1/ratio readings. So a batch
of pass rates is beta-binomial, and one of counts is negative binomial.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.likelihoods.interface import Evidence, Selection, Sharing
from pipeline.models.grid.likelihoods.sums import SumLikelihood, Sums
from pipeline.models.grid.likelihoods.transforms import Transform
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.links import shifted


class ConjugateFamily(SumLikelihood, Protocol):
    @property
    def support(self) -> tuple[float, float]: ...

    def log_normaliser(self, weights: Floats, sums: Floats) -> Floats:
        """log ∫ exp(η·sum − weight·A(η)) dη, in the terms of `log_likelihood`."""

    def own_share(self, ratio: float) -> float:
        """The share of a reading's variance that it does not have in common with its batch."""


@dataclass(frozen=True, eq=False)
class ConjugateBatches:
    """A `BatchLikelihood`."""

    family: ConjugateFamily
    batches: BatchTotals
    suspected_ratio = 0.0  # Their noise is large, and a later stage is in time to mend a plan.

    @property
    def support(self) -> tuple[float, float]:
        return self.family.support

    @property
    def shows_ratios(self) -> bool:
        return bool((self.batches.units > 1).any())

    def of_items(self, items: Integers) -> Self:
        return replace(self, batches=self.batches.of_items(items))

    def of_batches(self, batches: BatchTotals) -> Self:
        return replace(self, batches=batches)

    def evidence(self, sharing: Sharing) -> Evidence:
        if sharing.ratios.any() or sharing.shifts.any():
            return BatchSums(self, sharing)
        return Sums(self.family, *self.batches.totals[:2])

    def log_likelihoods(self, ratios: Floats, shifts: Floats, means: Floats) -> Floats:
        batches, family = self.batches, self.family
        # Whole numbers repeat, so each kind of batch is worked out once for each row of means.
        grids, of_item = np.unique(np.atleast_2d(means), axis=0, return_inverse=True)
        of_batch = np.broadcast_to(of_item.ravel(), batches.n)[batches.item]
        places, rows = np.unique(of_batch + 1j * shifts, return_inverse=True)
        own = shifted(grids[places.real.astype(np.int64)], places.imag[:, None], self.support)
        totals = batches.units + 1j * (batches.units * batches.mean)
        kinds = np.unique(totals, return_inverse=True)[1] * places.size + rows
        _, firsts, codes = np.unique(kinds, return_index=True, return_inverse=True)
        units, sums, rows = totals.real[firsts], totals.imag[firsts], rows[firsts]
        logs = np.empty((ratios.size, batches.n, means.shape[-1]))
        for number, ratio in enumerate(ratios):
            if ratio == 0:
                each = family.log_likelihood(units, sums, own[rows])
            else:
                before = np.array(1 / ratio), own / ratio
                after = before[0] + units[:, None], before[1][rows] + sums[:, None]
                each = family.log_normaliser(*after) - family.log_normaliser(*before)[rows]
            logs[number] = batches.summed(each[codes])
        return logs


@dataclass(frozen=True, eq=False)
class BatchSums:
    """The `Evidence` of such batches: a mixture over the ratios that an item may have."""

    likelihood: ConjugateBatches
    sharing: Sharing

    def __getitem__(self, rows: Selection) -> Self:
        batches = self.likelihood.batches
        items = np.arange(*rows.indices(batches.n)) if isinstance(rows, slice) else rows
        items = np.flatnonzero(items) if items.dtype == bool else items.astype(np.int64)
        sharing = self.sharing.of(items, batches.rows_of(items))
        return type(self)(self.likelihood.of_items(items), sharing)

    @property
    def transform(self) -> Transform:
        return self.likelihood.family.transform

    @property
    def units(self) -> Floats:
        return self.likelihood.batches.totals.spent

    @property
    def mean(self) -> Floats:
        return self._pooled.mean

    @property
    def errors(self) -> Floats:
        return self._pooled.errors

    @property
    def saturations(self) -> Floats:
        return np.full(self.units.size, self.sharing.per_stage / max(self._ratio, 1e-100))

    def log_likelihood(self, means: Floats, edges: Floats | None = None) -> Floats:
        ratios, weights, strata, shifts, *_ = self.sharing
        logs = self.likelihood.log_likelihoods(ratios, shifts, means)
        peaks = logs.max(axis=0)
        logs -= peaks
        chances = np.exp(np.maximum(logs, -50, out=logs), out=logs)
        mixed: Floats = peaks + np.log(np.einsum("ij,jik->ik", weights[strata], chances))
        return mixed

    def reach(self, scores: Floats) -> Floats:
        return self._pooled.reach(scores)

    def distinct(self) -> tuple[Self, Integers]:
        """Each kind of batch gets a random 64-bit tag, and alike items have one sum of tags."""
        batches = self.likelihood.batches
        kinds = np.unique(batches.units + 1j * batches.mean, return_inverse=True)[1]
        shifts = np.unique(self.sharing.shifts, return_inverse=True)[1]
        kinds = np.unique(kinds * (shifts.max(initial=0) + 1) + shifts, return_inverse=True)[1]
        tags = np.random.default_rng(0).integers(2**64, size=kinds.size, dtype=np.uint64)
        keys = np.zeros(batches.n, np.uint64)
        np.add.at(keys, batches.item, tags[kinds])
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        # Alike items side by side have more kinds of batch in common.
        order = np.lexsort((self.mean[first], self.units[first]))
        return self[first[order]], np.argsort(order)[codes]

    def noise(self, means: Floats) -> Floats:
        family = self.likelihood.family
        return family.variances(means) * family.own_share(self._ratio)

    @cached_property
    def _ratio(self) -> float:
        return float(self.sharing.typical_ratios(self.sharing.weights[:1])[0])

    @cached_property
    def _pooled(self) -> Sums:
        """Independent readings that would say about as much."""
        batches, family = self.likelihood.batches, self.likelihood.family
        worth = batches.units / (1 + batches.units * self._ratio) / family.own_share(self._ratio)
        means = shifted(batches.mean, -self.sharing.shifts, family.support)
        units = batches.summed(worth)
        return Sums(family, units, batches.summed(worth * means) / np.where(units > 0, units, 1))
