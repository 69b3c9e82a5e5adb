"""A fast, approximate solver of (10) for tests that began with the same prior.

Such tests differ only in the units they have had and in their log-odds. The minimiser (11) is
tabulated over those two and over a ladder of prices. An entry is computed when it is first needed,
and depends on nothing but its place, so what was solved before never changes an answer.
"""

import math
import mmap
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.inference.checks import Floats
from pipeline.inference.compiled import compiled
from pipeline.inference.spread import whole_part
from pipeline.models.two_group.lagrangian import best_units, blend
from pipeline.models.two_group.risk import standard_form

if TYPE_CHECKING:
    from pipeline.models.two_group.model import TwoGroups

# (log-odds, gap, var0, var1) with noise variance 1, the log of the miss cost, and the cap.
Setting = tuple[float, float, float, float, float, float]
Layer = NDArray[np.float32]
Cells = NDArray[np.uint32]

_FEWEST_TESTS = 1000  # With fewer, one split test matters, and the exact solver is quick.
_COLUMNS = 1536
_LOG_ODDS_SCALE = 8.0  # Columns are finest within this distance of a toss-up.
_ROWS = 256
_ROW_DENSITY = (
    72.0  # Rows are even in √log(1 + units × variance), so finest where risk falls fastest.
)
_LARGEST_CAP = 512
_LOG_PRICE_STEP = math.log(2) / 8
_TIED_SHARE, _FINEST_STEP = 0.15, 1 / 8
_LOG_ODDS_REACH = 18.0  # Columns are too coarse for prices at which tests this sure get units.
_SPLIT_MARGIN = 80  # Price steps.
_LEAST_SIGNAL = (
    0.15  # Columns are also too coarse for budgets that move the log-odds by less than about this.
)
_MOST_LAYERS = 256
_SAMPLE = 256
_NOTHING = -1.0  # Zero, which costs no memory until it is written, marks an entry as unknown.


def tabulated_units(
    problem: "TwoGroups", spent: Floats, log_odds: Floats, budget: float
) -> Floats | None:
    """Units that spend `budget`, or None where the table does not apply or is too coarse."""
    table = _table_of(problem)
    budget = whole_part(budget) if problem.whole_units else budget
    return None if table is None else table.solve(spent, log_odds, budget)


def has_table(problem: "TwoGroups") -> bool:
    return _table_of(problem) is not None


def _table_of(problem: "TwoGroups") -> "_Table | None":
    if not problem.homogeneous or problem.n < _FEWEST_TESTS:
        return None
    cap = math.inf
    if problem.caps is not None:
        cap = float(problem.caps.max())
        if not (problem.whole_units and cap == problem.caps.min() and cap <= _LARGEST_CAP):
            return None
    log_odds, mu0, mu1, var0, var1 = map(float, problem.columns[:, 0])
    noise_var = problem.noise_var
    gap = abs(mu1 - mu0) / math.sqrt(noise_var)
    # Where the hypotheses overlap much, log-odds stop moving and all is decided within a column.
    if not math.isfinite(log_odds) or gap**2 <= 4 * min(var0, var1) / noise_var:
        return None
    setting = (log_odds, gap, var0 / noise_var, var1 / noise_var, -problem.cutoff, cap)
    return _shared_table(setting, problem.whole_units)


class _Probe(NamedTuple):
    price: float
    units: Floats
    total: float


class _Table:
    def __init__(self, setting: Setting, whole: bool) -> None:
        self.setting, self.whole = setting, whole
        cap = setting[5]
        self.rows = _ROWS if math.isinf(cap) else int(cap) + 1
        self.layers: dict[float, Layer] = {}
        # Gains scale with the squared gap and with the cheaper of the two errors.
        typical = 2 * math.log(setting[1]) + min(setting[4], 0)
        self.cheapest = math.floor((typical - _LOG_ODDS_REACH) / _LOG_PRICE_STEP)
        self.dearest = math.ceil((typical + abs(setting[4]) + 2) / _LOG_PRICE_STEP)

    def solve(self, spent: Floats, log_odds: Floats, budget: float) -> Floats | None:
        cells = _locate(self.setting, spent, log_odds, self.rows)
        if not cells.size:
            return None
        sample = cells[:: max(cells.size // _SAMPLE, 1)].copy()
        # The cheaper the price, the more the one split test weighs, unless tests are many.
        cheapest = self.cheapest + (_SPLIT_MARGIN if cells.size < 4 * _FEWEST_TESTS else 0)
        low, high = cheapest, self.dearest
        while high - low > 1:
            middle = (low + high) // 2
            if self._units(sample, middle)[1] > budget * sample.size / cells.size:
                low = middle
            else:
                high = middle

        ends: dict[bool, _Probe] = {}  # By whether the price overspends.
        price: float = high
        step = 1
        while True:
            if not cheapest <= price <= self.dearest:
                return None
            probe = _Probe(price, *self._units(cells, price))
            ends[probe.total > budget] = probe
            if len(ends) < 2:
                price, step = price + (step if probe.total > budget else -step), 2 * step
                continue
            thrifty, lavish = ends[False], ends[True]
            # Ties are broken blindly, so part the prices further if much hangs on them.
            much_tied = lavish.total - thrifty.total > _TIED_SHARE * budget
            if thrifty.price - lavish.price <= (_FINEST_STEP if much_tied else 1):
                break
            price = (thrifty.price + lavish.price) / 2
        units = blend(thrifty.units, lavish.units, np.zeros(cells.size), budget, self.whole)
        if self.setting[1] * math.sqrt(units.max()) < _LEAST_SIGNAL:
            return None
        return units

    def _units(self, cells: Cells, price: float) -> tuple[Floats, float]:
        layer = self.layers.get(price)
        if layer is None:
            if len(self.layers) >= _MOST_LAYERS:
                self.layers = {}
            # Mapped afresh, so that only the pages that get written take up memory.
            pages = mmap.mmap(-1, 4 * self.rows * _COLUMNS, access=mmap.ACCESS_COPY)
            layer = self.layers[price] = np.frombuffer(pages, np.float32)
        return _look_up(self.setting, self.whole, layer, price * _LOG_PRICE_STEP, cells)


_shared_table = lru_cache(maxsize=3)(_Table)


@compiled
def _locate(setting: Setting, spent: Floats, log_odds: Floats, rows: int) -> Cells:
    """Each test's cell, or no cells if the rows do not cover the units that one has had."""
    _, _, var0, var1, log_cost, cap = setting
    cells = np.empty(spent.size, np.uint32)
    previous, row = 0.0, 0
    for i in range(spent.size):
        if spent[i] != previous:
            previous = spent[i]
            row = int(previous + 0.5)
            if cap == math.inf:
                row = int(math.sqrt(math.log(1 + previous * max(var0, var1))) * _ROW_DENSITY + 0.5)
            elif row != previous:  # A user's readings can come in fractions of a unit.
                return cells[:0]
            if row >= rows:
                return cells[:0]
        cells[i] = row * _COLUMNS
    for i in range(spent.size):  # A loop of its own, which vectorises.
        lean = log_odds[i] + log_cost
        place = 0.5 + 0.5 * lean / (_LOG_ODDS_SCALE + abs(lean))
        cells[i] += min(int(place * _COLUMNS), _COLUMNS - 1)
    return cells


@compiled
def _entry(setting: Setting, whole: bool, log_price: float, cell: int) -> float:
    prior_log_odds, gap, var0, var1, log_cost, cap = setting
    spent = float(cell // _COLUMNS)
    if cap == math.inf and spent > 0:
        spent = math.expm1((spent / _ROW_DENSITY) ** 2) / max(var0, var1)
    place = (cell % _COLUMNS + 0.5) * 2 / _COLUMNS - 1
    log_odds = _LOG_ODDS_SCALE * place / (1 - abs(place)) - log_cost
    # By (5), the gap between the posterior means is a function of the units and the log-odds.
    keep0, keep1 = 1 / (1 + var0 * spent), 1 / (1 + var1 * spent)
    evidence = math.log(keep0 / keep1) + 2 * (log_odds - prior_log_odds)
    gap_now = math.sqrt(keep0 * keep1 * max(gap * gap + (var1 - var0) * evidence, 0.0))
    test = standard_form(log_odds, gap_now, var0 * keep0, var1 * keep1, log_cost)
    return best_units(test, log_price, 0.0, cap - spent, whole, 16 / (gap * gap))[0]


@compiled
def _look_up(
    setting: Setting, whole: bool, layer: Layer, log_price: float, cells: Cells
) -> tuple[Floats, float]:
    units, total = np.empty(cells.size), 0.0
    for i in range(cells.size):
        if layer[cells[i]] == 0:
            amount = _entry(setting, whole, log_price, int(cells[i]))
            layer[cells[i]] = amount if amount > 1e-30 else _NOTHING
        units[i] = max(layer[cells[i]], 0.0)
        total += units[i]
    return units, total
