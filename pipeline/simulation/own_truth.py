"""A world whose tests a user's function draws, with no policy told how."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.common.usercode.registration import fresh_copy
from pipeline.common.usercode.shipping import Serialized
from pipeline.models.interface import Draw, Model
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.streams import Key, generator
from pipeline.policies.interface import PolicyError, describe
from pipeline.simulation.heavy_tails import HeavyTailed
from pipeline.simulation.worlds import World

_OWN_STREAM = 2**31 + 1  # Ends a key, so that the function's numbers are not also the noise.


@dataclass(frozen=True, eq=False)
class OwnTruth(World):
    """`function` gives the tests, and `truth` their readings. No posterior gives a `risk` here."""

    truth: Model
    function: Serialized
    noise_df: float | None = None

    def draw(self, key: Key) -> Draw:
        """Raises PolicyError if the function fails, which fails the trial as a policy's would."""
        own_key, n = (*key, _OWN_STREAM), self.truth.n
        try:
            with fresh_copy(self.function, own_key) as function:
                returned = function(n, generator(own_key))
            draw = self.truth.draw_given(key, *_checked(returned, n))
        except InputError as error:
            raise PolicyError(f"in truth._target_, {error}") from error
        except (Exception, SystemExit) as error:
            raise PolicyError(f"in truth._target_, {describe(error)}") from error
        return draw if self.noise_df is None else HeavyTailed(draw, self.noise_df)

    @property
    def miss_cost(self) -> float:
        return self.truth.miss_cost


def _checked(returned: Any, n: int) -> tuple[Flags, Floats]:
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    if not (is_pair and all(np.shape(each) == (n,) for each in returned)):
        raise InputError(
            f"the function must return two arrays of {n} values: which tests are alternatives, "
            "and their true means"
        )
    alternatives, means = np.asarray(returned[0]), np.array(returned[1], np.float64)
    if not np.isin(alternatives, (0, 1)).all():
        raise InputError("the first array must be True or False for each test; the means go second")
    if not np.isfinite(means).all():
        raise InputError("the means must be finite numbers")
    return alternatives.astype(bool), means
