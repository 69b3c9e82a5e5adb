"""What a policy needs of a planner."""

from typing import NamedTuple, Protocol

from pipeline.numerics.checks import Floats


class Terms(NamedTuple):
    """What is left to spend, and how.

    Attributes:
        room: the units that each item can still take, or None without caps.
        costs: of one unit of each item, in the currency of `budget`, or None if all cost 1.
    """

    budget: float
    stages: int
    miss_cost: float
    room: Floats | None = None
    costs: Floats | None = None


class Allocation(Protocol):
    @property
    def units(self) -> Floats:
        """Each item's whole units in the coming stage. A last stage spends all that it can."""

    @property
    def saving(self) -> float:
        """By how much the whole budget is expected to lower the loss."""


class Planner(Protocol):
    """Made from the items' posteriors as they stand."""

    def plan(self, terms: Terms) -> Allocation: ...
