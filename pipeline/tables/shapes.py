"""From each shape of table to entries of one form: a mean, its units, and the spread within it."""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from pipeline.tables.cells import Flags, Floats, Integers, as_text, first, show, tidy
from pipeline.tables.column import LISTS, Column
from pipeline.tables.decoding import check_limits
from pipeline.tables.keys import MEASURES
from pipeline.tables.notation import lost_codes, parse_numbers, plain_number, rough_numbers
from pipeline.tables.table import Table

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
    roles |= {"item": [Column(np.array(table.titles("items"), object), item)], "value": [value]}
    return replace(long, stacked=roles)


def parse_entries(table: Table) -> Entries:
    if "value" not in table:
        return _counts(table) if "counts" in table else _tallies(table)
    is_single = len(table.columns["value"]) == 1 and not table["value"].kinds & LISTS
    return _means(table) if is_single else _replicates(table)


def warn_of_lost(table: Table, entries: Entries) -> None:
    lost = entries.row[np.isnan(entries.value)]
    if lost.size:
        cells = [column[lost[0]] for role in MEASURES for column in table.columns.get(role, ())]
        texts = [text for cell in cells if (text := tidy(as_text(cell)))]
        is_single = len(cells) == 1 and type(cells[0]) not in LISTS
        marked = [text for text in texts if is_single or text.casefold() in lost_codes(table.keys)]
        cause = f"the value is {show(marked[0]) if marked else 'empty'}"
        counted = f"the first of {lost.size:,} lost readings" if lost.size > 1 else "1 lost reading"
        table.warn(lost[0], f"{cause}: {counted}.")


def _values(table: Table, columns: list[Column]) -> list[Floats]:
    return parse_numbers(table, columns, _LOST, lost_codes(table.keys), words=True)


def _means(table: Table) -> Entries:
    [value], units = _values(table, [table["value"]]), np.ones(len(table))
    present, sd = ~np.isnan(value), np.full(len(table), np.nan)
    if "units" in table:
        # A code such as 99 for a lost value is an ordinary number of units.
        codes = [x for x in lost_codes(table.keys) if (n := plain_number(x)) is None or n < 0]
        [units] = parse_numbers(table, [column := table["units"]], _UNITS, codes)
        unknown = present & np.isnan(units) & ~column.is_empty()
        table.refuse(column, unknown, f"is not a finite number. {_UNITS}")
        table.refuse(column, (units < 0) | (present & (units == 0)), f"is not above 0. {_UNITS}")
        units = np.nan_to_num(units, nan=1.0)
    if (several := present & (units > 1)).any() and "sd" in table:
        remedy = f"Correct or empty it, or leave the column out:\n  {table.line_without('sd')}"
        part = table.take(several)
        [sd[several]] = parse_numbers(part, [part["sd"]], remedy, lost_codes(table.keys))
        table.refuse(table["sd"], sd < 0, f"is negative. {remedy}")
    squares = np.where(several, (units - 1) * sd**2, 0.0)
    # A filled-in allocation may still list the items that were given nothing.
    return Entries(np.arange(len(table)), value, units, squares).only(units != 0)


def _replicates(table: Table) -> Entries:
    """Each cell of several columns, or each member of a list in a cell, is one reading."""
    if len(columns := table.columns["value"]) > 1:
        filled = ~np.column_stack([column.is_empty() for column in columns])
        # Empty cells at its end make a row ragged. One before a filled cell was lost.
        kept = np.logical_or.accumulate(filled[:, ::-1], axis=1)[:, ::-1]
        row, value = np.nonzero(kept)[0], np.column_stack(_values(table, columns))[kept]
    else:
        cells = columns[0].cells[columns[0].codes]
        lists = [x if type(x) in LISTS else [x] if as_text(x) else [] for x in cells]
        check_limits(table.name, cells=sum(map(len, lists)))
        row = np.repeat(np.arange(len(lists)), list(map(len, lists)))
        members = replace(Column.of(list(chain.from_iterable(lists))), title=columns[0].title)
        [value] = _values(table.take(row), [members])
    counts, asked = np.bincount(row, minlength=len(table)), rough_numbers(table, "units")
    several = (counts > 0) & (asked > 1)
    if (differs := several & (asked != counts)).any():
        message = (
            f"units is {asked[differs][0]:g}, but the row has {counts[differs][0]} of them side "
            "by side, and each counts as one unit. If they are means, give each its own row."
        )
        # A few more or fewer readings than were asked for are usual, but half suggests means.
        if 2 * (several & (asked >= 2 * counts)).sum() > several.sum():
            raise table.error(first(differs), message, {"if not": table.line_without("units")})
        table.warn(first(differs), message)
    bare = np.flatnonzero((counts == 0) & (asked != 0))
    at = np.searchsorted(row, bare)
    row, value = np.insert(row, at, bare), np.insert(value, at, np.nan)
    return Entries(row, value, np.ones(row.size), np.zeros(row.size))


def _whole_numbers(table: Table, columns: list[Column]) -> list[Floats]:
    parsed = parse_numbers(table, columns, _LOST, lost_codes(table.keys))
    for column, counts in zip(columns, parsed, strict=True):
        table.refuse(
            column,
            (counts < 0) | (counts > np.floor(counts)) | (counts > _MOST_COUNTED),
            "is not a count. Use a whole number from 0. A share or a mean goes in value, with "
            "units, and a code for a lost reading under `missing`.",
        )
    return parsed


def _tallies(table: Table) -> Entries:
    left, right = (table[role] for role in ("successes", "failures", "trials") if role in table)
    part, other = _whole_numbers(table, [left, right])
    lost = np.isnan(part) & ((other != 0) | ("trials" not in table))
    remedy = "is not a count. Fill it in, or empty {} too for a lost reading."
    table.refuse(right, ~lost & np.isnan(other), remedy.format(left.title))
    if "trials" in table:
        remedy = "If the second column counts the other outcome, name them successes and failures."
        fault = f"is more than {right.title}. Are the two swapped? {remedy}"
        table.refuse(left, part > other, fault)
        other = other - part
    else:
        table.refuse(left, lost & ~np.isnan(other), remedy.format(right.title))
    return _runs(table, (1.0, 0.0), [part, other] if "successes" in table else [other, part], lost)


def _counts(table: Table) -> Entries:
    """A pivot table leaves a count of 0 empty, so only a mark or an empty row is a loss."""
    counts = _whole_numbers(table, table.columns["counts"])
    empty = np.array([column.is_empty() for column in table.columns["counts"]])
    lost = empty.all(axis=0) | (np.isnan(counts) & ~empty).any(axis=0)
    return _runs(table, table.keys.ratings, counts, lost)


def _runs(table: Table, ratings: tuple[float, ...], counts: list[Floats], lost: Flags) -> Entries:
    """An entry for each run of equal readings, and one more for a row that lost some."""
    units = np.column_stack([*counts, lost & (rough_numbers(table, "units") != 0)])
    row, kind = np.nonzero(units > 0)
    return Entries(row, np.array([*ratings, np.nan])[kind], units[row, kind], np.zeros(row.size))
