"""A fast, approximate solver of (10): a search for the price at which a table spends the budget."""

import math
from functools import lru_cache

import numpy as np

from pipeline.models.two_group.lagrangian import blend
from pipeline.models.two_group.problem import TwoGroupProblem
from pipeline.models.two_group.units_table import (
    FINEST_STEP,
    Cells,
    Layers,
    TableSpec,
    UnitsTable,
    look_up,
    shortlist,
    table_spec,
)
from pipeline.numerics.checks import Floats
from pipeline.numerics.jit import jit
from pipeline.numerics.spread import whole_part

_FEWEST_TESTS = 1000  # With fewer, one split test matters, and the exact solver is quick.
_LARGEST_CAP = 512
_TIED_SHARE = 0.15
_SPLIT_MARGIN = 80  # Price steps.
_LEAST_SIGNAL = 0.15  # Columns are too coarse for budgets that move the log-odds by less.
_SAMPLE = 256
_MOST_HINTS = 64


def tabulated_units(
    problem: TwoGroupProblem, spent: Floats, log_odds: Floats, budget: float
) -> Floats | None:
    """Units that spend `budget`, or None where the table does not apply or is too coarse."""
    solver = solver_of(problem)
    budget = whole_part(budget) if problem.whole_units else budget
    if solver is None or (cells := solver.table.cells(spent, log_odds)) is None:
        return None
    found = solver.allocate(cells, budget)
    return None if found is None else found[0]


def has_table(problem: TwoGroupProblem) -> bool:
    return solver_of(problem) is not None


@lru_cache(maxsize=1)
def solver_of(problem: TwoGroupProblem) -> "TableSolver | None":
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
    prior = log_odds, gap, var0 / noise_var, var1 / noise_var
    return _shared_solver(table_spec(*prior, -problem.cutoff, cap, bool(problem.whole_units)))


class TableSolver:
    def __init__(self, spec: TableSpec) -> None:
        self.table = UnitsTable(spec)
        # Where the last search for each budget ended. Spending falls as the price rises (Lemma 1),
        # so where a search starts changes only its time.
        self._hints: dict[str, float] = {}

    def allocate(
        self, cells: Cells, budget: float, share: float = 1.0
    ) -> tuple[Floats, Cells] | None:
        """A share of each test's units, and the tests that get any. None if it is too coarse."""
        name = f"{budget:.6g}"
        given = cells, float(budget), float(share), self._hints.get(name, math.nan)
        units, tests, price = self.table.call(_allocate, *given)
        if len(self._hints) > _MOST_HINTS:
            self._hints = {}
        self._hints[name] = price
        return (units, tests) if tests.size else None


_shared_solver = lru_cache(maxsize=3)(TableSolver)


@jit
def _allocate(
    spec: TableSpec, layers: Layers, cells: Cells, budget: float, share: float, hint: float
) -> tuple[Floats, Cells, float]:
    """The units, the tests that get any, and the next search's hint.

    No test is listed if the table is too coarse here.
    """
    n, dearest = cells.size, float(spec.dearest)
    # The cheaper the price, the more the one split test weighs, unless tests are many.
    cheapest = float(spec.cheapest + (_SPLIT_MARGIN if n < 4 * _FEWEST_TESTS else 0))
    units, tried = np.zeros(n), np.empty((3, n))
    tests, listed = np.empty(n, np.uint32), np.empty(n, np.uint32)

    sample = cells[:: n // _SAMPLE].copy()
    portion = budget * sample.size / n
    estimate, _, _ = _search(
        spec, layers, sample, portion, cheapest, dearest, hint + 1, math.nan, tried
    )

    # Find a price that overspends. A test that gets nothing there can be left out from then on.
    low, step = max(estimate - 1 if math.isnan(hint) else hint, cheapest), 1.0
    while True:
        count = shortlist(spec, layers, low, cells, tests, listed)
        most = look_up(spec, layers, low, listed[:count], tried[0])
        if most > budget:
            break
        if low == cheapest:
            return units, tests[:0], hint
        low, step = max(low - step, cheapest), 2 * step
    high, over, under = _search(
        spec, layers, listed[:count], budget, low, dearest + 1, low + 1, most, tried
    )
    crossing = float(math.ceil(high))
    if layers.missing[0] >= 0 or not cheapest <= _first_past(estimate, crossing) <= dearest:
        return units, tests[:0], crossing - 1

    amounts = blend(tried[under][:count], tried[over][:count], units[:count], budget, spec.whole)
    largest, measured = 0.0, 0
    for j in range(count):
        test, amount = tests[j], share * amounts[j]
        units[test], tests[np.uint64(measured)] = amount, test
        largest = max(largest, amounts[j])
        measured += amount > 0
    is_faint = spec.gap * math.sqrt(largest) < _LEAST_SIGNAL
    return units, tests[: 0 if is_faint else measured], crossing - 1


@jit
def _search(
    spec: TableSpec,
    layers: Layers,
    cells: Cells,
    budget: float,
    low: float,
    high: float,
    price: float,
    most: float,
    tried: Floats,
) -> tuple[float, int, int]:
    """The least price above `low` that does not overspend, or else `high`.

    It starts from `price`, or bisects if that is NaN. `most` is what `low` spends, with the units
    in `tried[0]`; if it is NaN, only whole prices are tried. Also returns the rows of `tried` that
    have the units at the last price that overspent, and at the answer.
    """
    over, under, least = 0, 1, math.nan
    step, may_refine = math.nan if math.isnan(price) else 1.0, not math.isnan(most)
    # Ties are broken blindly, so take finer steps if much of the budget hangs on them.
    while high - low > (FINEST_STEP if may_refine and most - least > _TIED_SHARE * budget else 1.0):
        if not low < price < high:
            price = float(math.floor((low + high) / 2)) if high - low > 1 else (low + high) / 2
        spare = 3 - over - under  # The third of the rows 0 to 2.
        total = look_up(spec, layers, price, cells, tried[spare])
        if total > budget:
            low, most, price, over = price, total, price + step, spare
        else:
            high, least, price, under = price, total, price - step, spare
        step *= 2
    return high, over, under


@jit
def _first_past(start: float, crossing: float) -> float:
    """Where steps that double from `start` first pass the crossing.

    That is outside the table's prices when a sample is far wrong about a price near their end,
    where the table is at its coarsest.
    """
    price, step = start, 1.0 if start < crossing else -1.0
    while (price < crossing) == (start < crossing):
        price, step = price + step, 2 * step
    return price
