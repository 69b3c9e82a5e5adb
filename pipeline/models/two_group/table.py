"""The minimiser (11), tabulated for tests that began with the same prior.

Such tests differ only in the units they have had and in their log-odds, which give them a cell.
Each price on a ladder has a layer of cells. An entry is computed when it is first needed, and
depends on nothing but its place, so what was solved before never changes an answer.
"""

import math
import mmap
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pipeline.models.two_group.belief import commonest
from pipeline.models.two_group.lagrangian import best_units
from pipeline.models.two_group.risk import standard_form
from pipeline.numerics.checks import Flags, Floats, Integers
from pipeline.numerics.compiled import borrowing, floats_at, overlap_passes
from pipeline.numerics.parting import flagged

T = TypeVar("T")
# (log-odds, gap, var0, var1) with noise variance 1, the log of the miss cost, and the cap.
Setting = tuple[float, float, float, float, float, float]
Layer = NDArray[np.float32]
Cells = NDArray[np.uint32]
# A table as kernels see it: its facts, its reaches, each layer's address or 0 if it is not mapped
# yet, and an entry in which to report such a layer.
Layers = tuple[Floats, Layer, Integers, Integers]

# The places in a table's facts that follow the first four of its setting.
LOG_COST, _CAP, WHOLE, _CHEAPEST, ROWS = range(4, 9)
FINEST_STEP = 1 / 8  # Of the ladder's, between the prices of two layers.

_COLUMNS = 1536
_LOG_ODDS_SCALE = 8.0  # Columns are finest within this distance of a toss-up.
_UNCAPPED_ROWS = 256
# Rows are even in √log(1 + units × variance), so finest where risk falls fastest.
_ROW_DENSITY = 72.0
_LOG_PRICE_STEP = math.log(2) / 8
_LOG_ODDS_REACH = 18.0  # Columns are too coarse for prices at which tests this sure get units.
_MOST_LAYERS = 384
_LEAST = 1e-30
_NOTHING = -1.0  # Zero, which costs no memory until it is written, marks an entry as unknown.


class Table:
    """A price is counted in steps of the ladder, from `cheapest` to `dearest`."""

    def __init__(self, setting: Setting, whole: bool) -> None:
        gap, log_cost, cap = setting[1], setting[LOG_COST], setting[_CAP]
        self._rows = _UNCAPPED_ROWS if math.isinf(cap) else int(cap) + 1
        # Gains scale with the squared gap and with the cheaper of the two errors.
        typical = 2 * math.log(gap) + min(log_cost, 0)
        self.cheapest = math.floor((typical - _LOG_ODDS_REACH) / _LOG_PRICE_STEP)
        self.dearest = math.ceil((typical + abs(log_cost) + 2) / _LOG_PRICE_STEP)
        self.facts = np.array([*setting, whole, self.cheapest, self._rows])
        self._reaches, self._mapped = _blank(self._rows), self._none_mapped()

    def _none_mapped(self) -> tuple[Integers, list[Layer]]:
        return np.zeros(int((self.dearest + 1 - self.cheapest) / FINEST_STEP), np.int64), []

    def cells(self, spent: Floats, log_odds: Floats) -> Cells | None:
        """Each test's, or None if the rows do not cover the units that one has had."""
        cells, flags = np.empty(spent.size, np.uint32), np.empty(spent.size, bool)
        found = _locate(self.facts, spent, log_odds, cells, flags, np.empty_like(cells))
        return cells if found else None

    def consult(self, kernel: Callable[..., T], *arguments: Any) -> T:
        """Call a kernel with the fields of `Layers` first, and again while it lacks a layer."""
        if len(self._mapped[1]) > _MOST_LAYERS:
            self._mapped = self._none_mapped()
        # Holding `layers` keeps them mapped, should another thread start afresh meanwhile.
        (addresses, layers), lacking = self._mapped, np.empty(1, np.int64)
        while True:
            lacking[0] = -1
            result = kernel(self.facts, self._reaches, addresses, lacking, *arguments)
            if lacking[0] < 0:
                return result
            layers.append(layer := _blank(self._rows))
            addresses[lacking[0]] = layer.ctypes.data


def _blank(rows: int) -> Layer:
    """Mapped afresh, so that only the pages that get written take up memory."""
    return np.frombuffer(mmap.mmap(-1, 4 * rows * _COLUMNS, access=mmap.ACCESS_COPY), np.float32)


@borrowing
def _locate(
    facts: Floats, spent: Floats, log_odds: Floats, cells: Cells, flags: Flags, room: Cells
) -> bool:
    common, log_cost = commonest(spent), facts[LOG_COST]
    usual = row_after(facts, common)
    for i in range(spent.size):
        cells[i], flags[i] = cell_in(usual, log_odds[i] + log_cost), spent[i] != common
        overlap_passes()
    last = usual
    for j in range(flagged(flags, room)):
        row = row_after(facts, spent[room[j]])
        cells[room[j]] += (row - usual) * _COLUMNS
        last = max(last, row)
    return bool(last < facts[ROWS])


@borrowing
def row_after(facts: Floats, spent: float) -> int:
    """One beyond the table's if it has none for so many units."""
    if facts[_CAP] == math.inf:
        return int(math.sqrt(math.log(1 + spent * max(facts[2], facts[3]))) * _ROW_DENSITY + 0.5)
    return int(spent if int(spent) == spent else facts[ROWS])  # A user's units can be fractions.


@borrowing
def cell_in(row: int, lean: float) -> int:
    """`lean` is the log-odds plus the log of the miss cost."""
    column = (0.5 + 0.5 * lean / (_LOG_ODDS_SCALE + abs(lean))) * _COLUMNS
    place = np.int32(min(column, _COLUMNS - 1.0) if column > 0 else 0.0)  # Which vectorises.
    return int(row * _COLUMNS + place)


@borrowing
def look_up(table: Layers, price: float, cells: Cells, units: Floats) -> float:
    """Fill in what these tests get at a price, and return its sum."""
    address, total = _address(table, price), 0.0
    layer, count = floats_at(address), cells.size if address else 0
    for i in range(count):  # Apart, because a loop with a call keeps its sum in memory.
        if layer[cells[i]] == 0:
            layer[cells[i]] = _fill(table[0], table[1], price, cells[i])
    for i in range(count):
        units[i] = max(layer[cells[i]], np.float32(0))
        total += units[i]
    return total


@borrowing
def shortlist(table: Layers, price: float, cells: Cells, tests: Cells, theirs: Cells) -> int:
    """List the tests that are not known to get nothing at a price, with their cells, and count."""
    address, count = _address(table, price), 0
    layer = floats_at(address)
    for i in range(cells.size if address else 0):  # A branch would often be mispredicted.
        cell = cells[i]
        tests[np.uint64(count)], theirs[np.uint64(count)] = i, cell
        count += layer[cell] >= 0
    return count


@borrowing
def _address(table: Layers, price: float) -> int:
    """Of a price's layer. Once one is lacking, all are 0: the call will be repeated anyway."""
    facts, _, addresses, lacking = table
    place = int((price - facts[_CHEAPEST]) / FINEST_STEP)
    if lacking[0] < 0 and addresses[place] == 0:
        lacking[0] = place
    return int(addresses[place]) if lacking[0] < 0 else 0


@borrowing
def _fill(facts: Floats, reaches: Layer, price: float, cell: int) -> np.float32:
    """Most entries are nothing. By Lemma 1 so are a cell's dearer ones, which `reaches` notes."""
    rung = price - facts[_CHEAPEST] + 1
    if not 0 < reaches[cell] <= rung:
        amount = _entry(facts, price, cell)
        if amount > _LEAST:
            return np.float32(amount)
        reaches[cell] = rung
    return np.float32(_NOTHING)


@borrowing
def _entry(facts: Floats, price: float, cell: int) -> float:
    prior_log_odds, gap, var0, var1 = facts[0], facts[1], facts[2], facts[3]
    log_cost, cap, whole = facts[LOG_COST], facts[_CAP], facts[WHOLE] > 0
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
