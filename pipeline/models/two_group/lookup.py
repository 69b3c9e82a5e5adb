"""A fast, approximate solver of (10): a search for the price at which a table spends the budget."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from pipeline.inference.checks import Floats, Integers
from pipeline.inference.compiled import borrowing
from pipeline.inference.spread import whole_part
from pipeline.models.two_group.lagrangian import blend_into
from pipeline.models.two_group.table import (
    FINEST_STEP,
    WHOLE,
    Cells,
    Layer,
    Layers,
    Setting,
    Table,
    look_up,
    shortlist,
)

if TYPE_CHECKING:
    from pipeline.models.two_group.model import TwoGroups

_FEWEST_TESTS = 1000  # With fewer, one split test matters, and the exact solver is quick.
_LARGEST_CAP = 512
_TIED_SHARE = 0.15
_SPLIT_MARGIN = 80  # Price steps.
_LEAST_SIGNAL = 0.15  # Columns are too coarse for budgets that move the log-odds by less.
_SAMPLE = 256
_MOST_HINTS = 64


def tabulated_units(
    problem: "TwoGroups", spent: Floats, log_odds: Floats, budget: float
) -> Floats | None:
    """Units that spend `budget`, or None where the table does not apply or is too coarse."""
    solver = solver_of(problem)
    budget = whole_part(budget) if problem.whole_units else budget
    if solver is None or (cells := solver.table.cells(spent, log_odds)) is None:
        return None
    funding = solver.fund(cells, budget)
    return None if funding is None else funding[0]


def has_table(problem: "TwoGroups") -> bool:
    return solver_of(problem) is not None


@lru_cache(maxsize=1)
def solver_of(problem: "TwoGroups") -> "Solver | None":
    if not problem.homogeneous or problem.n < _FEWEST_TESTS:
        return None
    cap = math.inf
    if problem.caps is not None:
        cap = float(problem.caps.max())
        if not (problem.whole_units and cap == problem.caps.min() and cap <= _LARGEST_CAP):
            return None
    log_odds, mu0, mu1, var0, var1 = problem.columns[:, 0].tolist()
    noise_var = problem.noise_var
    gap = abs(mu1 - mu0) / math.sqrt(noise_var)
    # Where the hypotheses overlap much, log-odds stop moving and all is decided within a column.
    if not math.isfinite(log_odds) or gap**2 <= 4 * min(var0, var1) / noise_var:
        return None
    setting = (log_odds, gap, var0 / noise_var, var1 / noise_var, -problem.cutoff, cap)
    return _shared_solver(setting, problem.whole_units)


class Solver:
    def __init__(self, setting: Setting, whole: bool) -> None:
        self.table = Table(setting, whole)
        # Where the last search for each budget ended. Spending falls as the price rises (Lemma 1),
        # so where a search starts changes only its time.
        self._hints: dict[str, float] = {}

    def fund(self, cells: Cells, budget: float, share: float = 1.0) -> tuple[Floats, Cells] | None:
        """A share of each test's units, and a list of the tests that get any."""
        table, n, name = self.table, cells.size, f"{budget:.6g}"
        # The cheaper the price, the more the one split test weighs, unless tests are many.
        cheapest = table.cheapest + (_SPLIT_MARGIN if n < 4 * _FEWEST_TESTS else 0)
        prices = float(cheapest), float(table.dearest), self._hints.get(name, math.nan)
        units, lists, room = np.zeros(n), np.empty((3, n), np.uint32), np.empty((4, n))
        given = cells, float(budget), float(share), *prices
        count, price = table.consult(_fund, *given, units, lists, room)
        if len(self._hints) > _MOST_HINTS:
            self._hints = {}
        self._hints[name] = price
        return (units, lists[0, :count]) if count else None


_shared_solver = lru_cache(maxsize=3)(Solver)


@borrowing
def _fund(
    facts: Floats,
    reaches: Layer,
    addresses: Integers,
    lacking: Integers,
    cells: Cells,
    budget: float,
    share: float,
    cheapest: float,
    dearest: float,
    hint: float,
    units: Floats,
    lists: Cells,
    room: Floats,
) -> tuple[int, float]:
    """How many tests it has listed, which is 0 if it gives way, and the next search's hint."""
    table, tests = (facts, reaches, addresses, lacking), lists[0]
    thrifty, lavish, spare = room[0], room[1], room[2]
    estimate = _sample_price(table, cells, budget, cheapest, dearest, hint, lists[2], spare)
    low, step = max(estimate - 1 if math.isnan(hint) else hint, cheapest), 1.0
    while True:
        # No dearer price funds a test that this one does not.
        count = shortlist(table, low, cells, tests, lists[1])
        listed = lists[1][:count]
        most = look_up(table, low, listed, lavish)
        if most > budget:
            break
        if low == cheapest:
            return 0, hint
        low, step = max(low - step, cheapest), 2 * step

    high, least, price, step = dearest + 1, math.nan, low + 1, 1.0
    # Ties are broken blindly, so part the prices further if much hangs on them.
    while high - low > 1 or (high - low > FINEST_STEP and most - least > _TIED_SHARE * budget):
        price = _between(low, high, price)
        total = look_up(table, price, listed, spare)
        if total > budget:
            low, most, price, lavish, spare = price, total, price + step, spare, lavish
        else:
            high, least, price, thrifty, spare = price, total, price - step, spare, thrifty
        step *= 2
    crossing = float(math.ceil(high))
    if lacking[0] >= 0 or not cheapest <= _passing(estimate, crossing) <= dearest:
        return 0, crossing - 1

    amounts, nothing, largest = spare[:count], room[3], 0.0
    for j in range(count):
        nothing[j] = 0.0
    blend_into(thrifty, lavish, nothing, budget, facts[WHOLE] > 0, amounts)
    funded = 0
    for j in range(count):
        test, amount = tests[j], share * amounts[j]
        units[test], tests[np.uint64(funded)], largest = amount, test, max(largest, amounts[j])
        funded += int(amount > 0)
    return 0 if facts[1] * math.sqrt(largest) < _LEAST_SIGNAL else funded, crossing - 1


@borrowing
def _sample_price(
    table: Layers,
    cells: Cells,
    budget: float,
    low: float,
    high: float,
    hint: float,
    room: Cells,
    units: Floats,
) -> float:
    """The least price above `low` at which a sample keeps within its share, or else `high`."""
    stride = max(cells.size // _SAMPLE, 1)
    sample = room[: (cells.size - 1) // stride + 1]
    for i in range(sample.size):
        sample[i] = cells[i * stride]
    price, step = hint + 1, 1.0 if hint == hint else math.nan
    while high - low > 1:
        price = _between(low, high, price)
        if look_up(table, price, sample, units) > budget * sample.size / cells.size:
            low, price = price, price + step
        else:
            high, price = price, price - step
        step *= 2
    return high


@borrowing
def _between(low: float, high: float, wanted: float) -> float:
    """The wanted price if it lies between, else the middle: on the ladder, while a rung is left."""
    if low < wanted < high:
        return wanted
    return float(math.floor((low + high) / 2)) if high - low > 1 else (low + high) / 2


@borrowing
def _passing(start: float, crossing: float) -> float:
    """Where steps that double from `start` first pass the crossing.

    That is off the ladder when a sample is far wrong about a price near its end, where the table
    is at its coarsest.
    """
    price, step = start, 1.0 if start < crossing else -1.0
    while (price < crossing) == (start < crossing):
        price, step = price + step, 2 * step
    return price
