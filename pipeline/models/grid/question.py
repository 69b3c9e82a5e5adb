"""What is asked of the items' true means."""

from collections.abc import Callable
from typing import Any, Protocol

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

    @property
    def likely_boundaries(self) -> tuple[float, ...]:
        """The same, or a guess at one that is not known."""

    @property
    def list_length(self) -> int | None:
        """How many of the answers are yes, if that is known before any reading."""

    @property
    def keys(self) -> dict[str, Any]:
        """As a plan would give them."""

    def pooled(self, copies: int) -> "Question":
        """For this many sets of items in one array, with neighbours in different sets."""

    def region_among(self, means: Floats, counts: Floats) -> Region:
        """What it comes down to, if about `counts` items have each of these true means."""

    def belief(self, given: Callable[[Region], GridBelief]) -> GridBelief:
        """The posterior for the region that the readings so far point to.

        `given` makes the posterior for any region, so a boundary may be found by trying some.
        """

    def answers(self, means: Floats) -> Flags:
        """The right verdicts, if these are the true means of all the items."""
