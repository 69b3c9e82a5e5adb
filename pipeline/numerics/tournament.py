"""A sequential rule's index, in the form that the compiled loop takes."""

import ctypes
from collections.abc import Callable
from typing import NamedTuple

from pipeline.numerics.checks import Floats

# A pointer, so that one compiled loop serves every rule: (units, mean, distance, variance).
INDEX = ctypes.CFUNCTYPE(*[ctypes.c_double] * 5)


class Ranking(NamedTuple):
    """An index, and the scale that it sees, on which a reading y is (y − origin)/width.

    Attributes:
        boundaries: by [test, 2], as readings go. The distance is to the nearer one.
        tabulated: readings are 0 or 1, and the index depends on nothing else, so it is remembered.
    """

    index: Callable[[float, float, float, float], float]  # type: ignore[assignment]
    boundaries: Floats
    origin: float
    width: float
    tabulated: bool
