"""One table of the best effort, which serves every item whose posterior is taken as Gaussian.

*Effort* r is the precision that readings add, over the precision that there is. It moves a normal
score z to z·√(1 + r) + √r·ε, with ε standard normal. If a unit of effort has the price κ before,
it has the price κ·(1 + r) afterwards, so z and κ are all the state that there is.

Readings that share an error add ever less. Then r costs κ·r/(1 − κ·r/c), where the *saturation
price* c is that of the units at which their shared error is as large as their own.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pipeline.numerics.checks import Floats

STEP = 0.125  # Between scores, and between the logarithms of prices.
SCORES: Floats = np.linspace(-6, 6, 97)
LOWEST_PRICE, HIGHEST_PRICE = -144, 8  # In steps.
# log(1 + r), in steps.
EFFORTS = np.array([*range(12), *range(12, 28, 2), *range(28, 44, 4), 48, 56, 68, 84, 108])
MOST_STAGES = 8  # Further stages would change the coming one's units very little.


class Prospects(NamedTuple):
    """What follows each effort in the coming stage, by [effort, score, price].

    Attributes:
        value: the loss to expect in the end, plus `spending`.
        spending: what the later stages are expected to cost.
    """

    value: Floats
    spending: Floats


def loss_now(scores: Floats, miss_cost: float) -> Floats:
    loss: Floats = np.minimum(ndtr(-scores), miss_cost * ndtr(scores))
    return loss


@lru_cache(maxsize=24)
def prospects(stages: int, miss_cost: float, saturation_price: float) -> Prospects:
    """With this many stages left, the coming one included."""
    prices = np.arange(HIGHEST_PRICE - LOWEST_PRICE + 1)
    if stages == 1:
        last = (_transitions() @ loss_now(SCORES, miss_cost))[..., None]
        shape = (*last.shape[:2], prices.size)
        return Prospects(np.broadcast_to(last, shape), np.broadcast_to(0.0, shape))
    later = prospects(stages - 1, miss_cost, saturation_price)
    plain = np.outer(np.expm1(EFFORTS * STEP), np.exp((prices + LOWEST_PRICE) * STEP))
    costs = (plain / np.maximum(1 - plain / saturation_price, 1e-100))[:, None, :]
    best = (costs + later.value).argmin(axis=0)[None]
    raised = np.minimum(EFFORTS[:, None] + prices, prices[-1])

    def before(outcome: Floats) -> Floats:
        chosen = np.take_along_axis(costs + outcome, best, axis=0)[0]
        expected: Floats = _transitions() @ chosen[:, raised].transpose(1, 0, 2)
        return expected

    return Prospects(*map(before, later))


@lru_cache(maxsize=1)
def _transitions() -> Floats:
    """By [effort, score, next score]. What leaves the range of scores is settled, and costs 0."""
    efforts = np.expm1(EFFORTS[1:] * STEP)[:, None, None]
    gaps = SCORES - SCORES[:, None] * np.sqrt(1 + efforts)
    densities = np.exp(np.maximum(-gaps * gaps / (2 * efforts), -100))
    moves = densities * STEP / np.sqrt(2 * math.pi * efforts)
    return np.concatenate([np.eye(SCORES.size)[None], moves])
