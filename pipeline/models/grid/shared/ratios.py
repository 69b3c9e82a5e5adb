"""How much error one item's readings share within a batch, as a ratio to a reading's own variance.

Items may differ in that ratio, so each hypothesis is a distribution over a few values of it. Items
of similar noise form a *stratum*. If batches err as much for quiet items as for noisy ones, the
ratio falls from one stratum to the next, so a hypothesis also has a slope.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from pipeline.numerics.checks import Flags, Floats, Integers

_COUNT = 13
_LEAST = 0.15  # Over the units of a large batch. A smaller ratio could not matter.
_MOST = 2000.0
_SPREADS = (0.35, 1.2, 2.2)  # Of the items' ratios, in steps between them.
_MINORITIES = (0.05, 0.25)  # Shares of the items that alone have a ratio.
_SLOPES = (0.0, -0.5, -1.0)  # Of the log ratio, against the log of a reading's own variance.
_STRATUM_WIDTH, _FARTHEST_STRATUM = 0.7, 10  # In that logarithm, and in strata from the middle.


def candidate_ratios(units: Floats) -> Floats:
    """From 0 up, for batches of these sizes."""
    least = _LEAST / max(float(np.quantile(units, 0.95)), 4)
    return np.array([0, *np.geomspace(least, _MOST, _COUNT)])


def stratified(noise: Floats, repeated: Flags) -> tuple[Floats, Integers]:
    """Each stratum's log noise, less that of a typical `repeated` item, and each item's stratum."""
    steps = np.rint(np.log(noise / np.median(noise[repeated])) / _STRATUM_WIDTH)
    levels, strata = np.unique(steps.clip(-_FARTHEST_STRATUM, _FARTHEST_STRATUM), False, True)
    return levels * _STRATUM_WIDTH, strata


def hypotheses_for(ratios: Floats, levels: Floats) -> Floats:
    """Weights by [stratum, hypothesis, ratio]. All the hypotheses are equally likely at first."""
    slopes = np.array(_SLOPES if levels.size > 1 else [0.0]) / math.log(ratios[-1] / ratios[-2])
    centres = np.outer(levels, slopes)[..., None] + np.arange(0.5, _COUNT + 0.6, 0.5)
    gaps = np.arange(0.5, _COUNT) - centres.reshape(levels.size, -1, 1)
    bells = [np.diff(ndtr(gaps / spread), prepend=0, append=1) for spread in _SPREADS]
    none = np.eye(ratios.size)[0]
    return np.hstack([*bells, *(share * bells[0] + (1 - share) * none for share in _MINORITIES)])


class Chances(NamedTuple):
    """Of each item's readings, by [item, ratio]: of all its batches, and of its first alone.

    They are relative to those under the best prior for readings that share nothing.
    """

    every: Floats
    first: Floats


def weigh(
    hypotheses: Floats, chances: Chances, counts: Floats, strata: Integers
) -> tuple[float, Floats]:
    """Supposing that some error is shared: the log Bayes factor, and each stratum's weights.

    One batch an item cannot tell a shared error from differences between items. So first batches
    may rule a hypothesis out, but if they favour it, that is put down to a misfit of the prior.

    Args:
        counts: of the items that each stands for.
    """
    fits = np.zeros((2, hypotheses.shape[1]))
    for stratum, weights in enumerate(hypotheses):
        own = strata == stratum
        fits += [counts[own] @ np.log(np.maximum(x[own] @ weights.T, 1e-300)) for x in chances]
    logs = fits[0] - np.maximum(fits[1], 0)
    return float(logsumexp(logs)) - math.log(logs.size), softmax(logs) @ hypotheses
