"""From a path or a DataFrame to a table, in whichever format the content shows."""

import codecs
import io
import os
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError
from pipeline.tables import workbook
from pipeline.tables.cells import Cells, as_cells
from pipeline.tables.decoding import check_row_count, find_encoding, read_bytes
from pipeline.tables.delimited import from_delimited
from pipeline.tables.grid import Rows, from_rows
from pipeline.tables.guessing import missing_columns, missing_header
from pipeline.tables.header import HEADER_ROWS, Layout, find_header
from pipeline.tables.journal import without_torn_row
from pipeline.tables.jsonl import from_json_lines, is_json_lines
from pipeline.tables.parquet import from_parquet, is_parquet
from pipeline.tables.selection import selected
from pipeline.tables.table import BLOCK_ROWS, Block, Head, Table, gather

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def source_name(source: Source, frame_name: str) -> str:
    """What messages call a source."""
    if isinstance(source, pd.DataFrame):
        return frame_name
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a DataFrame, not {type(source).__name__}.")
    return os.fspath(source)


def read_table(
    source: Source, layout: Layout, frame_name: str, known_items: Collection[str] = ()
) -> Table:
    """The rows of a file or DataFrame that `where` keeps."""
    name = source_name(source, frame_name)
    if isinstance(source, pd.DataFrame):
        table = _from_frame(name, source, layout)
    elif workbook.is_workbook(data := read_bytes(name)):
        table = _from_workbook(name, data, layout)
    elif is_parquet(data):
        table = from_parquet(name, data, layout)
    else:
        table = _from_text(name, without_torn_row(name, data), layout, known_items)
    return selected(table, layout.keys)


def _from_frame(name: str, frame: pd.DataFrame, layout: Layout) -> Table:
    labels = as_cells(frame.index.tolist())
    if layout.recognised(frame.index.names) - layout.recognised(frame.columns):
        frame = frame.reset_index(allow_duplicates=True)
    header = list(frame.columns)
    if not layout.rank(header):
        sample = frame.head(HEADER_ROWS).itertuples(index=False, name=None)
        raise missing_columns(name, header or ["(no columns)"], list(sample), layout)
    block = Block(labels, lambda position: _frame_cells(frame.iloc[:, position]))
    return gather(name, "frame", Head.of(name, header, layout), layout, [block])


def _frame_cells(column: "pd.Series[Any]") -> list[Any] | Cells:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    cells = column.astype(object).to_numpy(copy=True)
    cells[column.isna().to_numpy()] = None
    return list(cells)


def _from_workbook(name: str, data: bytes, layout: Layout) -> Table:
    tables: dict[str, Table] = {}
    searched = []
    for title, rows in workbook.visible_sheets(name, data):
        sheet = f"{name}, sheet {title!r}"
        top = list(islice(rows, HEADER_ROWS))
        start = find_header([cells for _, cells in top], layout)
        if start is None:
            searched.append([(f"{sheet}, row {number}", cells) for number, cells in top])
        else:
            head = Head.of(f"{sheet}, row {top[start][0]}", top[start][1], layout)
            chunks = _in_chunks(chain(top[start + 1 :], rows))
            tables[title] = from_rows(sheet, "workbook", head, layout, chunks)
    if not tables:
        raise missing_header(name, searched, layout)
    ranks = {title: layout.rank(table.header) for title, table in tables.items()}
    best = [title for title in tables if ranks[title] == max(ranks.values())]
    filled = [title for title in best if len(tables[title])] or best[:1]
    if len(filled) > 1:
        raise InputError(
            f"{name}: the sheets {filled[0]!r} and {filled[1]!r} both hold such a table. "
            "Save each as its own file, or hide the one that is not wanted."
        )
    return tables[filled[0]]


def _in_chunks(rows: Iterator[tuple[int, list[object]]]) -> Iterator[Rows]:
    while chunk := list(islice(rows, BLOCK_ROWS)):
        yield np.array([number for number, _ in chunk]), [cells for _, cells in chunk]


def _from_text(name: str, data: bytes, layout: Layout, known_items: Collection[str]) -> Table:
    line_count = max((data.count(end) for end in (b"\n", b"\r") if end in data), default=0)
    check_row_count(name, line_count - 1)
    encoding = find_encoding(name, data, known_items)
    # Ctrl-Z ends files from some instruments' DOS-era software.
    content = data if encoding.name.startswith(("utf-16", "utf-32")) else data.rstrip(b"\x1a")

    def lines() -> Iterable[str]:
        return io.TextIOWrapper(io.BytesIO(content), encoding.name, newline="")

    rest = lines()
    top = list(islice(rest, HEADER_ROWS))
    if is_json_lines(top):
        check_row_count(name, line_count)
        table = from_json_lines(name, lines, layout)
    else:
        is_utf8 = encoding.name.startswith("utf-8")
        utf8 = content.removeprefix(codecs.BOM_UTF8) if is_utf8 else None
        table = from_delimited(name, top, rest, line_count, utf8, layout)
    if encoding.guessed:
        _warn_of_guess(table, encoding.name)
    return table


def _warn_of_guess(table: Table, encoding: str) -> None:
    for column in table.columns.get("item", ()):
        for code, item in enumerate(column.stored):
            if not str(item).isascii():
                table.warn(
                    column.first_row(code),
                    f"the file is not UTF-8, so it was read as {encoding}, which gives {item!r}. "
                    "If that is wrong, save it as CSV UTF-8.",
                )
                return
