"""Users' rows: whether they fit the kind, and each item's totals."""

from typing import NamedTuple, Protocol

import numpy as np

from pipeline.common.errors import InputError
from pipeline.models.grid.kinds import KINDS, Kind
from pipeline.models.state import State
from pipeline.numerics.checks import Flags, Floats, Integers

_ROUNDED = 0.005  # A mean may have been printed to two decimals.
_ROUNDED_SPREAD = 1.25  # And an sd to one.


class ReadingRows(Protocol):
    """Each row is `units` readings of the item at `index`, with a mean `value`, or NaN if lost.

    `squares` are their squared deviations from that mean, or NaN if unknown.
    """

    @property
    def index(self) -> Integers: ...
    @property
    def value(self) -> Floats: ...
    @property
    def units(self) -> Floats: ...
    @property
    def squares(self) -> Floats: ...

    def error(self, position: int, message: str) -> InputError: ...


class PlainRows(NamedTuple):
    index: Integers  # type: ignore[assignment]
    value: Floats
    units: Floats
    squares: Floats

    @property
    def batch(self) -> Integers:
        """None has a name."""
        return np.full(self.index.size, -1)

    def only(self, rows: Flags | Integers) -> "PlainRows":
        return PlainRows(self.index[rows], self.value[rows], self.units[rows], self.squares[rows])

    def error(self, position: int, message: str) -> InputError:
        return InputError(f"reading {position + 1}: {message}")


class Totals(NamedTuple):
    """By item, as in `State`."""

    spent: Floats
    mean: Floats
    squares: Floats
    freedom: Floats

    @classmethod
    def of(cls, rows: ReadingRows, n: int = 0) -> "Totals":
        index, value, units, squares = kept(rows)
        spent = np.bincount(index, units, n).astype(np.float64)
        mean = np.bincount(index, units * value, n) / np.where(spent > 0, spent, 1)
        within = ~np.isnan(squares)
        squares = np.where(within, squares, 0) + units * (value - mean[index]) ** 2
        freedom = np.bincount(index, np.where(within, np.maximum(units, 1), 1), n) - (spent > 0)
        return cls(
            spent,
            mean,
            np.bincount(index, squares, n).astype(np.float64),
            freedom.astype(np.float64),
        )

    @classmethod
    def at(cls, state: State) -> "Totals":
        spread = (np.zeros(state.n) if x is None else x for x in (state.squares, state.freedom))
        return cls(state.spent, state.mean, *spread)

    @classmethod
    def joined(cls, *parts: "Totals") -> "Totals":
        """The items of each, one after another."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def kept(rows: ReadingRows) -> PlainRows:
    """Those that were not lost, in an order that does not depend on the files'."""
    found = np.flatnonzero(~np.isnan(rows.value))
    found = found[np.lexsort((rows.units[found], rows.value[found], rows.index[found]))]
    return PlainRows(rows.index, rows.value, rows.units, rows.squares).only(found)


def check_readings(kind: Kind, rows: ReadingRows) -> None:
    """Raises InputError for the first row that readings of this kind cannot give."""
    if not kind.whole:
        return
    (low, high), value, units = kind.support, rows.value, rows.units
    sums, lost = value * units, np.isnan(value)
    off_scale = (value < low) | (value > high)
    split = ~lost & (np.abs(units - np.rint(units)) > 1e-9)
    between = np.abs(sums - np.rint(sums)) > np.where(units > 1, _ROUNDED * units, 0) + 1e-9
    too_wide = rows.squares > _ROUNDED_SPREAD * units * (high - low) ** 2 / 4
    wrong = np.flatnonzero(off_scale | split | between | too_wide)
    if not wrong.size:
        return
    row = int(wrong[0])
    wanted = f"a whole number {kind.span}" if kind.takes("scale") else KINDS[kind.name].meaning
    fault = f"the value is {value[row]:g}, but a {kind.name} reading is {wanted}"
    if off_scale[row]:
        remedy = "correct the row, list the value under `missing` if it marks a lost reading, or "
        remedy += "change `scale`" if kind.takes("scale") else "change `kind`"
        if kind.support == (0, 1) and value[row] > 1:
            remedy += "; for a count, name its `successes` and `trials` under `columns`"
    elif too_wide[row]:
        sd = (rows.squares[row] / (units[row] - 1)) ** 0.5
        fault = f"the sd is {sd:.4g}, but readings {kind.span} cannot spread so far"
        remedy = "correct it, or take its root if it is a variance"
    elif split[row]:
        fault = f"the units are {units[row]:g}, but they count {kind.name} readings"
        remedy = "give a whole number, or make the kind continuous"
    elif units[row] > 1:
        fault = f"no {units[row]:g} readings have the mean {value[row]:g} if each is {wanted}"
        remedy = "correct the value or the units, or make the kind continuous"
    else:
        remedy = "if it is the mean of several, give their count as `units`; "
        remedy += "otherwise make the kind continuous"
    more = f" (and {wrong.size - 1:,} more like it)" if wrong.size > 1 else ""
    raise rows.error(row, f"{fault}{more}; {remedy}")


def is_run(rows: PlainRows) -> Flags:
    """Which rows are equal readings, and not a summary of differing ones."""
    runs: Flags = (rows.value == np.rint(rows.value)) & ((rows.units == 1) | (rows.squares == 0))
    return runs
