"""From each shape of table to entries of one form: a mean, its units, and the spread within it."""

from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from pipeline.common.errors import InputError
from pipeline.tables.cells import Flags, Floats, Integers, as_cells, as_text, first, show
from pipeline.tables.column import Column
from pipeline.tables.decoding import check_limits
from pipeline.tables.keys import MEASURES
from pipeline.tables.notation import Allowed, Notation, lost_codes, plain_number, tidy
from pipeline.tables.table import Table

_LISTS = {list, tuple, np.ndarray}
_MOST_COUNTED = 2.0**53  # Above this, a float cannot tell whether a count is whole.
_LOST = "Correct it. If it marks a lost reading, list it under `missing`, or leave the cell empty."
_UNITS = (
    "Give the number of readings in the mean, or leave the cell empty for 1. "
    "If the column holds a unit of measure, list it under `columns.ignore`."
)


class Entries(NamedTuple):
    row: Integers  # the position in the table
    value: Floats
    units: Floats
    squares: Floats

    def only(self, kept: Flags) -> "Entries":
        return Entries(self.row[kept], self.value[kept], self.units[kept], self.squares[kept])


def stacked(table: Table) -> Table:
    """A table with a column an item, as one with a row a reading. Empty cells were not asked."""
    columns = table.columns["items"]
    filled = ~np.column_stack([column.is_empty() for column in columns])
    filled[:1, ~filled.any(axis=0)] = True  # An item that nobody answered stays, as a lost reading.
    item, row = np.nonzero(filled.T)
    starts = np.cumsum([0, *(len(column.cells) for column in columns)])
    codes = np.column_stack([column.codes for column in columns])[row, item] + starts[item]
    cells = np.concatenate([column.cells.astype(object) for column in columns])
    long, value = table.take(row), Column(cells, codes, "the answer").take(np.arange(codes.size))
    roles = {role: long.columns[role] for role in ("stage", "batch", "arm") if role in table}
    roles |= {"item": [Column(as_cells(table.titles("items")), item)], "value": [value]}
    return replace(long, stacked=roles)


def parse_entries(table: Table) -> tuple[Entries, Floats | None]:
    """The table's entries, row by row, and each row's stage if it has one that is wanted."""
    reader = _Reader(table)
    if "counts" in table:
        entries = reader.counts()
    elif "value" not in table:
        entries = reader.tallies()
    elif len(table.columns["value"]) > 1 or table["value"].kinds & _LISTS:
        entries = reader.replicates()
    else:
        entries = reader.means()
    return entries, reader.stage


def warn_of_lost(table: Table, entries: Entries) -> None:
    lost = entries.row[np.isnan(entries.value)]
    if lost.size:
        cells = [column[lost[0]] for role in MEASURES for column in table.columns.get(role, ())]
        texts = [text for cell in cells if (text := tidy(as_text(cell)))]
        is_single = len(cells) == 1 and type(cells[0]) not in _LISTS
        marked = [text for text in texts if is_single or text.casefold() in lost_codes(table.keys)]
        cause = f"the value is {show(marked[0]) if marked else 'empty'}"
        counted = f"the first of {lost.size:,} lost readings" if lost.size > 1 else "1 lost reading"
        table.warn(lost[0], f"{cause}: {counted}.")


class _Reader:
    def __init__(self, table: Table) -> None:
        self.table, self.notation, self.lost = table, Notation(table), lost_codes(table.keys)
        self.stage: Floats | None = None

    def _parse(self, columns: list[tuple[Column, Allowed]]) -> list[Floats]:
        """The stage is read with them, since any number may show the file's notation."""
        if not (self.table.layout.is_staged and "stage" in self.table):
            return self.notation.parse(columns)
        self.stage, *rest = self.notation.parse([(self.table["stage"], Allowed()), *columns])
        return rest

    def means(self) -> Entries:
        table = self.table
        columns = [(table["value"], Allowed(_LOST, self.lost, words=True))]
        if "units" in table:
            # A code such as 99 for a lost value is an ordinary number of units.
            codes = [code for code in self.lost if (n := plain_number(code)) is None or n < 0]
            columns.append((table["units"], Allowed(_UNITS, codes)))
        value, *given = self._parse(columns)
        units, present = np.ones(len(table)), ~np.isnan(value)
        if given:
            unknown = present & np.isnan(given[0]) & ~table["units"].is_empty()
            table.refuse(table["units"], unknown, f"is not a finite number. {_UNITS}")
            units = np.nan_to_num(given[0], nan=1.0)
            wrong = (units < 0) | (present & (units == 0))
            table.refuse(table["units"], wrong, f"is not above 0. {_UNITS}")
        squares = self._squares(present & (units > 1), units)
        # A filled-in allocation may still list the items that were given nothing.
        return Entries(np.arange(len(table)), value, units, squares).only(units != 0)

    def _squares(self, several: Flags, units: Floats) -> Floats:
        table, sd = self.table, np.full(len(self.table), np.nan)
        if "sd" in table and several.any():
            part = table.take(several)
            remedy = f"Correct or empty it, or leave the column out:\n  {table.line_without('sd')}"
            notation = replace(self.notation, table=part)
            [sd[several]] = notation.parse([(part["sd"], Allowed(remedy, self.lost))])
            table.refuse(table["sd"], sd < 0, f"is negative. {remedy}")
        return np.where(several, (units - 1) * sd**2, 0.0)

    def replicates(self) -> Entries:
        """Each cell of several columns, or each member of a list in a cell, is one reading."""
        table, columns = self.table, self.table.columns["value"]
        allowed = Allowed(_LOST, self.lost, words=True)
        if len(columns) > 1:
            value = np.column_stack(self._parse([(column, allowed) for column in columns]))
            filled = ~np.column_stack([column.is_empty() for column in columns])
            # Empty cells at its end make a row ragged. One before a filled cell was lost.
            kept = np.logical_or.accumulate(filled[:, ::-1], axis=1)[:, ::-1]
            row, value = np.nonzero(kept)[0], value[kept]
        else:
            self._parse([])  # the stage
            row, members = _unpacked(table.name, columns[0])
            [value] = Notation(replace(table, rows=table.rows[row])).parse([(members, allowed)])
        counts = np.bincount(row, minlength=len(table))
        asked = self._units_asked()
        self._compare_with_units(counts, asked)
        bare = np.flatnonzero((counts == 0) & (asked != 0))
        at = np.searchsorted(row, bare)
        row, value = np.insert(row, at, bare), np.insert(value, at, np.nan)
        return Entries(row, value, np.ones(row.size), np.zeros(row.size))

    def _compare_with_units(self, counts: Integers, asked: Floats) -> None:
        """A few more or fewer readings than were asked for are usual, but half suggests means."""
        table, several = self.table, (counts > 0) & (asked > 1)
        if (differs := several & (asked != counts)).any():
            position = first(differs)
            message = (
                f"units is {asked[position]:g}, but the row has {counts[position]} of them side "
                "by side, and each counts as one unit. If they are means, give each its own row."
            )
            if 2 * (several & (asked >= 2 * counts)).sum() > several.sum():
                raise table.error(position, message, {"if not": table.line_without("units")})
            table.warn(position, message)

    def _units_asked(self) -> Floats:
        """A column of units as `next` wrote it, beside readings that count themselves."""
        if "units" in self.table:
            with suppress(InputError):
                return Notation(self.table).parse([(self.table["units"], Allowed())])[0]
        return np.full(len(self.table), np.nan)

    def _counted(self, columns: list[Column]) -> list[Floats]:
        parsed = self._parse([(column, Allowed(_LOST, self.lost)) for column in columns])
        for column, counts in zip(columns, parsed, strict=True):
            self.table.refuse(
                column,
                (counts < 0) | (counts > np.floor(counts)) | (counts > _MOST_COUNTED),
                "is not a count. Use a whole number from 0. A share or a mean goes in value, with "
                "units, and a code for a lost reading under `missing`.",
            )
        return parsed

    def tallies(self) -> Entries:
        table = self.table
        roles = [role for role in ("successes", "failures", "trials") if role in table]
        part, other = self._counted([table[role] for role in roles])
        is_total, titles = roles[1] == "trials", [table[role].title for role in roles]
        lost = np.isnan(part) & ((other != 0) | (not is_total))
        remedy = "is not a count. Fill it in, or empty {} too for a lost reading."
        table.refuse(table[roles[1]], ~lost & np.isnan(other), remedy.format(titles[0]))
        if is_total:
            swapped = (
                "If the second column counts the other outcome, name them successes and failures."
            )
            table.refuse(
                table[roles[0]],
                part > other,
                f"is more than {titles[1]}. Are the two swapped? {swapped}",
            )
            other = other - part
        else:
            table.refuse(table["successes"], lost & ~np.isnan(other), remedy.format(titles[1]))
        counts = np.column_stack([part, other] if roles[0] == "successes" else [other, part])
        return self._runs((1.0, 0.0), counts, lost)

    def counts(self) -> Entries:
        """A pivot table leaves a count of 0 empty, so only a mark or an empty row is a loss."""
        columns = self.table.columns["counts"]
        counts = np.column_stack(self._counted(columns))
        lost = np.asarray(np.isnan(counts).all(axis=1))
        for column, unknown in zip(columns, np.isnan(counts).T, strict=True):
            lost |= unknown & ~column.is_empty()
        return self._runs(self.table.keys.ratings, counts, lost)

    def _runs(self, ratings: tuple[float, ...], counts: Floats, lost: Flags) -> Entries:
        """An entry for each run of equal readings, and one more for a row that lost some."""
        units = np.column_stack([counts, lost & (self._units_asked() != 0)])
        row, kind = np.nonzero(units > 0)
        value = np.array([*ratings, np.nan])[kind]
        return Entries(row, value, units[row, kind], np.zeros(row.size))


def _unpacked(name: str, column: Column) -> tuple[Integers, Column]:
    """The members of the cells that are lists, and the row of each."""
    lists = [
        cell if type(cell) in _LISTS else [] if isinstance(cell, str) and not cell else [cell]
        for cell in column.cells[column.codes]
    ]
    lengths = list(map(len, lists))
    check_limits(name, cells=sum(lengths))
    members = replace(Column.of(list(chain.from_iterable(lists))), title=column.title)
    return np.repeat(np.arange(len(lists)), lengths), members
