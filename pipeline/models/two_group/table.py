"""The minimiser (11), tabulated for tests that began with the same prior.

Such tests differ only in the units they have had and in their log-odds, which give them a cell.
Each price on a ladder has a layer of cells. An entry is computed when it is first needed, and
depends on nothing but its place, so what was solved before never changes an answer.
"""

import math
import mmap
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.inference.checks import Flags, Floats
from pipeline.inference.compiled import borrowing, overlap_passes
from pipeline.inference.parting import flagged
from pipeline.models.two_group.belief import commonest
from pipeline.models.two_group.lagrangian import best_units
from pipeline.models.two_group.risk import standard_form

# (log-odds, gap, var0, var1) with noise variance 1, the log of the miss cost, and the cap.
Setting = tuple[float, float, float, float, float, float]
Layer = NDArray[np.float32]
Cells = NDArray[np.uint32]

_COLUMNS = 1536
_LOG_ODDS_SCALE = 8.0  # Columns are finest within this distance of a toss-up.
_ROWS = 256
# Rows are even in √log(1 + units × variance), so finest where risk falls fastest.
_ROW_DENSITY = 72.0
_LOG_PRICE_STEP = math.log(2) / 8
_LOG_ODDS_REACH = 18.0  # Columns are too coarse for prices at which tests this sure get units.
_MOST_LAYERS = 384
_LEAST = 1e-30
_NOTHING = -1.0  # Zero, which costs no memory until it is written, marks an entry as unknown.


class Probe(NamedTuple):
    """What some tests get at a price."""

    price: float
    units: Floats
    total: float


class Table:
    """A price is counted in steps of the ladder, from `cheapest` to `dearest`."""

    def __init__(self, setting: Setting, whole: bool) -> None:
        self.gap, self.whole, cap = setting[1], whole, setting[5]
        self._rows = _ROWS if math.isinf(cap) else int(cap) + 1
        # Gains scale with the squared gap and with the cheaper of the two errors.
        typical = 2 * math.log(self.gap) + min(setting[4], 0)
        self.cheapest = math.floor((typical - _LOG_ODDS_REACH) / _LOG_PRICE_STEP)
        self.dearest = math.ceil((typical + abs(setting[4]) + 2) / _LOG_PRICE_STEP)
        self._facts = np.array([*setting, whole, self.cheapest])
        self._reaches = _blank(self._rows)
        self._layer = lru_cache(_MOST_LAYERS)(lambda price, rows=self._rows: _blank(rows))

    def cells(self, spent: Floats, log_odds: Floats) -> Cells | None:
        """Each test's, or None if the rows do not cover the units that one has had."""
        cells, flags = np.empty(spent.size, np.uint32), np.empty(spent.size, bool)
        found = _locate(
            self._facts, self._rows, spent, log_odds, cells, flags, np.empty_like(cells)
        )
        return cells if found else None

    def probe(self, cells: Cells, price: float) -> Probe:
        units = np.empty(cells.size)
        layers = self._reaches, self._layer(price)
        return Probe(price, units, _look_up(self._facts, *layers, float(price), cells, units))


def _blank(rows: int) -> Layer:
    """Mapped afresh, so that only the pages that get written take up memory."""
    return np.frombuffer(mmap.mmap(-1, 4 * rows * _COLUMNS, access=mmap.ACCESS_COPY), np.float32)


@borrowing
def _locate(
    facts: Floats,
    rows: int,
    spent: Floats,
    log_odds: Floats,
    cells: Cells,
    flags: Flags,
    room: Cells,
) -> bool:
    variance, log_cost, cap = max(facts[2], facts[3]), facts[4], facts[5]
    common = commonest(spent)
    usual = _row(common, variance, cap, rows)
    for i in range(spent.size):
        lean = log_odds[i] + log_cost
        column = (0.5 + 0.5 * lean / (_LOG_ODDS_SCALE + abs(lean))) * _COLUMNS
        place = np.int32(min(column, _COLUMNS - 1.0) if column > 0 else 0.0)  # Which vectorises.
        cells[i], flags[i] = usual * _COLUMNS + place, spent[i] != common
        overlap_passes()
    last = usual
    for j in range(flagged(flags, room)):
        row = _row(spent[room[j]], variance, cap, rows)
        cells[room[j]] += (row - usual) * _COLUMNS
        last = max(last, row)
    return last < rows


@borrowing
def _row(spent: float, variance: float, cap: float, rows: int) -> int:
    """At least `rows` if there is none."""
    if cap == math.inf:
        return int(math.sqrt(math.log(1 + spent * variance)) * _ROW_DENSITY + 0.5)
    return int(spent) if int(spent) == spent else rows  # A user's units can be fractions.


@borrowing
def _look_up(
    facts: Floats, reaches: Layer, layer: Layer, price: float, cells: Cells, units: Floats
) -> float:
    total = 0.0
    for i in range(cells.size):
        amount = layer[cells[i]]
        if amount == 0:
            amount = layer[cells[i]] = _fill(facts, reaches, price, cells[i])
        units[i] = max(amount, np.float32(0))
        total += units[i]
    return total


@borrowing
def _fill(facts: Floats, reaches: Layer, price: float, cell: int) -> np.float32:
    """Most entries are nothing. By Lemma 1 so are a cell's dearer ones, which `reaches` notes."""
    rung = price - facts[7] + 1
    if not 0 < reaches[cell] <= rung:
        amount = _entry(facts, price, cell)
        if amount > _LEAST:
            return np.float32(amount)
        reaches[cell] = rung
    return np.float32(_NOTHING)


@borrowing
def _entry(facts: Floats, price: float, cell: int) -> float:
    prior_log_odds, gap, var0, var1 = facts[0], facts[1], facts[2], facts[3]
    log_cost, cap, whole = facts[4], facts[5], facts[6] > 0
    spent = float(cell // _COLUMNS)
    if cap == math.inf and spent > 0:
        height = spent / _ROW_DENSITY
        spent = math.expm1(height * height) / max(var0, var1)
    place = (cell % _COLUMNS + 0.5) * 2 / _COLUMNS - 1
    log_odds = _LOG_ODDS_SCALE * place / (1 - abs(place)) - log_cost
    # By (5), the gap between the posterior means is a function of the units and the log-odds.
    keep0, keep1 = 1 / (1 + var0 * spent), 1 / (1 + var1 * spent)
    evidence = math.log(keep0 / keep1) + 2 * (log_odds - prior_log_odds)
    gap_now = math.sqrt(keep0 * keep1 * max(gap * gap + (var1 - var0) * evidence, 0.0))
    test = standard_form(log_odds, gap_now, var0 * keep0, var1 * keep1, log_cost)
    return best_units(test, price * _LOG_PRICE_STEP, 0.0, cap - spent, whole, 16 / (gap * gap))[0]
