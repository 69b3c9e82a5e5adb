"""The minimiser (11), tabulated for tests that began with the same prior.

Such tests differ only in the units that they have had and in their log-odds. Those give each a row
and a column, which make its *cell*. Each price has a *layer*, with the best units for every cell.
An entry is computed when it is first needed. It depends only on its cell and price, so what was
solved before never changes an answer.

Prices are counted in steps of a factor of 2^(1/8).
"""

import math
import mmap
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pipeline.models.two_group.belief import least_spent
from pipeline.models.two_group.lagrangian import best_units
from pipeline.models.two_group.risk import standard_form
from pipeline.numerics.checks import Floats, Integers
from pipeline.numerics.jit import jit

T = TypeVar("T")
Cells = NDArray[np.uint32]
Entries = NDArray[np.float32]

FINEST_STEP = 1 / 8  # Between the prices of two layers.

_COLUMNS = 1536
_LOG_ODDS_SCALE = 8.0  # Columns are finest within this distance of a toss-up.
_UNCAPPED_ROWS = 256
# Rows are even in √log(1 + units × variance), so finest where risk falls fastest.
_ROW_DENSITY = 72.0
_LOG_PRICE_STEP = math.log(2) / 8
_LOG_ODDS_REACH = 18.0  # Columns are too coarse for prices at which tests this sure get units.
_MOST_LAYERS = 384
_LEAST = 1e-30
_NO_UNITS = -1.0  # An entry of 0 is one that has not been computed yet.


class TableSpec(NamedTuple):
    """The prior, scaled to a noise variance of 1, and the table's extent in prices and rows."""

    log_odds: float
    gap: float
    var0: float
    var1: float
    log_cost: float
    cap: float
    whole: bool
    cheapest: int
    dearest: int
    rows: int


def table_spec(
    log_odds: float, gap: float, var0: float, var1: float, log_cost: float, cap: float, whole: bool
) -> TableSpec:
    # Gains scale with the squared gap and with the cheaper of the two errors.
    typical = 2 * math.log(gap) + min(log_cost, 0)
    cheapest = math.floor((typical - _LOG_ODDS_REACH) / _LOG_PRICE_STEP)
    dearest = math.ceil((typical + abs(log_cost) + 2) / _LOG_PRICE_STEP)
    rows = _UNCAPPED_ROWS if math.isinf(cap) else int(cap) + 1
    return TableSpec(log_odds, gap, var0, var1, log_cost, cap, whole, cheapest, dearest, rows)


class Layers(NamedTuple):
    """A table's contents, as kernels see them during one call.

    Attributes:
        entries: by [slot, cell].
        slots: the slot of each price, or −1 if it has none yet.
        too_dear: for each cell, the cheapest price that is known to give it no units, counted
            from 1, or else 0.
        missing: one number, where a kernel reports the first price that it found without a slot.
    """

    entries: Entries
    slots: Integers
    too_dear: Entries
    missing: Integers


class UnitsTable:
    """Threads may share it. Once all its slots are taken, it starts afresh."""

    def __init__(self, spec: TableSpec) -> None:
        self.spec, self._lock = spec, threading.Lock()
        self._too_dear = _zeros(1, spec)[0]
        self._stored = self._empty()

    def _empty(self) -> tuple[Entries, Integers]:
        prices = int((self.spec.dearest + 1 - self.spec.cheapest) / FINEST_STEP)
        return _zeros(_MOST_LAYERS, self.spec), np.full(prices, -1)

    def cells(self, spent: Floats, log_odds: Floats) -> Cells | None:
        """Each test's cell, or None if one has had more units than the rows cover."""
        cells = np.empty(spent.size, np.uint32)
        return cells if _locate(self.spec, spent, log_odds, cells) else None

    def call(self, kernel: Callable[..., T], *arguments: Any) -> T:
        """`kernel(spec, layers, *arguments)`, repeated until it has had every layer it needs."""
        while True:
            missing = np.array([-1])
            result = kernel(self.spec, Layers(*self._stored, self._too_dear, missing), *arguments)
            if missing[0] < 0:
                return result
            with self._lock:
                if self._stored[1].max() == len(self._stored[0]) - 1:
                    self._stored = self._empty()
                slots = self._stored[1]
                if slots[missing[0]] < 0:
                    slots[missing[0]] = slots.max() + 1


def _zeros(layers: int, spec: TableSpec) -> Entries:
    """Only the pages that get written take memory. NumPy's own zeros would use huge pages."""
    memory = mmap.mmap(-1, 4 * layers * spec.rows * _COLUMNS, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, np.float32).reshape(layers, -1)


@jit
def _locate(spec: TableSpec, spent: Floats, log_odds: Floats, cells: Cells) -> bool:
    common = least_spent(spent)
    usual = last = row_after(spec, common)
    for i in range(spent.size):
        cells[i] = cell_in(usual, log_odds[i] + spec.log_cost)
    for i in range(spent.size):
        if spent[i] != common:
            row = row_after(spec, spent[i])
            cells[i] += (row - usual) * _COLUMNS
            last = max(last, row)
    return last < spec.rows


@jit
def row_after(spec: TableSpec, spent: float) -> int:
    """The row for these units. It is `spec.rows` or more if the table has none."""
    if spec.cap == math.inf:
        return int(math.sqrt(math.log(1 + spent * max(spec.var0, spec.var1))) * _ROW_DENSITY + 0.5)
    return int(spent) if int(spent) == spent else spec.rows  # A user's units can be fractions.


@jit
def cell_in(row: int, weighted: float) -> int:
    """`weighted` is the log-odds plus the log of the miss cost."""
    column = (0.5 + 0.5 * weighted / (_LOG_ODDS_SCALE + abs(weighted))) * _COLUMNS
    place = np.int32(min(column, _COLUMNS - 1.0) if column > 0 else 0.0)  # int32 vectorises.
    return int(row * _COLUMNS + place)


@jit
def look_up(spec: TableSpec, layers: Layers, price: float, cells: Cells, units: Floats) -> float:
    """Fill in the units that these cells get at a price, and return their sum."""
    slot, total = _slot(spec, layers, price), 0.0
    if slot < 0:
        return total
    layer, too_dear, rank = layers.entries[slot], layers.too_dear, price - spec.cheapest + 1
    for i in range(cells.size):
        cell = cells[i]
        if layer[cell] != 0:
            continue
        # By Lemma 1, a cell that gets no units at one price gets none at any dearer one.
        if 0 < too_dear[cell] <= rank:
            layer[cell] = _NO_UNITS
            continue
        amount = _entry(spec, price, cell)
        if amount > _LEAST:
            layer[cell] = amount
        else:
            layer[cell], too_dear[cell] = _NO_UNITS, rank
    for i in range(cells.size):
        units[i] = max(layer[cells[i]], np.float32(0))
        total += units[i]
    return total


@jit
def shortlist(
    spec: TableSpec, layers: Layers, price: float, cells: Cells, tests: Cells, their_cells: Cells
) -> int:
    """List the tests that may get units at a price, and their cells. Returns how many there are."""
    slot, count = _slot(spec, layers, price), 0
    if slot < 0:
        return count
    layer = layers.entries[slot]
    for i in range(cells.size):  # Without a branch, which would often be mispredicted.
        cell = cells[i]
        tests[np.uint64(count)], their_cells[np.uint64(count)] = i, cell
        count += layer[cell] >= 0
    return count


@jit
def _slot(spec: TableSpec, layers: Layers, price: float) -> int:
    """Once one price is without a slot, every price gets −1, since the call will be repeated."""
    place = int((price - spec.cheapest) / FINEST_STEP)
    if layers.missing[0] < 0 and layers.slots[place] < 0:
        layers.missing[0] = place
    return int(layers.slots[place]) if layers.missing[0] < 0 else -1


@jit
def _entry(spec: TableSpec, price: float, cell: int) -> float:
    prior_log_odds, gap, var0, var1, log_cost, cap, whole, _, _, _ = spec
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
