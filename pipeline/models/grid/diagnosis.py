"""Whether the readings can support the promise, the number of errors that the posterior expects."""

import math

import numpy as np
from scipy.special import expit

from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.evidence import Averages, Counts, Evidence, likelihood
from pipeline.models.grid.learning import Grid
from pipeline.models.grid.model import Threshold
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.numerics.threads import one_thread

_UNSEEN = 0.6  # The chance that an item on the boundary reads as one at the scale's end does.
_EVENTS_WANTED = 3
_ROUGH = 2.0  # A smoothing that allows any shape that is common in practice.
_MOST_DOUBT, _MOST_DEVIATIONS = 0.15, 2.0
_OWN_FREEDOM = 8  # With this many degrees of freedom, an item's noise is mostly its own.
_SAMPLE, _FEWEST_ITEMS = 10_000, 20
_NOISE_GAP, _NOISE_DEVIATIONS = 0.1, 5.0


@one_thread
def diagnose(model: Threshold, state: State) -> str | None:
    """Why the expected errors should not be trusted, and what would help; None if they can be."""
    if model.distribution is not None:
        return None
    belief, everything = state.belief, model.all_evidence(state)
    measured = everything[everything.units > 0]
    if not measured.units.size:
        return "the expected errors are a guess, since no item has a reading; measure some first"
    if isinstance(belief.evidence, Counts):
        errors = expit(-np.abs(belief.log_odds))
        if reason := _too_rare(model, belief.evidence, errors):
            return reason
    elif state.freedom is not None and np.median(state.freedom) < _OWN_FREEDOM:
        items = belief.evidence[:: state.n // _SAMPLE + 1]
        if reason := _noise_follows_mean(model, belief.distribution, items[items.units > 0]):
            return reason
    if tied := belief.distribution.tied:
        places = " or ".join(f"{each:g}" for each in model.question.boundaries)
        return (
            f"the expected errors rest on a guess: about {tied:.0%} of the items seem to lie "
            f"exactly at {places}, and count as no. If they are only near it, those just past "
            "it are further misses. Moving the threshold to the least difference that matters "
            "would settle it"
        )
    unmeasured = int(np.count_nonzero(state.spent == 0))
    promise, doubt = _promise(model, belief.distribution, measured, unmeasured)
    # A count of errors varies by about its root in any case, which needs no warning.
    if doubt <= max(_MOST_DOUBT * promise, _MOST_DEVIATIONS * math.sqrt(promise + 1)):
        return None
    depth = max(4 * math.ceil(np.median(measured.units)), 10)
    return (
        "the readings cannot support the expected errors: distributions of means that fit them "
        f"equally well put the number {_how_far(doubt / promise)}. More readings an item would "
        f"settle it: about {depth:,} for each, or for a random sample of a few hundred"
    )


def _too_rare(model: Threshold, evidence: Counts, errors: Floats) -> str | None:
    """Near an end of the scale, a few readings look the same on both sides of a boundary."""
    family, boundaries = evidence.family, model.question.boundaries
    for boundary, end in (boundaries[0], 0), (boundaries[-1], family.width):
        chance = float(family.probabilities(np.array([boundary]))[0, end])
        alike = (evidence.units > 0) & (np.abs(evidence.mean - family.low - end) < 1e-9)
        alike &= chance**evidence.units > _UNSEEN
        if 2 * alike.sum() > alike.size or errors[alike].sum() > max(errors.sum() / 3, 2):
            units = np.median(evidence.units[alike])
            wanted = float(f"{_EVENTS_WANTED / (1 - chance):.2g}")
            return (
                f"the readings cannot support the expected errors: {alike.sum():,} items read "
                f"{family.low + end} every time, but so would an item at {boundary:g}, in "
                f"{chance**units:.0%} of runs of {units:,.0f}. How many of them are past it is a "
                f"guess, so the errors may be several times as many. About {wanted:,.0f} readings "
                "an item would settle it, or a threshold farther from the end of the scale"
            )
    return None


def _noise_follows_mean(
    model: Threshold, distribution: Distribution, items: Averages
) -> str | None:
    """If noise is unrelated to the mean, both answers have the same posterior mean precision."""
    posteriors = likelihood(items, distribution.means, distribution.edges) * distribution.weights
    posteriors /= posteriors.sum(axis=1, keepdims=True)
    precisions = items.precisions(distribution.means)
    yes = model.question.answers(distribution.means)
    share = float((posteriors @ yes).mean()) if items.units.size else 0.0
    if min(share, 1 - share) * items.units.size < _FEWEST_ITEMS:
        return None
    precisions /= (posteriors * precisions).sum() / items.units.size
    gaps = (posteriors * (precisions - 1)) @ np.where(yes, 1 / share, -1 / (1 - share))
    if abs(gaps.mean()) < max(_NOISE_GAP, _NOISE_DEVIATIONS * gaps.std() / math.sqrt(gaps.size)):
        return None
    return (
        f"the readings cannot support the expected errors: items {model.question} are "
        f"{'noisier' if gaps.mean() < 0 else 'less noisy'} than the rest, and most items have too "
        f"few readings to show their own noise. About {_OWN_FREEDOM + 2} readings an item would "
        "help, or a scale on which the noise is even, such as a logarithm"
    )


def _promise(
    model: Threshold, distribution: Distribution, measured: Evidence, unmeasured: int
) -> tuple[float, float]:
    """The expected errors, and their standard deviation over fits, by the delta method."""
    fit = Grid(measured, model.question.boundaries).deconvolution(measured)
    weights, yes = distribution.weights, model.question.answers(distribution.means)
    posteriors = np.vstack([fit.likelihood * weights, weights])
    posteriors /= posteriors.sum(axis=1, keepdims=True)
    counts = np.append(fit.counts, unmeasured)
    wrong = (posteriors @ yes > 0.5)[:, None] != yes
    errors = (posteriors * wrong).sum(axis=1)
    centred = fit.basis - weights @ fit.basis
    slope = counts @ (posteriors * (wrong - errors[:, None])) @ centred
    scores = posteriors @ centred
    precision = scores.T @ (scores * counts[:, None]) + fit.penalty(_ROUGH)
    return float(counts @ errors), math.sqrt(max(slope @ np.linalg.solve(precision, slope), 0))


def _how_far(share: float) -> str:
    return "several times higher or lower" if share > 0.4 else f"{2 * share:.0%} higher or lower"
