"""Learning both kinds of shared error, together with the distribution of the items' means.

The items that are measured again are those that read near a boundary, so their later readings
regress to the mean. Only a fit that includes the distribution tells that from a shift.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pipeline.models.grid.axis import isolated
from pipeline.models.grid.batches import BatchTotals
from pipeline.models.grid.likelihoods.interface import BatchLikelihood, Sharing
from pipeline.models.grid.priors.cells import Cells
from pipeline.models.grid.priors.splines import Deconvolution, SplineFit
from pipeline.models.grid.shared.quadrature import Quadrature
from pipeline.models.grid.shared.ratios import (
    Chances,
    candidate_ratios,
    hypotheses_for,
    stratified,
    weigh,
)
from pipeline.models.grid.shared.shifts import Estimate, Groups
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.links import shift_slope, shifted

PRIOR_CHANCE = 0.25  # That any error is shared within batches.
_LOG_PRIOR_ODDS = math.log(PRIOR_CHANCE / (1 - PRIOR_CHANCE))
_MOST_REPEATED, _MOST_OTHERS, _MOST_BATCHES = 1200, 400, 12_000  # In the sample that is fitted.
_MOST_ROUNDS = 8
_SETTLED = 0.15  # A change in the shifts, in standard errors, that is not worth another round.
_LEAST_WEIGHT = 0.002


class Learnt(NamedTuple):
    """What is shared, the log Bayes factor for errors within batches, and the groups' shifts."""

    sharing: Sharing
    log_bayes_factor: float
    groups: Groups
    shifts: Estimate

    @property
    def chance(self) -> float:
        """That an item's readings share an error within a batch."""
        return float(expit(self.log_bayes_factor + _LOG_PRIOR_ODDS))

    @property
    def log_evidence(self) -> float:
        """Against readings that share nothing."""
        within = np.logaddexp(0, self.log_bayes_factor + _LOG_PRIOR_ODDS)
        return float(within) + self.shifts.log_evidence


def learn_sharing(likelihood: BatchLikelihood, items: Integers, counts: Floats) -> Learnt:
    """From a `sample_of` the items, with its weights."""
    batches = likelihood.batches
    rows, groups, sharing = batches.rows_of(items), Groups.of(batches), Sharing.none(batches)
    hypotheses = np.ones((1, 1, 1))
    if likelihood.shows_ratios:
        levels, strata = stratified(_noise_within(likelihood), batches.counts > 1)
        sharing = sharing._replace(strata=strata, ratios=candidate_ratios(batches.units))
        hypotheses = hypotheses_for(sharing.ratios, levels)
    own = replace(groups, of_batch=groups.of_batch[rows])
    sample = _Sample(likelihood.of_items(items), counts, own, hypotheses)
    fitted, shifts = sample.learn(sharing.of(items, rows))
    kept = fitted.sharing.weights.max(axis=0) > _LEAST_WEIGHT
    weights = fitted.sharing.weights[:, kept]
    sharing = sharing._replace(
        ratios=sharing.ratios[kept],
        weights=weights / weights.sum(axis=1, keepdims=True),
        shifts=groups.spread(shifts.shifts),
    )
    return Learnt(sharing, fitted.log_bayes_factor, groups, shifts)


class _Fitted(NamedTuple):
    sharing: Sharing
    log_bayes_factor: float
    quadrature: Quadrature
    at_nodes: Floats  # The likelihood by [item, node].
    deconvolution: Deconvolution
    prior: SplineFit


@dataclass(eq=False)
class _Sample:
    likelihood: BatchLikelihood
    counts: Floats
    groups: Groups
    hypotheses: Floats
    _strength: float | None = None

    def learn(self, sharing: Sharing) -> tuple[_Fitted, Estimate]:
        """Improve the shifts, and then all else, in turn."""
        shifts = Estimate(np.zeros(self.groups.stages.size), 0.0, 0.0)
        for _ in range(_MOST_ROUNDS):
            fitted = self.fit(sharing._replace(shifts=self.groups.spread(shifts.shifts)))
            if self.groups.stages.size < 2:
                break
            before, (shifts, errors) = shifts.shifts, self.shifts(fitted, shifts.shifts)
            if (np.abs(shifts.shifts - before) < _SETTLED * errors).all():
                return fitted, shifts._replace(shifts=before)
        return fitted, shifts

    def fit(self, sharing: Sharing) -> _Fitted:
        """The ratios' weights and the prior, given the shifts."""
        independent = self.likelihood.evidence(
            Sharing.none(self.likelihood.batches)._replace(shifts=sharing.shifts)
        )
        cells = Cells(independent, (), coarse=True)
        quadrature = Quadrature.around(independent, cells.edges)
        logs = self.likelihood.log_likelihoods(sharing.ratios, sharing.shifts, quadrature.means)
        at_nodes = _scaled(logs)

        def given(
            weights: Floats, start: SplineFit | None
        ) -> tuple[Floats, Deconvolution, SplineFit]:
            mixed = np.einsum("ij,jik->ik", weights[sharing.strata], at_nodes)
            problem = cells.deconvolution_of(quadrature.by_cell(mixed), self.counts)
            if self._strength is None:
                self._strength = problem.averaged().strength
            at = np.zeros(problem.basis.shape[1]) if start is None else start.coefficients
            return mixed, problem, problem.fit(self._strength, at)

        none = np.tile(np.eye(sharing.ratios.size)[0], (len(self.hypotheses), 1))
        if sharing.ratios.size == 1:
            return _Fitted(
                sharing._replace(weights=none), -math.inf, quadrature, *given(none, None)
            )
        # The first fit allows every ratio, so that the prior is not bent to explain their absence.
        prior = given(np.full(none.shape, 1 / none.shape[1]) / 2 + none / 2, None)[2]
        without = given(none, prior)
        batches = self.likelihood.batches
        logs = self.likelihood.of_batches(batches.only(batches.firsts)).log_likelihoods(
            sharing.ratios, sharing.shifts[batches.firsts], quadrature.means
        )
        tables, masses = (at_nodes, _scaled(logs)), quadrature.masses(without[2].weights)
        baselines = [np.einsum("ik,ik->i", table[0], masses)[:, None] for table in tables]
        for _ in range(3):
            masses = quadrature.masses(prior.weights)
            chances = (np.einsum("jik,ik->ij", table, masses) for table in tables)
            relative = Chances(*map(np.divide, chances, baselines))
            factor, weights = weigh(self.hypotheses, relative, self.counts, sharing.strata)
            prior = given(weights, prior)[2]
        chance = float(expit(factor + _LOG_PRIOR_ODDS))
        weights = chance * weights + (1 - chance) * none
        return _Fitted(
            sharing._replace(weights=weights), factor, quadrature, *given(weights, prior)
        )

    def shifts(self, fitted: _Fitted, current: Floats) -> tuple[Estimate, Floats]:
        """One step of Newton's method on quasi-scores, and each shift's standard error."""
        batches, support, sharing = self.likelihood.batches, self.likelihood.support, fitted.sharing
        posteriors = fitted.at_nodes * fitted.quadrature.masses(fitted.prior.weights)
        posteriors /= np.maximum(posteriors.sum(axis=1, keepdims=True), 1e-300)
        evidence = self.likelihood.evidence(sharing)[batches.item]
        means = shifted(fitted.quadrature.means[batches.item].T, sharing.shifts, support)
        slopes, noise = shift_slope(means, support), np.maximum(evidence.noise(means), 1e-300)
        variances = noise * (1 / batches.units + 1 / evidence.saturations)
        # By [node, pair of an item and a group].
        staged = self.groups.of_batch >= 0
        pairs, codes = np.unique(
            (batches.item * current.size + self.groups.of_batch)[staged], return_inverse=True
        )
        item, group = np.divmod(pairs, current.size)
        at_nodes = np.zeros((2, pairs.size, means.shape[0]))
        np.add.at(at_nodes[0], codes, ((batches.mean - means) * slopes / variances).T[staged])
        np.add.at(at_nodes[1], codes, (slopes * slopes / variances).T[staged])
        scores, complete = (at_nodes * posteriors[item]).sum(axis=2)
        lost = ((at_nodes[0] - scores[:, None]) ** 2 * posteriors[item]).sum(axis=1)
        counts = self.counts[item]
        curvature = np.bincount(
            group, counts * np.maximum(complete - lost, 0.05 * complete), current.size
        )
        # The scores' own spread gives their variance. Far from the answer it overstates the
        # curvature, and would make the steps too short.
        spread = np.bincount(group, counts * scores**2, current.size)
        by_item = np.zeros((batches.n, current.size))
        by_item[item, group] = scores * np.minimum(curvature / np.maximum(spread, 1e-300), 1)[group]
        precision, gradient = _apart_from_prior(by_item, fitted)
        per_reading = ((slopes * slopes / noise).T * posteriors[batches.item]).sum(axis=1)
        unit = float(np.quantile(per_reading[batches.counts[batches.item] > 1], 0.75)) ** -0.5
        estimate = self.groups.estimate(precision, precision @ current + gradient, unit)
        return estimate, np.maximum(curvature, 1e-300) ** -0.5


def _scaled(logs: Floats) -> Floats:
    """From logs by [ratio, item, node] to likelihoods with a peak of 1 for each item."""
    likelihoods: Floats = np.exp(np.maximum(logs - logs.max(axis=(0, 2), keepdims=True), -300))
    return likelihoods


def _apart_from_prior(scores: Floats, fitted: _Fitted) -> tuple[Floats, Floats]:
    """The shifts' precision and gradient, less what a change in the prior could explain."""
    problem, prior = fitted.deconvolution, fitted.prior
    posteriors = problem.likelihood * prior.weights
    posteriors /= posteriors.sum(axis=1, keepdims=True)
    own = posteriors @ (problem.basis - prior.weights @ problem.basis)
    weighted = scores.T * problem.counts
    cross = weighted @ own
    explained = np.linalg.solve(prior.precision, cross.T).T
    return weighted @ scores - explained @ cross.T, weighted.sum(
        axis=1
    ) - explained @ prior.gradient


def sample_of(batches: BatchTotals) -> tuple[Integers, Floats]:
    """Items evenly spaced by their means, and their weights. Those with two batches weigh 1."""
    totals = batches.totals
    order = np.argsort(totals.mean, kind="stable")
    # One wild reading would pass for a shared error, and so change every other item's verdict.
    wild = isolated(np.sqrt(totals.squares / np.maximum(totals.freedom, 1)))
    if (batches.counts[~wild] > 1).any():
        order = order[~wild[order]]
    repeated, others = order[batches.counts[order] > 1], order[batches.counts[order] == 1]
    share = min(1, _MOST_REPEATED / repeated.size, _MOST_BATCHES / batches.counts[repeated].sum())
    share = max(share, min(50 / repeated.size, 1))
    wanted = math.ceil(share * repeated.size), min(math.ceil(share * others.size), _MOST_OTHERS)
    chosen = [
        items[((np.arange(count) + 0.5) * items.size / max(count, 1)).astype(np.int64)]
        for items, count in zip((repeated, others), wanted, strict=True)
    ]
    weights = np.repeat([1.0, share * others.size / max(wanted[1], 1)], wanted)
    return np.concatenate(chosen), weights


def _noise_within(likelihood: BatchLikelihood) -> Floats:
    """Each item's, at one mean. Later batches are left out, or the gaps to them would count."""
    firsts = likelihood.batches.only(likelihood.batches.firsts)
    evidence = likelihood.of_batches(firsts).evidence(Sharing.none(firsts))
    noise = evidence.noise(np.full(firsts.n, np.median(firsts.mean)))
    return np.maximum(noise, 1e-300)
