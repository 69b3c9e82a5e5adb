"""Whether the readings can support the promise, the number of errors that the posterior expects."""

import math

import numpy as np
from scipy.special import expit

from pipeline.models.grid.belief import GridBelief
from pipeline.models.grid.likelihoods.interface import Evidence
from pipeline.models.grid.model import Threshold
from pipeline.models.grid.priors.cells import Cells
from pipeline.models.state import State
from pipeline.numerics.threads import one_thread

_UNSEEN = 0.6  # The chance that an item on the boundary reads as one at the scale's end does.
_EVENTS_WANTED = 3
_ROUGH = 2.0  # A smoothing that allows any shape that is common in practice.
_MOST_DOUBT, _MOST_DEVIATIONS = 0.15, 2.0


@one_thread
def diagnose(model: Threshold, state: State) -> str | None:
    """Why the expected errors should not be trusted, and what would help; None if they can be."""
    if model.prior.known is not None:
        return None
    belief, everything = state.belief, model.all_evidence(state)
    measured = everything[everything.units > 0]
    if not measured.units.size:
        return "the expected errors are a guess, since no item has a reading; measure some first"
    if reason := _too_rare(belief):
        return reason
    if tied := belief.distribution.tied:
        places = " or ".join(f"{each:g}" for each in belief.region.boundaries)
        return (
            f"the expected errors rest on a guess: about {tied:.0%} of the items seem to lie "
            f"exactly at {places}, and count as no. If they are only near it, those just past "
            "it are further misses. Moving the threshold to the least difference that matters "
            "would settle it"
        )
    unmeasured = int(np.count_nonzero(state.spent == 0))
    promise, doubt = _promise(belief, measured, unmeasured)
    # A count of errors varies by about its root in any case, which needs no warning.
    if doubt <= max(_MOST_DOUBT * promise, _MOST_DEVIATIONS * math.sqrt(promise + 1)):
        return None
    depth = max(4 * math.ceil(np.median(measured.units)), 10)
    return (
        "the readings cannot support the expected errors: distributions of means that fit them "
        f"equally well put the number {_how_far(doubt / promise)}. More readings an item would "
        f"settle it: about {depth:,} for each, or for a random sample of a few hundred"
    )


def _too_rare(belief: GridBelief) -> str | None:
    """Near an end of the scale, a few readings look the same on both sides of a boundary."""
    evidence, boundaries = belief.evidence, belief.region.boundaries
    errors, transform = expit(-np.abs(belief.log_odds)), evidence.transform
    for boundary, place in zip((boundaries[0], boundaries[-1]), transform.ends, strict=True):
        if math.isinf(place):
            continue
        end = transform.mean_at(np.array([place]))[0]
        alike = (evidence.units > 0) & (np.abs(evidence.mean - end) < 1e-9 * abs(boundary - end))
        logs = evidence[alike].log_likelihood(np.array([boundary, end]))
        chances = np.exp(logs[:, 0] - logs[:, 1])
        alike[alike], chances = chances > _UNSEEN, chances[chances > _UNSEEN]
        if 2 * alike.sum() > alike.size or errors[alike].sum() > max(errors.sum() / 3, 2):
            units, chance = np.median(evidence.units[alike]), np.median(chances)
            wanted = float(f"{_EVENTS_WANTED / (1 - chance ** (1 / units)):.1g}")
            return (
                f"the readings cannot support the expected errors: {alike.sum():,} items read "
                f"{end:g} every time, but so would an item at {boundary:g}, in "
                f"{chance:.0%} of runs of {units:,.0f}. How many of them are past it is a "
                f"guess, so the errors may be several times as many. About {wanted:,.0f} readings "
                "an item would settle it, or a threshold farther from the end of the scale"
            )
    return None


def _promise(belief: GridBelief, measured: Evidence, unmeasured: int) -> tuple[float, float]:
    """The expected errors, and their standard deviation over fits, by the delta method."""
    distribution = belief.distribution
    fit = Cells(measured, belief.region.boundaries).deconvolution(measured)
    weights, yes = distribution.weights, belief.region.answers(distribution.means)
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
