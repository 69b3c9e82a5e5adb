"""From each shape of table to entries of one form: a mean, its units, and the spread within it."""

from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from pipeline.common.errors import InputError
from pipeline.tables.cells import (
    Cells,
    Flags,
    Floats,
    Integers,
    as_cells,
    as_text,
    first,
    show,
)
from pipeline.tables.column import Column
from pipeline.tables.decoding import check_cell_count
from pipeline.tables.keys import MEASURES, TableKeys
from pipeline.tables.notation import LOST_WORDS, Notation, Spec, plain_number, tidy
from pipeline.tables.table import Table

_LISTS = {list, tuple, np.ndarray}
_MOST_COUNTED = 2.0**53  # Above this, a float cannot tell whether a count is whole.
_LOST = "Correct it, or leave the cell empty for a lost reading, or list its text under `missing`."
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


def parse_entries(table: Table, keys: TableKeys, staged: bool) -> tuple[Entries, Floats | None]:
    """The table's entries, row by row, and each row's stage if it has one that is wanted."""
    reader = _Reader(table, keys, staged)
    if "counts" in table.columns:
        entries = reader.counts()
    elif "value" not in table.columns:
        entries = reader.tallies()
    elif len(table.columns["value"]) > 1 or table["value"].kinds & _LISTS:
        entries = reader.replicates()
    else:
        entries = reader.means()
    return entries, reader.stage


def warn_of_lost(table: Table, entries: Entries, keys: TableKeys) -> None:
    lost = entries.row[np.isnan(entries.value)]
    if lost.size:
        cells = [column[lost[0]] for role in MEASURES for column in table.columns.get(role, ())]
        texts = [text for cell in cells if (text := tidy(as_text(cell)))]
        codes = _lost_codes(keys)
        is_single = len(cells) == 1 and type(cells[0]) not in _LISTS
        marked = texts if is_single else [text for text in texts if text.casefold() in codes]
        cause = f"the value is {show(marked[0]) if marked else 'empty'}"
        counted = (
            "1 lost reading" if lost.size == 1 else f"the first of {lost.size:,} lost readings"
        )
        table.warn(lost[0], f"{cause}: {counted}.")


def _lost_codes(keys: TableKeys) -> frozenset[str]:
    return LOST_WORDS.union(tidy(code).casefold() for code in keys.missing)


class _Reader:
    def __init__(self, table: Table, keys: TableKeys, staged: bool) -> None:
        self.table, self.keys, self.staged = table, keys, staged
        self.notation = Notation(table)
        self.lost = _lost_codes(keys)
        self.stage: Floats | None = None

    def _parse(self, columns: list[tuple[Column, Spec]]) -> list[Floats]:
        """The stage is read with them, since any number may show the file's notation."""
        if not (self.staged and "stage" in self.table.columns):
            return self.notation.parse(columns)
        self.stage, *rest = self.notation.parse([(self.table["stage"], Spec()), *columns])
        return rest

    def means(self) -> Entries:
        table = self.table
        columns = [(table["value"], Spec(_LOST, self.lost, words=True))]
        if "units" in table.columns:
            # A code such as 99 for a lost value is an ordinary number of units.
            codes = [code for code in self.lost if (n := plain_number(code)) is None or n < 0]
            columns.append((table["units"], Spec(_UNITS, codes)))
        value, *given = self._parse(columns)
        units, present = np.ones(len(table)), ~np.isnan(value)
        if given:
            unknown = present & np.isnan(given[0])
            unknown &= ~table["units"].empty(unknown)
            table.refuse(table["units"], unknown, f"is not a finite number. {_UNITS}")
            units = np.nan_to_num(given[0], nan=1.0)
        # A filled-in allocation may still list the items that were given nothing.
        measured = present | (units != 0)
        if given:
            table.refuse(
                table["units"],
                measured & (units <= 0),
                "is not above 0. Give the number of units that the value is a mean over.",
            )
        squares = self._squares(present & (units > 1), units)
        return Entries(np.arange(len(table)), value, units, squares).only(measured)

    def _squares(self, several: Flags, units: Floats) -> Floats:
        table, sd = self.table, np.full(len(self.table), np.nan)
        if "sd" in table.columns and several.any():
            part = table.only(several)
            notation = replace(self.notation, table=part)
            try:
                [given] = notation.parse([(part["sd"], Spec("Correct or empty it.", self.lost))])
                part.refuse(
                    part["sd"], given < 0, "is negative. A standard deviation is 0 or more."
                )
                sd[several] = given
            except InputError:
                # Later stages can do without a column that nobody asked for.
                if not self.staged or self.keys.names("sd"):
                    raise
                table.warn(0, "the column 'sd' is ignored, since not all of it is numbers from 0.")
        return np.where(several, (units - 1) * sd**2, 0.0)

    def replicates(self) -> Entries:
        """Each cell of several columns, or each member of a list in a cell, is one reading."""
        table, columns = self.table, self.table.columns["value"]
        spec = Spec(_LOST, self.lost, words=True)
        if len(columns) > 1:
            value = np.column_stack(self._parse([(column, spec) for column in columns]))
            filled = ~np.isnan(value)
            for column, has in zip(columns, filled.T, strict=True):
                has[:] = ~column.empty(~has)
            # Empty cells at its end make a row ragged. One before a filled cell was lost.
            kept = np.logical_or.accumulate(filled[:, ::-1], axis=1)[:, ::-1]
            row, value = np.nonzero(kept)[0], value[kept]
        else:
            self._parse([])  # the stage
            row, cells = _unpacked(table.name, columns[0].stored[columns[0].codes])
            flat = Notation(replace(table, rows=table.rows[row]))
            [value] = flat.parse([(Column.of(columns[0].title, cells), spec)])
        counts = np.bincount(row, minlength=len(table))
        asked = self._units_asked()
        if (differs := (counts > 0) & (asked > 1) & (asked != counts)).any():
            position = first(differs)
            table.warn(
                position,
                f"units is {asked[position]:g}, but the row has {counts[position]} of them side "
                "by side, and each counts as one unit. If they are means, give each its own row.",
            )
        bare = np.flatnonzero((counts == 0) & (asked != 0))
        at = np.searchsorted(row, bare)
        row, value = np.insert(row, at, bare), np.insert(value, at, np.nan)
        return Entries(row, value, np.ones(row.size), np.zeros(row.size))

    def _units_asked(self) -> Floats:
        """A column of units as `next` wrote it, beside readings that count themselves."""
        if "units" in self.table.columns:
            with suppress(InputError):
                return Notation(self.table).parse([(self.table["units"], Spec())])[0]
        return np.full(len(self.table), np.nan)

    def _counted(self, columns: list[Column]) -> list[Floats]:
        parsed = self._parse([(column, Spec(_LOST, self.lost)) for column in columns])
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
        roles = [role for role in ("successes", "failures", "trials") if role in table.columns]
        part, other = self._counted([table[role] for role in roles])
        lost = np.isnan(part) & ((other != 0) | (roles[1] != "trials"))
        table.refuse(
            table[roles[1]],
            ~lost & np.isnan(other),
            f"is not a count. Fill it in, or empty {table[roles[0]].title} too for a lost reading.",
        )
        if roles[1] == "trials":
            table.refuse(
                table[roles[0]],
                part > other,
                f"is more than {table['trials'].title}. Are the two swapped? If the second column "
                "counts the other outcome, name them successes and failures.",
            )
            other = other - part
        else:
            table.refuse(
                table["successes"],
                lost & ~np.isnan(other),
                f"is not a count. Fill it in, or empty {table['failures'].title} too for a lost "
                "reading.",
            )
        counts = np.column_stack([part, other] if roles[0] == "successes" else [other, part])
        return self._runs((1.0, 0.0), counts, lost)

    def counts(self) -> Entries:
        """A pivot table leaves a count of 0 empty, so only a mark or an empty row is a loss."""
        columns = self.table.columns["counts"]
        counts = np.column_stack(self._counted(columns))
        lost = np.asarray(np.isnan(counts).all(axis=1))
        for column, unknown in zip(columns, np.isnan(counts).T, strict=True):
            lost |= unknown & ~column.empty(unknown)
        return self._runs(self.keys.ratings, counts, lost)

    def _runs(self, ratings: tuple[float, ...], counts: Floats, lost: Flags) -> Entries:
        """An entry for each run of equal readings, and one more for a row that lost some."""
        units = np.column_stack([counts, lost & (self._units_asked() != 0)])
        row, kind = np.nonzero(units > 0)
        value = np.array([*ratings, np.nan])[kind]
        return Entries(row, value, units[row, kind], np.zeros(row.size))


def _unpacked(name: str, cells: Cells) -> tuple[Integers, Cells]:
    """The members of the cells that are lists, and the row of each."""
    lists = [
        cell if type(cell) in _LISTS else [] if isinstance(cell, str) and not cell else [cell]
        for cell in cells.tolist()
    ]
    lengths = list(map(len, lists))
    check_cell_count(name, sum(lengths))
    members = ["" if member is None else member for member in chain.from_iterable(lists)]
    return np.repeat(np.arange(len(lists)), lengths), as_cells(members)
