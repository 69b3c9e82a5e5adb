"""A fast, approximate solver of (10): a search for the price at which a table spends the budget."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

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
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.compiled import borrowing
from pipeline.numerics.spread import whole_part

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
        units, lists, room = np.zeros(n), np.empty((2, n), np.uint32), np.empty((4, n))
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
    """Fill in `units`, and list the tests that get any in `lists[0]`.

    Returns their count, which is 0 if the table gives way, and the next search's hint.
    """
    table, tests, stride = (facts, reaches, addresses, lacking), lists[0], cells.size // _SAMPLE
    sample = lists[1][: (cells.size - 1) // stride + 1]
    for i in range(sample.size):
        sample[i] = cells[i * stride]
    portion = budget * sample.size / cells.size
    estimate = _search(table, sample, portion, cheapest, dearest, hint + 1, math.nan, room)[0]

    low, step = max(estimate - 1 if math.isnan(hint) else hint, cheapest), 1.0
    while True:
        # No dearer price funds a test that this one does not.
        count = shortlist(table, low, cells, tests, lists[1])
        most = look_up(table, low, lists[1][:count], room[0])
        if most > budget:
            break
        if low == cheapest:
            return 0, hint
        low, step = max(low - step, cheapest), 2 * step
    listed = lists[1][:count]
    high, lavish, thrifty = _search(table, listed, budget, low, dearest + 1, low + 1, most, room)
    crossing = float(math.ceil(high))
    if lacking[0] >= 0 or not cheapest <= _passing(estimate, crossing) <= dearest:
        return 0, crossing - 1

    spare = 3 - lavish - thrifty
    amounts, nothing, largest, funded = room[spare][:count], room[3], 0.0, 0
    for j in range(count):
        nothing[j] = 0.0
    blend_into(room[thrifty], room[lavish], nothing, budget, facts[WHOLE] > 0, amounts)
    for j in range(count):
        test, amount = tests[j], share * amounts[j]
        units[test], tests[np.uint64(funded)], largest = amount, test, max(largest, amounts[j])
        funded += amount > 0
    return 0 if facts[1] * math.sqrt(largest) < _LEAST_SIGNAL else funded, crossing - 1


@borrowing
def _search(
    table: Layers,
    cells: Cells,
    budget: float,
    low: float,
    high: float,
    price: float,
    most: float,
    room: Floats,
) -> tuple[float, int, int]:
    """The least price above `low` that does not overspend, or else `high`.

    It starts from `price`, or bisects if that is NaN. `most` is what `low` spends, with the units
    in `room[0]`; if it is NaN, only whole prices are tried. Also returns the rows of `room` that
    have the units at the last price that overspent, and at the answer.
    """
    lavish, thrifty, least = 0, 1, math.nan
    step, may_part = math.nan if math.isnan(price) else 1.0, not math.isnan(most)
    # Ties are broken blindly, so part the prices further if much hangs on them.
    while high - low > (FINEST_STEP if may_part and most - least > _TIED_SHARE * budget else 1.0):
        if not low < price < high:
            price = float(math.floor((low + high) / 2)) if high - low > 1 else (low + high) / 2
        spare = 3 - lavish - thrifty  # The third of the rows 0 to 2.
        total = look_up(table, price, cells, room[spare])
        if total > budget:
            low, most, price, lavish = price, total, price + step, spare
        else:
            high, least, price, thrifty = price, total, price - step, spare
        step *= 2
    return high, lavish, thrifty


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
