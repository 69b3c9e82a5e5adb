"""Users' own measures of a finished trial."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from pipeline.common.usercode.registration import fresh_copy
from pipeline.common.usercode.shipping import Serialized
from pipeline.models.interface import Draw
from pipeline.models.state import State
from pipeline.numerics.checks import Flags
from pipeline.policies.interface import PolicyError, describe


@dataclass(frozen=True)
class Metric:
    """Like a user's policy, it is fresh for each trial, and its random numbers are the trial's."""

    name: str
    code: Serialized

    def __call__(self, draw: Draw, decisions: Flags, state: State) -> float:
        try:
            with fresh_copy(self.code, (*draw.key, zlib.crc32(self.name.encode()))) as function:
                returned = function(draw.truth.copy(), decisions.copy(), state)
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
