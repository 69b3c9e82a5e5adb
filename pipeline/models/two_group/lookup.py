"""A fast, approximate solver of (10): a search for the price at which a table spends the budget."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from pipeline.inference.checks import Flags, Floats
from pipeline.inference.compiled import borrowing
from pipeline.inference.parting import flagged, pack
from pipeline.inference.spread import whole_part
from pipeline.models.two_group.lagrangian import blend
from pipeline.models.two_group.table import Cells, Probe, Setting, Table

if TYPE_CHECKING:
    from pipeline.models.two_group.model import TwoGroups

_FEWEST_TESTS = 1000  # With fewer, one split test matters, and the exact solver is quick.
_LARGEST_CAP = 512
_TIED_SHARE, _FINEST_STEP = 0.15, 1 / 8
_SPLIT_MARGIN = 80  # Price steps.
_LEAST_SIGNAL = 0.15  # Columns are too coarse for budgets that move the log-odds by less.
_SAMPLE = 256
_MOST_HINTS = 64


def tabulated_units(
    problem: "TwoGroups", spent: Floats, log_odds: Floats, budget: float
) -> Floats | None:
    """Units that spend `budget`, or None where the table does not apply or is too coarse."""
    solver = _solver_of(problem)
    budget = whole_part(budget) if problem.whole_units else budget
    return None if solver is None else solver.solve(spent, log_odds, budget)


def has_table(problem: "TwoGroups") -> bool:
    return _solver_of(problem) is not None


@lru_cache(maxsize=1)
def _solver_of(problem: "TwoGroups") -> "_Solver | None":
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


class _Solver:
    def __init__(self, setting: Setting, whole: bool) -> None:
        self.table = Table(setting, whole)
        # Where the last search for each budget ended. Spending falls as the price rises (Lemma 1),
        # so where a search starts changes only its time.
        self._hints: dict[str, int] = {}

    def solve(self, spent: Floats, log_odds: Floats, budget: float) -> Floats | None:
        table, cells = self.table, self.table.cells(spent, log_odds)
        if cells is None:
            return None
        # The cheaper the price, the more the one split test weighs, unless tests are many.
        cheapest = table.cheapest + (_SPLIT_MARGIN if cells.size < 4 * _FEWEST_TESTS else 0)
        hint = self._hints.get(name := f"{budget:.6g}")
        estimate = self._sample_price(cells, budget, cheapest, hint)
        price, step = max(estimate - 1 if hint is None else hint, cheapest), 1
        while (lavish := table.probe(cells, price)).total <= budget:
            if price == cheapest:
                return None
            price, step = max(price - step, cheapest), 2 * step

        # No dearer price funds a test that this one does not.
        funded = np.empty(cells.size, np.uint32)
        count = _keep_funded(lavish.units, cells, np.empty(cells.size, bool), funded)
        lavish = Probe(lavish.price, lavish.units[:count], lavish.total)
        crossing, amounts = self._spend(cells[:count], lavish, budget)
        if len(self._hints) > _MOST_HINTS:
            self._hints = {}
        self._hints[name] = crossing - 1
        is_faint = self._is_faint(amounts[0]) and self._is_faint(amounts.max())
        if is_faint or not cheapest <= _passing(estimate, crossing) <= table.dearest:
            return None
        units = np.zeros(cells.size)
        units[funded[:count].astype(np.intp)] = amounts
        return units

    def _is_faint(self, amount: float) -> bool:
        return self.table.gap * math.sqrt(amount) < _LEAST_SIGNAL

    def _sample_price(self, cells: Cells, budget: float, cheapest: int, near: int | None) -> int:
        """The least price at which a sample of the tests keeps within its share of the budget."""
        table, sample = self.table, cells[:: max(cells.size // _SAMPLE, 1)].copy()
        share = budget * sample.size / cells.size
        return _crossing(
            lambda price: table.probe(sample, price).total > share, cheapest, table.dearest, near
        )

    def _spend(self, cells: Cells, lavish: Probe, budget: float) -> tuple[int, Floats]:
        """From a price that overspends: the least that does not, and the units that spend all."""
        table, start, probes = self.table, int(lavish.price), {lavish.price: lavish}

        def overspends(price: float) -> bool:
            probes[price] = table.probe(cells, price)
            return probes[price].total > budget

        crossing = _crossing(overspends, start, table.dearest + 1, start)
        if crossing > table.dearest:  # The caller gives way.
            return crossing, lavish.units
        low, high = crossing - 1.0, float(crossing)
        # Ties are broken blindly, so part the prices further if much hangs on them.
        while (
            high - low > _FINEST_STEP
            and probes[low].total - probes[high].total > _TIED_SHARE * budget
        ):
            middle = (low + high) / 2
            low, high = (middle, high) if overspends(middle) else (low, middle)
        ends = probes[high].units, probes[low].units
        return crossing, blend(*ends, np.zeros(cells.size), budget, table.whole)


_shared_solver = lru_cache(maxsize=3)(_Solver)


def _crossing(overspends: Callable[[int], bool], low: int, high: int, near: int | None) -> int:
    """The least price above `low` that does not overspend, or else `high`."""
    price, step = (low + high) // 2 if near is None else near + 1, 1
    while high - low > 1:
        if not low < price < high or near is None:
            price = (low + high) // 2
        low, high, price = (
            (price, high, price + step) if overspends(price) else (low, price, price - step)
        )
        step *= 2
    return high


def _passing(start: int, crossing: int) -> int:
    """Where steps that double from `start` first pass the crossing.

    That is off the ladder when a sample is far wrong about a price near its end, where the table
    is at its coarsest.
    """
    if start < crossing:
        return start + (1 << (crossing - start).bit_length()) - 1
    return start - (1 << (start - crossing + 1).bit_length()) + 1


@borrowing
def _keep_funded(units: Floats, cells: Cells, flags: Flags, funded: Cells) -> int:
    """Move the tests that get units to the front, list them in `funded`, and count them."""
    for i in range(units.size):
        flags[i] = units[i] > 0
    count = flagged(flags, funded)
    pack(units, flags, True, units)
    pack(cells, flags, True, cells)
    return count
