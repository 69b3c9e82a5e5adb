"""One form for every source: the wanted columns' raw cells, and the row that each came from."""

import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from pipeline.common.errors import InputError, InputWarning
from pipeline.common.progress import reached
from pipeline.tables import titles
from pipeline.tables.cells import Cells, Flags, as_text, first, show
from pipeline.tables.column import Column, ColumnBuilder
from pipeline.tables.decoding import check_cell_count
from pipeline.tables.header import JOURNAL_COLUMNS, WHERE, Layout, Row, column_name, locate_columns

BLOCK_ROWS = 1000  # Larger blocks outlive the young generation of Python's garbage collector.

# Looking a cell up among many is slower than parsing a number, but faster than checking a name.
_MOST_SHARED_NUMBERS = 2000
_MOST_SHARED_NAMES = 200_000
_MOST_LEVELS = 20
_MOST_WATCHED = 16
_MOST_SUSPECTS = 4

Kind = Literal["text", "workbook", "records", "frame"]


class Block(NamedTuple):
    """Some rows: the user's numbers for them, and the cells of the column at a position.

    Those are a list, an array of numbers, or a column of text.
    """

    rows: Cells
    column: Callable[[int], list[Any] | Cells | Column]


@dataclass(frozen=True)
class Place:
    """Where rows came from, so that a message can name one."""

    name: str
    rows: Cells  # the user's own row numbers, or a DataFrame's index
    kind: Kind

    def __len__(self) -> int:
        return len(self.rows)

    def row(self, position: int) -> str:
        return f"{'index' if self.kind == 'frame' else 'row'} {self.rows[position]}"

    def error(self, position: int, message: str) -> InputError:
        return InputError(f"{self.name}, {self.row(position)}: {message}")

    def warn(self, position: int, message: str) -> None:
        warnings.warn(f"{self.name}, {self.row(position)}: {message}", InputWarning, stacklevel=3)


@dataclass(frozen=True)
class Table(Place):
    header: Row
    columns: dict[str, list[Column]]  # by role
    ignored: list[Column] = field(default_factory=list)  # those that may deserve a notice
    usual_decimal_mark: str = "."

    def __getitem__(self, role: str) -> Column:
        return self.columns[role][0]

    def only(self, kept: Flags) -> "Table":
        def cut(columns: list[Column]) -> list[Column]:
            return [column.only(kept) for column in columns]

        if kept.all():
            return self
        columns = {role: cut(columns) for role, columns in self.columns.items()}
        return replace(self, rows=self.rows[kept], columns=columns, ignored=cut(self.ignored))

    def refuse(self, column: Column, wrong: Flags, complaint: str) -> None:
        if wrong.any():
            position = first(wrong)
            raise self.error(position, f"{column.title} {show(column[position])} {complaint}")


class Head(NamedTuple):
    """A header, and the positions of each role's columns in it."""

    titles: Row
    positions: dict[str, list[int]]

    @classmethod
    def of(cls, place: str, header: Row, layout: Layout) -> "Head":
        return cls(header, locate_columns(place, header, layout))

    @property
    def used(self) -> list[int]:
        return list(dict.fromkeys(at for places in self.positions.values() for at in places))


def gather(
    name: str,
    kind: Kind,
    head: Head,
    layout: Layout,
    blocks: Iterable[Block],
    bulky: Collection[int] = (),
) -> Table:
    """Join blocks into a table without empty rows. Ignored columns in `bulky` are never read."""
    used = head.used
    suspects, watched = _worth_watching(head, layout, bulky)
    names = [as_text(cell).strip() for cell in head.titles]
    builders = {at: ColumnBuilder(names[at], _MOST_SHARED_NUMBERS) for at in [*used, *suspects]}
    for at in head.positions.get("item", ()):
        builders[at] = ColumnBuilder(names[at], _MOST_SHARED_NAMES)
    builders |= {at: ColumnBuilder(names[at], _MOST_LEVELS, is_exact=False) for at in watched}
    numbers, total = [np.empty(0, np.int64)], 0
    for block in blocks:
        numbers.append(block.rows)
        total += len(block.rows)
        check_cell_count(name, total * len(used))
        reached(f"{total:,} rows")
        for at, builder in list(builders.items()):
            builder.add(block.column(at))
            if builder.has_many and at in watched:
                del builders[at]

    built = {at: builders.pop(at).built() for at in sorted(builders)}
    columns = {
        role: [
            built[at] if layout.keys.names(role) else replace(built[at], title=role)
            for at in places
        ]
        for role, places in head.positions.items()
    }
    ignored = [column for at, column in built.items() if at not in used]
    table = Table(name, np.concatenate(numbers), kind, head.titles, columns, ignored)
    # Where a row's position is its identity, an empty one still counts.
    return table.only(~_empty_rows(table, layout)) if layout.shapes[0] else table


def _worth_watching(
    head: Head, layout: Layout, bulky: Collection[int]
) -> tuple[list[int], list[int]]:
    """Ignored columns whose titles look like part of the readings, and some of the others."""
    if not layout.holds_readings:
        return [], []
    names = list(map(column_name, head.titles))
    meant = layout.claimed.union(JOURNAL_COLUMNS if set(JOURNAL_COLUMNS) <= set(names) else ())
    used = set(head.used)
    ignored = [at for at, name in enumerate(names) if at not in used and name not in meant]
    values = [head.titles[at] for at in head.positions.get("value", ())]
    # A column without a title matters after the values, as under a merged cell. Before, it is
    # an index.
    start = min(head.positions.get("value", [len(names)]))
    ignored = [at for at in ignored if names[at] or at > start]
    replicates = [at for at in ignored if titles.is_replicate_of(head.titles[at], values)]
    counts = [at for at in ignored if titles.is_count(head.titles[at])]
    suspects = [*replicates[:_MOST_SUSPECTS], *counts[:_MOST_SUSPECTS]] if values else []
    if {"successes", "trials"} <= head.positions.keys():
        suspects = [at for at in ignored if names[at] == "failures"]
    others = [at for at in ignored if at not in suspects and at not in bulky]
    return suspects, others[:_MOST_WATCHED]


def _empty_rows(table: Table, layout: Layout) -> Flags:
    empty = np.ones(len(table), dtype=bool)
    for role, columns in table.columns.items():
        if role not in layout.aside and not role.startswith(WHERE):
            for column in columns:
                empty = column.empty(among=empty)
    return empty
