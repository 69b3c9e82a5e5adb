"""One shape for every source: the wanted columns' raw cells, and the row that each came from."""

import csv
import io
import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import TypeAlias

import pandas as pd

from pipeline.errors import InputError, InputWarning
from pipeline.tables.decoding import check_row_count, find_encoding, read_bytes
from pipeline.tables.header import (
    HEADER_ROWS,
    Layout,
    find_header,
    is_blank,
    locate_columns,
    missing_header,
)
from pipeline.tables.workbook import is_workbook, visible_sheets

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_SEPARATORS = (",", ";", "\t", "|")
_NO_SEPARATOR = "\x1f"


@dataclass(frozen=True)
class Table:
    """Cells are text, or whatever a workbook or DataFrame held. An empty one is ""."""

    name: str
    columns: dict[str, list[object]]
    rows: Sequence[object]  # the user's own row numbers, or a DataFrame's index
    usual_decimal_mark: str = "."
    is_frame: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def row(self, position: int) -> str:
        return f"{'index' if self.is_frame else 'row'} {self.rows[position]}"

    def error(self, position: int, message: str) -> InputError:
        return InputError(f"{self.name}, {self.row(position)}: {message}")

    def warn(self, position: int, message: str) -> None:
        warnings.warn(f"{self.name}, {self.row(position)}: {message}", InputWarning, stacklevel=3)


def read_table(
    source: Source, layout: Layout, frame_name: str, known_items: Collection[str] = ()
) -> Table:
    """Read a file or DataFrame. Messages call the latter `frame_name`."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(frame_name, source, layout)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a DataFrame, not {type(source).__name__}.")
    name = os.fspath(source)
    data = read_bytes(name)
    if is_workbook(data):
        return _from_workbook(name, data, layout)
    return _from_text(name, data, layout, known_items)


def _from_frame(name: str, frame: pd.DataFrame, layout: Layout) -> Table:
    labels = frame.index.tolist()
    if layout.recognised(frame.index.names) - layout.recognised(frame.columns):
        frame = frame.reset_index(allow_duplicates=True)
    header = list(frame.columns)
    if not layout.is_header(header):
        raise missing_header(name, [(name, header or ["(no columns)"])], layout)
    positions = locate_columns(name, header, layout)
    wanted = frame.iloc[:, list(positions.values())].astype(object)
    cells = wanted.where(wanted.notna(), "").itertuples(index=False, name=None)
    columns: dict[str, list[object]] = {column: [] for column in positions}
    rows = []
    for label, row in zip(labels, cells, strict=True):
        # Where a row's position is its identity, an empty one still counts.
        if not (layout.required and is_blank(row)):
            rows.append(label)
            for column, cell in zip(columns.values(), row, strict=True):
                column.append(cell)
    return Table(name, columns, rows, is_frame=True)


def _from_workbook(name: str, data: bytes, layout: Layout) -> Table:
    tables: dict[str, Table] = {}
    searched: list[tuple[str, Sequence[object]]] = []
    for title, rows in visible_sheets(name, data):
        sheet = f"{name}, sheet {title!r}"
        head = list(islice(rows, HEADER_ROWS))
        start = find_header([cells for _, cells in head], layout)
        if start is None:
            searched += [(f"{sheet}, row {number}", cells) for number, cells in head]
        else:
            tables[title] = _collect(sheet, chain(head[start:], rows), layout, is_text=False)
    if not tables:
        raise missing_header(name, searched, layout)
    filled = [title for title, table in tables.items() if len(table)] or list(tables)[:1]
    if len(filled) > 1:
        raise InputError(
            f"{name}: the sheets {filled[0]!r} and {filled[1]!r} both hold such a table. "
            "Save each as its own file, or hide the one that is not wanted."
        )
    return tables[filled[0]]


def _from_text(name: str, data: bytes, layout: Layout, known_items: Collection[str]) -> Table:
    check_row_count(name, max(data.count(b"\n"), data.count(b"\r")) - 1)
    encoding = find_encoding(name, data, known_items)
    # Ctrl-Z ends files from some instruments' DOS-era software.
    content = data if encoding.name.startswith(("utf-16", "utf-32")) else data.rstrip(b"\x1a")
    lines = io.TextIOWrapper(io.BytesIO(content), encoding.name, newline="")
    head = list(islice(lines, HEADER_ROWS))
    start, separator = _find_text_header(name, head, layout)
    records = _records(name, chain(head[start:], lines), separator, first_row=start + 1)
    table = _collect(name, records, layout, is_text=True)
    if encoding.guessed:
        _warn_of_guess(table, encoding.name)
    return replace(table, usual_decimal_mark="," if separator == ";" else ".")


def _find_text_header(name: str, head: list[str], layout: Layout) -> tuple[int, str]:
    """The header's line and the separator, which is the one that reveals the most columns."""
    candidates = []
    searched: list[tuple[str, Sequence[object]]] = []
    for separator in _SEPARATORS:
        # Each line is tried as a fresh start, so a stray quote in a title does no harm.
        rows = [_first_record(head[line:], separator) for line in range(len(head))]
        searched += [(f"{name}, row {line + 1}", row) for line, row in enumerate(rows)]
        if (start := find_header(rows, layout)) is not None:
            header = rows[start]
            candidates.append((len(layout.recognised(header)), -start, len(header), separator))
    if not candidates:
        raise missing_header(name, searched, layout)
    _, negated_start, width, separator = max(candidates)
    # In a single column, a comma is part of a name or a number.
    return -negated_start, separator if width > 1 else _NO_SEPARATOR


def _first_record(lines: list[str], separator: str) -> list[str]:
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _records(
    name: str, lines: Iterable[str], separator: str, first_row: int
) -> Iterator[tuple[int, list[str]]]:
    # Unless strict, an unclosed quote swallows the rest of the file.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    row = first_row
    try:
        for cells in reader:
            yield row, cells
            row = first_row + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{name}, row {row}: cannot be split into cells ({error}). "
            "Look for a stray or missing quotation mark."
        ) from None


def _collect(
    name: str, records: Iterator[tuple[int, Sequence[object]]], layout: Layout, *, is_text: bool
) -> Table:
    """Gather the wanted cells from numbered records, of which the first is the header."""
    header_row, header = next(records)
    positions = locate_columns(f"{name}, row {header_row}", header, layout)
    wanted = list(positions.values())
    cells: list[object] = []
    rows: list[int] = []
    first_gap: int | None = None
    for row, record in records:
        if len(record) != len(header):
            if is_text and not is_blank(record):
                _check_width(f"{name}, row {row}", record, len(header), layout, positions)
            record = [*record, *[""] * (len(header) - len(record))]
        picked = [record[position] for position in wanted]
        if is_blank(picked if layout.required else record):
            if first_gap is None:
                first_gap = len(rows)
        elif record != header:  # files joined end to end repeat it
            cells += picked
            rows.append(row)
    columns = {column: cells[offset :: len(wanted)] for offset, column in enumerate(positions)}
    table = Table(name, columns, rows)
    if not layout.required and first_gap is not None and first_gap < len(rows):
        table.warn(
            first_gap,
            "empty rows above this one are skipped. If they stand for tests, fill in a value.",
        )
    return table


def _check_width(
    place: str, record: Sequence[object], width: int, layout: Layout, positions: dict[str, int]
) -> None:
    if not is_blank(record[width:]):
        raise InputError(
            f"{place}: {len(record)} cells under a header of {width}. "
            "Put quotes around a name or number that holds the separator, such as a decimal comma."
        )
    for column in layout.required:
        if positions[column] >= len(record):
            raise InputError(
                f"{place}: the row ends before the column {column!r}. "
                "Complete it, with the header's separator, or remove it."
            )


def _warn_of_guess(table: Table, encoding: str) -> None:
    for position, item in enumerate(table.columns.get("item", ())):
        if not str(item).isascii():
            table.warn(
                position,
                f"the file is not UTF-8, so it was read as {encoding}, which gives {item!r}. "
                "If that is wrong, save it as CSV UTF-8.",
            )
            return
