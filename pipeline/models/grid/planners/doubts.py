"""Each item's posterior, summed up as the Gaussian that is just as much in doubt."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, ndtri

from pipeline.numerics.checks import Floats


class Doubts(NamedTuple):
    """By item.

    Attributes:
        scores: Φ⁻¹ of the chance that yes is the better verdict.
        worths: the posterior's variance, over that of one further reading.
        stakes: what the wrong verdict would cost. It is below 1 only where labels overlap.
        saturations: the units in one stage at which the error that they share is as large as their
            own, or infinity.
    """

    scores: Floats
    worths: Floats
    stakes: Floats
    saturations: Floats

    @classmethod
    def of(cls, moments: Floats, noise: Floats, saturations: Floats | float = math.inf) -> "Doubts":
        """`moments` are each item's posterior means of `sides`. `noise` is on the same axis."""
        no, yes, no_depth, yes_depth = np.maximum(moments, 1e-300).T
        stakes = no + yes
        wrong = np.minimum(no, yes)
        score = -ndtri(wrong / stakes)
        # A standard Gaussian's mean distances from a boundary at `score`, on each side of it.
        near, far = (math.sqrt(2 / math.pi) / erfcx(z / math.sqrt(2)) - z for z in (score, -score))
        # Two standard deviations suggest themselves: the one that matches the mean distance on the
        # unlikely side, and the one that matches the gap between the sides' means. They differ
        # where the posterior has a spike, and there their product plans better than either.
        unlikely = np.where(yes < no, yes_depth, no_depth) / wrong / near
        variances = unlikely * (yes_depth / yes + no_depth / no) / (near + far)
        scores = np.where(yes < no, -score, score)
        return cls(scores, variances / noise, stakes, np.broadcast_to(saturations, no.shape))


def sides(gains: Floats, distances: Floats, miss_cost: float) -> Floats:
    """By [cell, 4]: the stake in a no and in a yes, and each times the distance from a boundary.

    `gains` is by how much a yes is the better verdict for an item in each cell: `miss_cost` where
    it is right, and −1 where it is wrong.
    """
    no, yes = np.maximum(-gains, 0), np.maximum(gains, 0) / miss_cost
    return np.column_stack([no, yes, no * distances, yes * distances])
