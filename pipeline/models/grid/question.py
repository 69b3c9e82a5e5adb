"""What is asked of the items' true means."""

from collections.abc import Callable
from typing import Protocol

from pipeline.models.grid.belief import GridBelief
from pipeline.models.grid.region import Region
from pipeline.numerics.checks import Flags, Floats


class Question(Protocol):
    """At any one stage it comes down to a `Region`, which is itself the simplest question.

    Its `str` completes the sentence "these items are …".
    """

    @property
    def boundaries(self) -> tuple[float, ...]:
        """Those that are known before any reading."""

    def belief(self, given: Callable[[Region], GridBelief]) -> GridBelief:
        """The posterior for the region that the readings so far point to.

        `given` makes the posterior for any region, so a boundary may be found by trying some.
        """

    def planning_cost(self, belief: GridBelief, miss_cost: float) -> float:
        """The cost of a miss to plan the coming stage with."""

    def answers(self, means: Floats) -> Flags:
        """The right verdicts, if these are the true means of all the items."""
