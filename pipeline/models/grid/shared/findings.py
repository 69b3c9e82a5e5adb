"""From an experiment's batches to each item's evidence, and what they were found to share."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.likelihoods.interface import Evidence, Likelihood, Sharing
from pipeline.models.grid.planners.doubts import Doubts
from pipeline.models.grid.shared.copies import are_copies, might_be_copies, without_copies
from pipeline.models.grid.shared.learning import PRIOR_CHANCE, Learnt, learn_sharing, sample_of
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.links import shifted

_CONVINCING = 0.9  # The chance of an effect from which it is reported.
_NOTABLE = 0.1  # Of a batch's own variance. A smaller shared error is not worth a word.
_SHARE_TO_AIM_AT = 0.5  # The shared error's variance in an advised batch, over its own.
_MOST_BATCHES = 20
_COPY = 1e-3  # The share of a copied reading's variance that is taken to be its own.


@dataclass(frozen=True, eq=False)
class Findings:
    """Each item's `evidence`, which allows for whatever was `learnt` to be shared.

    Attributes:
        learnt: None if nothing could be, as with one batch an item.
        copies: whether a batch's equal readings were found to be copies of one.
        whole_stages: whether all the batches of an item in one stage err together.
        suspected_ratio: as in `BatchLikelihood`, or 0 once there is something `learnt`.
    """

    evidence: Evidence
    batches: BatchTotals | None = None
    support: tuple[float, float] = (-math.inf, math.inf)
    learnt: Learnt | None = None
    copies: bool = False
    whole_stages: bool = False
    suspected_ratio: float = 0.0

    @property
    def unverified(self) -> bool:
        """Whether every batch could be copies of one reading, for all that is known."""
        return self.batches is not None and might_be_copies(self.batches)

    @property
    def shares_error(self) -> bool:
        """Whether an item's readings in one batch were found to share an error that matters."""
        if self.learnt is None or self.learnt.chance < _CONVINCING:
            return False
        return bool(self._ratio * self.learnt.sharing.units > _NOTABLE)

    def for_planning(self, noise: Floats, saturations: Floats) -> tuple[Floats, Floats]:
        """Copies count as one reading, so a stage gives an item only as many as it has batches."""
        if not self.copies or self.learnt is None:
            return noise, saturations
        return noise * _COPY, np.full(noise.size, self.learnt.sharing.per_stage * _COPY)

    def hedged(self, doubts: Doubts, units: Floats) -> Doubts:
        """As they are if the `units` so far may have the suspected ratio.

        Items that are sure only by one batch then get a few units more, which would show it.
        """
        inflation, scores = 1 + self.suspected_ratio * units, -np.abs(doubts.scores)
        if_shared = PRIOR_CHANCE * ndtr(scores / np.sqrt(inflation))
        wrong = (1 - PRIOR_CHANCE) * ndtr(scores) + if_shared + 1e-300
        share = if_shared / wrong
        return doubts._replace(
            scores=np.copysign(ndtri(wrong), doubts.scores),
            worths=doubts.worths * inflation**share,
            saturations=1 / (self.suspected_ratio * share**2 + 1e-15),
        )

    def batches_for(self, units: Floats) -> Integers:
        """How many batches to spread these units over, for each of the first items."""
        wanted = np.ones(units.size)
        if self.batches is not None and self.learnt is None:
            wanted += 1  # A second batch shows whether they share an error.
        elif self.copies and not self.whole_stages:
            wanted = units
        elif self.shares_error and not self.whole_stages:
            assert self.learnt is not None
            ratios = self.learnt.sharing.per_stage / self.evidence.saturations[: units.size]
            wanted = np.minimum(np.ceil(units * ratios / _SHARE_TO_AIM_AT), _MOST_BATCHES)
        return np.minimum(wanted, units).astype(np.int64)

    def __str__(self) -> str:
        """What was found, in a sentence or two. It is empty if nothing was looked for."""
        if self.batches is None or not self.batches.item.size:
            return ""
        if self.learnt is None:
            return (
                "Each item has one batch of readings, so an error that they share cannot be seen, "
                "and the expected errors assume none."
            )
        found = [each for each in (self._within(), self._across()) if each]
        if not found:
            return "No error shared within a batch was found, and no shift between batches."
        return f"Found, and allowed for: {'; and '.join(found)}."

    @property
    def _ratio(self) -> float:
        assert self.learnt is not None
        sharing = self.learnt.sharing
        return float(np.median(sharing.typical_ratios(sharing.weights)[sharing.strata]))

    def _within(self) -> str | None:
        assert self.batches is not None
        batch = "batch" if self.batches.by_stage is not self.batches else "stage"
        if self.copies:
            return f"an item's readings in one {batch} are copies, and count as one"
        if not self.shares_error:
            return None
        worth = float(f"{1 + 1 / self._ratio:.2g}")
        return (
            f"an item's readings in one {batch} share an error, so that any number of them is "
            f"typically worth at most {worth:,g} independent ones"
        )

    def _across(self) -> str | None:
        assert self.learnt is not None
        assert self.batches is not None
        (shifts, chance, _), groups = self.learnt.shifts, self.learnt.groups
        if chance < _CONVINCING or not shifts.any():
            return None
        typical = np.median(self.evidence.mean[self.batches.counts > 1])
        moves = shifted(np.array([typical]), shifts, self.support) - typical
        if groups.named:
            return (
                f"whole batches read low or high, by {moves.min():+.2g} to {moves.max():+.2g} for "
                f"an item at {typical:.3g}, and the verdicts are about the average batch"
            )
        worst = int(np.abs(moves).argmax())
        return (
            f"stage {groups.stages[worst] + 1} reads {abs(moves[worst]):.2g} "
            f"{'higher' if moves[worst] > 0 else 'lower'} than the first for an item at "
            f"{typical:.3g}, and the verdicts are about the first stage"
        )


def findings_of(likelihood: Likelihood, batches: BatchTotals) -> Findings:
    """A stage's batches may err apart, or together. The readings say which."""
    if not batches.item.size or batches.counts.max() < 2:
        if (model := likelihood.batched(batches)) is None:
            return Findings(likelihood.evidence(batches.totals), batches)
        evidence = model.evidence(Sharing.none(batches))
        return Findings(evidence, batches, suspected_ratio=model.suspected_ratio)
    sample = sample_of(batches)
    apart = _findings(likelihood, batches, sample)
    if batches.by_stage is batches or batches.by_stage.counts.max() < 2 or apart.learnt is None:
        return apart
    together = _findings(likelihood, batches.by_stage, sample)
    assert together.learnt is not None
    gain = together.learnt.log_evidence - apart.learnt.log_evidence
    if together.copies or (not apart.copies and together.shares_error and gain > 0):
        return replace(together, whole_stages=True)
    return apart


def _findings(
    likelihood: Likelihood, batches: BatchTotals, sample: tuple[Integers, Floats]
) -> Findings:
    copies = are_copies(batches)
    counted = without_copies(batches) if copies else batches
    if (model := likelihood.batched(counted)) is None:
        return Findings(likelihood.evidence(batches.totals))
    learnt = learn_sharing(model, *sample)
    if learnt.sharing.shifts.any() and not model.shows_ratios:  # Its noise included the shifts.
        model = likelihood.batched(counted, learnt.sharing.shifts) or model
        learnt = learn_sharing(model, *sample)
    learnt = learnt._replace(sharing=learnt.sharing._replace(per_stage=_per_stage(batches)))
    return Findings(model.evidence(learnt.sharing), batches, model.support, learnt, copies)


def _per_stage(batches: BatchTotals) -> float:
    """How many batches an item can have in a stage, to go by the last one."""
    last = batches.item[batches.stage == batches.stage.max()]
    return float(np.quantile(np.unique(last, return_counts=True)[1], 0.9))
