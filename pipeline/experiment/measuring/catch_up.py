"""Units for the items that have been added to a running experiment."""

from collections.abc import Mapping
from decimal import Decimal

from pipeline.experiment.measuring.calls import Series
from pipeline.experiment.measuring.prices import Prices


def with_catch_up(
    units: Mapping[Series, int], wanted: Mapping[Series, int], budget: Decimal, prices: Prices
) -> dict[Series, int]:
    """A stage's units, with at least those `wanted` for the added items.

    A planner might judge the newcomers by the prior alone, and leave them out. Where the budget
    is short, they come first.
    """
    firm = _within(wanted, budget, prices)
    further = {series: max(count - firm.get(series, 0), 0) for series, count in units.items()}
    further = _within(further, budget - _price(firm, prices), prices)
    return {series: firm.get(series, 0) + further.get(series, 0) for series in further | firm}


def _within(units: Mapping[Series, int], budget: Decimal, prices: Prices) -> dict[Series, int]:
    """Scaled down to the budget. What rounding takes from one series goes to the next."""
    if (total := _price(units, prices)) <= budget:
        return dict(units)
    scaled, asked, spent = {}, Decimal(0), Decimal(0)
    for series, count in units.items():
        each = prices.price(series.item, 1)
        asked += count * each
        scaled[series] = min(count, int((asked * budget / total - spent) // each))
        spent += scaled[series] * each
    return scaled


def _price(units: Mapping[Series, int], prices: Prices) -> Decimal:
    return sum((prices.price(series.item, count) for series, count in units.items()), Decimal(0))
