"""Users' own measures of a finished trial."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from pipeline.common.usercode.copies import copies_of
from pipeline.common.usercode.randomness import seeded
from pipeline.common.usercode.shipping import Parcel
from pipeline.models.interface import Draw
from pipeline.models.state import State
from pipeline.numerics.checks import Flags
from pipeline.policies.interface import PolicyError, describe


@dataclass(frozen=True)
class Metric:
    """Like a user's policy, it is fresh for each trial, and its random numbers are the trial's."""

    name: str
    parcel: Parcel

    def __call__(self, draw: Draw, decisions: Flags, state: State) -> float:
        try:
            with seeded((*draw.key, zlib.crc32(self.name.encode()))):
                copies = copies_of(self.parcel)
                copy = copies.take()
                returned = copy.value(draw.truth.copy(), decisions.copy(), state)
            copies.give_back(copy)
        except (Exception, SystemExit) as error:
            raise PolicyError(f"in the metric {self.name}, {describe(error)}") from error
        try:
            value = math.nan if isinstance(returned, str) or np.ndim(returned) else float(returned)
        except (TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise PolicyError(
                f"the metric {self.name} must return one finite number, not {returned!r:.60}"
            )
        return value
