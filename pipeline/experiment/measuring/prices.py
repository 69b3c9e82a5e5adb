"""What readings take from the budget: a unit each, or their price if the plan has costs."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Self

from pipeline.experiment.plans import Plan


def exact(amount: float) -> Decimal:
    """Sums of money are decimal, so that three readings at 0.1 fit a budget of 0.3."""
    return Decimal(str(amount))


@dataclass(frozen=True)
class Prices:
    """`costs` has the price of one reading of each item, or is empty if the budget is in units."""

    costs: dict[str, float]

    @classmethod
    def of(cls, plan: Plan) -> Self:
        costs = plan.common.costs
        return cls(
            {} if costs is None else dict(zip(plan.items or (), costs.tolist(), strict=True))
        )

    def price(self, item: str, units: int) -> Decimal:
        return exact(self.costs.get(item, 1)) * units

    @cached_property
    def cheapest(self) -> Decimal:
        return exact(min(self.costs.values(), default=1))

    def spendable(self, budget: float) -> Decimal:
        return exact(budget if self.costs else int(budget))

    def share(self, part: Decimal, budget: Decimal) -> str:
        """As in "120 of 240 units" or "1.2 of 5"."""
        return f"{part.normalize():,f} of {budget.normalize():,f}" + " units" * (not self.costs)
