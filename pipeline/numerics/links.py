"""The axis on which a batch shifts all its items alike.

It is the logit between two ends, the logarithm of the distance from a single end, and otherwise
the mean itself. So a slower machine multiplies every time, and a mean never passes an end.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from pipeline.numerics.checks import Floats

Support = tuple[float, float]
Move = Callable[[Floats, Support], Floats]  # From means, and their ends, to other means.


def linked(means: Floats, support: Support) -> Floats:
    low, high = support
    if math.isinf(low) and math.isinf(high):
        return means
    with np.errstate(divide="ignore"):
        above = np.log(np.maximum(means - low, 0)) if math.isfinite(low) else 0 * means
        return above - np.log(np.maximum(high - means, 0)) if math.isfinite(high) else above


def unlinked(places: Floats, support: Support) -> Floats:
    low, high = support
    if math.isfinite(high - low):
        means: Floats = low + (high - low) * expit(places)
        return means
    if math.isfinite(low):
        return low + np.exp(places)
    return high - np.exp(-places) if math.isfinite(high) else places


def shifted(means: Floats, shifts: Floats, support: Support) -> Floats:
    if not shifts.any():
        return means + shifts
    return unlinked(linked(means, support) + shifts, support)


def shift_slope(means: Floats, support: Support) -> Floats:
    """The rate at which a shift moves each mean."""
    low, high = support
    slopes = means - low if math.isfinite(low) else np.ones(means.shape)
    slopes = slopes * (high - means) if math.isfinite(high) else slopes
    return slopes / (high - low) if math.isfinite(high - low) else slopes
