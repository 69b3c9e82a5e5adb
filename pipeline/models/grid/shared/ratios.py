"""How much error one item's readings share within a batch, as a ratio to a reading's own variance.

Items may differ in that ratio, so each hypothesis is a distribution over a few values of it.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from pipeline.numerics.checks import Floats, Integers

_COUNT = 11
_LEAST = 0.15  # Over the units of a large batch. A smaller ratio could not matter.
_MOST, _COPIES = 40.0, 1000.0
_SPREADS = (0.35, 1.2, 2.5)  # Of the items' ratios, in steps between them.
_MINORITIES = (0.05, 0.25)  # Shares of the items that alone have a ratio.


def candidate_ratios(units: Floats) -> Floats:
    """From 0 up, for batches of these sizes."""
    least = _LEAST / max(float(np.quantile(units, 0.95)), 4)
    return np.array([0, *np.geomspace(least, _MOST, _COUNT), _COPIES])


class Chances(NamedTuple):
    """Of each item's readings, by [item, ratio]: of all its batches, and of its first alone.

    They are relative to those under the best prior for readings that share nothing.
    """

    every: Floats
    first: Floats


def weigh(chances: Chances, counts: Floats, strata: Integers) -> tuple[float, Floats]:
    """Supposing that some error is shared: the log Bayes factor, and each stratum's weights.

    One batch an item cannot tell a shared error from differences between items. So first batches
    may rule a hypothesis out, but if they favour it, that is put down to a misfit of the prior.

    Args:
        counts: of the items that each stands for.
        strata: numbers from 0 for sets of items that may, or may not, differ in their ratios.
    """
    hypotheses, log_priors = _hypotheses()
    members = (strata == np.arange(strata.max() + 1)[:, None]) * counts
    every, first = (members @ np.log(np.maximum(x @ hypotheses.T, 1e-300)) for x in chances)
    each = every - np.maximum(first, 0)
    apart, alike = each + log_priors, each.sum(axis=0, keepdims=True) + log_priors
    totals = [logsumexp(logs, axis=1, keepdims=True) for logs in (apart, alike)]
    evidences = np.array([total.sum() for total in totals])
    shares = np.exp(evidences - logsumexp(evidences))
    posteriors = shares[0] * np.exp(apart - totals[0]) + shares[1] * np.exp(alike - totals[1])
    return float(logsumexp(evidences)) - math.log(2), posteriors @ hypotheses


@cache
def _hypotheses() -> tuple[Floats, Floats]:
    """Weights by [hypothesis, ratio], and each hypothesis's log prior."""
    centres, cuts = np.arange(0.5, _COUNT + 2, 0.5), np.arange(0.5, _COUNT + 1)
    bells = [
        np.diff(ndtr((cuts - centres[:, None]) / spread), axis=1, prepend=0, append=1)
        for spread in _SPREADS
    ]
    none = np.eye(_COUNT + 2)[0]
    hypotheses = np.vstack([*bells, *(s * bells[0] + (1 - s) * none for s in _MINORITIES)])
    return hypotheses, np.full(len(hypotheses), -math.log(len(hypotheses)))
