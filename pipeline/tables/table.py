"""One form for every source: a header, its columns, and the row that each cell came from."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from pipeline.common.errors import InputError, InputWarning
from pipeline.tables.cells import Cells, Flags, Integers, first, show
from pipeline.tables.column import Column
from pipeline.tables.decoding import NAME_THE_ENCODING
from pipeline.tables.header import WHERE, Layout, column_name, is_journal
from pipeline.tables.keys import TableKeys

Format = Literal["delimited", "workbook", "lines", "document", "parquet", "frame"]
Choices = Mapping[str, str] | None  # lines for the plan, each by the case that it suits


@dataclass(frozen=True)
class Origin:
    """Where rows came from, so that a message can name one."""

    name: str
    rows: Cells  # the user's own row numbers, or a DataFrame's index
    format: Format
    is_guessed: bool = field(default=False, kw_only=True)  # whether its code page was assumed

    def __len__(self) -> int:
        return len(self.rows)

    def row(self, position: int) -> str:
        noun = {"frame": "index", "document": "record"}.get(self.format, "row")
        return f"{noun} {self.rows[position]}"

    def error(self, position: int | None, message: str, choices: Choices = None) -> InputError:
        lines = "".join(f"\n  {line}  # {case}" for case, line in (choices or {}).items())
        if self.is_guessed and not message.isascii() and not lines:
            lines = f" If letters look wrong, {NAME_THE_ENCODING}."
        return InputError(f"{self._place(position)}: {message}{lines}")

    def warn(self, position: int | None, message: str) -> None:
        warnings.warn(f"{self._place(position)}: {message}", InputWarning, stacklevel=3)

    def _place(self, position: int | None) -> str:
        return self.name if position is None else f"{self.name}, {self.row(position)}"


@dataclass(frozen=True)
class Table(Origin):
    header: list[str]  # "" for a column without a title
    load: Callable[[int], Column]  # Most columns are never asked for.
    layout: Layout
    header_row: int | None = None
    decimal_mark: str = "."  # the usual one in such a file
    stacked: dict[str, list[Column]] | None = None  # by role, if the file has a column an item

    @cached_property
    def keys(self) -> TableKeys:
        return self.layout.for_header(self.header).keys

    @property
    def header_place(self) -> str:
        return self.name if self.header_row is None else f"{self.name}, row {self.header_row}"

    @property
    def is_journal(self) -> bool:
        return is_journal(self.header)

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        """Those of each role's columns, for the roles that the header has."""
        found = self.layout.match(self.header).found
        for role, places in found.items():
            is_needed = role == "batch" or role not in self.layout.secondary
            counts = Counter(at[0] for at in places for _ in at)
            if is_needed and (twice := [at for at, count in counts.items() if count > 1]):
                cause = f"the column {self.title(twice[0])!r} appears twice"
                raise InputError(f"{self.header_place}: {cause}. Rename or remove one.")
        return {role: [at[0] for at in places] for role, places in found.items()}

    @cached_property
    def used(self) -> dict[int, Column]:
        """The columns that have a role, by position."""
        return {at: self.column(at) for places in self.positions.values() for at in places}

    @cached_property
    def columns(self) -> dict[str, list[Column]]:
        positions = self.positions.items()
        return self.stacked or {role: [self.used[at] for at in ats] for role, ats in positions}

    def __contains__(self, role: str) -> bool:
        return role in (self.stacked or self.positions)

    def __getitem__(self, role: str) -> Column:
        return self.columns[role][0]

    def title(self, position: int) -> str:
        """What the keys call a column."""
        return self.header[position] or str(position + 1)

    def titles(self, role: str) -> list[str]:
        return [self.title(at) for at in self.positions.get(role, ())]

    def column(self, position: int) -> Column:
        return replace(self.load(position), title=self.header[position] or f"column {position + 1}")

    def ignored(self) -> list[int]:
        """The positions of the columns that have no role, and that `ignore` does not list."""
        meant = set(map(column_name, self.keys.names("ignore") + self.keys.names("label")))
        negated = [WHERE + title for title in self.keys.negated]  # These may still vary.
        taken = {at for role, ats in self.positions.items() if role not in negated for at in ats}
        unused = (at for at in range(len(self.header)) if at not in taken)
        return [at for at in unused if column_name(self.title(at)) not in meant]

    def take(self, rows: Flags | Integers) -> "Table":
        def load(position: int) -> Column:
            return (self.used.get(position) or self.load(position)).take(rows)

        if rows.dtype == bool and rows.all():
            return self
        return replace(self, rows=self.rows[rows], load=load)

    def line_without(self, role: str) -> str:
        return self.keys.line_ignoring(*self.titles(role))

    def refuse(self, column: Column, wrong: Flags, fault: str, choices: Choices = None) -> None:
        if wrong.any():
            raise self.error(
                first(wrong), f"{column.title} {show(column[first(wrong)])} {fault}", choices
            )
