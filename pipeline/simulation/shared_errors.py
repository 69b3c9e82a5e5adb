"""A world whose readings share errors: each test's within a stage, and all tests' across it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Protocol, cast

import numpy as np

from pipeline.models.interface import Draw
from pipeline.models.state import Measured, State
from pipeline.numerics.checks import Floats
from pipeline.numerics.links import Move, Support, linked, unlinked
from pipeline.numerics.streams import Key, generator
from pipeline.numerics.unit_sampler import UnitSampler
from pipeline.simulation.worlds import World

_OWN_STREAM = 2**31 + 2  # In a key, so that the shared errors are not also the noise.
_LOGITS = np.linspace(-40, 40, 801)


class MovableDraw(Draw, Protocol):
    def moved(self, move: Move) -> Draw:
        """The same truth, with readings that are centred on other means."""


@dataclass(frozen=True, eq=False)
class SharingErrors(World):
    """Both errors are on the axis of `links.py`. No posterior gives a `risk` here.

    Attributes:
        independent: the same world without them.
        batch_sd: of each test's error in a stage. On average, it leaves the test's mean as it is.
        stage_shift: of every stage after the first.
    """

    independent: World
    batch_sd: float
    stage_shift: float

    def draw(self, key: Key) -> Draw:
        return _SharingDraw(cast(MovableDraw, self.independent.draw(key)), self)

    @property
    def miss_cost(self) -> float:
        return self.independent.miss_cost

    def means_in_stage(self, key: Key, stage: int, means: Floats, support: Support) -> Floats:
        errors = self.batch_sd * generator((*key, _OWN_STREAM, stage)).standard_normal(means.size)
        places = _centres(means, self.batch_sd, support) + errors
        return unlinked(places + self.stage_shift * (stage > 0), support)


class _SharingDraw:
    def __init__(self, independent: MovableDraw, world: SharingErrors) -> None:
        self.key, self.truth = independent.key, independent.truth
        self._independent, self._world = independent, world

    @property
    def nbytes(self) -> int:
        return self._independent.nbytes

    def read(self, state: State, units: Floats) -> Measured:
        return self._in_stage(state.stages_used).read(state, units)

    def unit_sampler(self) -> UnitSampler:
        """All of a sequential policy's units are one stage."""
        return self._in_stage(0).unit_sampler()

    def _in_stage(self, stage: int) -> Draw:
        return self._independent.moved(partial(self._world.means_in_stage, self.key, stage))


def _centres(means: Floats, sd: float, support: Support) -> Floats:
    """The places around which Gaussian errors give these means on average."""
    places, (low, high) = linked(means, support), support
    if math.isinf(high - low):
        return places + sd**2 / 2 * (math.isfinite(high) - math.isfinite(low))
    scores, weights = np.polynomial.hermite_e.hermegauss(60)
    yes, no = (unlinked(s * _LOGITS[:, None] + sd * scores, (0, 1)) @ weights for s in (1, -1))
    centres: Floats = np.interp(places, np.log(yes / no), _LOGITS)
    return centres
