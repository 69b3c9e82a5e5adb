"""What a live experiment needs of a model: a file for each model has one of these."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import pandas as pd

from pipeline.models.interface import Model
from pipeline.models.lost_readings import Biases, Extremes
from pipeline.models.state import Measured, State
from pipeline.numerics.checks import Flags, Floats, Integers
from pipeline.policies.interface import Policy
from pipeline.tables.readings import Readings

Curve = Callable[[float], float]  # From a total budget to the expected loss.


class StageRows(NamedTuple):
    """One stage's entries of `Readings`, but for the lost ones."""

    index: Integers  # type: ignore[assignment]
    value: Floats
    units: Floats
    squares: Floats
    batch: Integers
    call: Integers
    arm: Integers


@dataclass(frozen=True)
class Outlook:
    """The loss that fresh items like the experiment's would have.

    Attributes:
        staged: the curve for a number of stages, given a budget near which it will be used.
        name: the policy that `staged` is for.
        most, least: the largest budget to consider, and the least loss that any gives.
        why_not_less: what keeps `least` above 0.
        tolerance: in the logarithm of the budget, about the noise of `staged`.
        is_supported: whether the readings show enough of the items for any of this to be trusted.
    """

    uniform: Curve
    staged: Callable[[int, float], Curve]
    name: str
    most: float
    least: float
    why_not_less: str
    tolerance: float
    is_supported: bool = True


class Approach(Protocol):
    """`keys` are the plan's own keys for this model, checked and in a form that JSON can hold."""

    @property
    def keys(self) -> Mapping[str, Any]: ...

    @property
    def wanted(self) -> str:
        """What completes the sentence "these items are …"."""

    def suited_to_pilot(self) -> "Approach":
        """Itself, unless the pilot shows that another model is needed."""

    def model(self, n: int, readings: Readings | None = None) -> Model:
        """Raises InputError for readings that cannot have come from it."""

    def check(self, values: Floats) -> None:
        """Raises InputError unless these could be single readings."""

    def measured(self, rows: StageRows, n: int) -> tuple[Floats, Measured]:
        """One stage's units and what they showed, whatever the order of its rows."""

    def policy(self, state: State) -> tuple[str, Policy]: ...

    def loss_now(self, state: State) -> float:
        """What to expect of deciding now, or infinity if the readings cannot tell yet."""

    def least_loss(self, state: State) -> float:
        """What to expect of spending all that is left, or 0 if the readings cannot tell yet."""

    def batches(self, state: State, units: Floats) -> Integers | None:
        """How many batches to spread each item's coming units over, if the model has batches."""

    def shared_errors(self, state: State) -> str:
        """What the readings were found to share, as a sentence, or else nothing."""

    def review(self, state: State) -> None:
        """Warns if the probabilities and the expected errors are not to be trusted."""

    def estimates(self, state: State, decisions: Flags) -> dict[str, Any]:
        """The columns that the verdicts have besides the probability and the decision."""

    def extremes(self, state: State) -> Extremes:
        """How low and how high the lost readings could have been."""

    def chances_of_yes(self, state: State, biases: Biases) -> Floats:
        """By [item, case], if the true mean is that of the readings plus the case's bias."""

    def boundaries(self, state: State) -> tuple[float, ...]:
        """The means that part a yes from a no, as far as the readings show."""

    def outlook(self, state: State) -> Outlook: ...

    def review_budgets(self, budgets: pd.DataFrame, state: State) -> None:
        """Add to the table of `size`, or warn of it."""
