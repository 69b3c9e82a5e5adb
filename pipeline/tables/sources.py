"""From a path or a DataFrame to a table, in whichever format the content shows."""

import os
import re
from dataclasses import replace
from typing import TypeAlias

import pandas as pd

from pipeline.common.errors import InputError
from pipeline.common.progress import progress, reached
from pipeline.tables import journal
from pipeline.tables.column import Column
from pipeline.tables.decoding import check_limits, decode, read_bytes
from pipeline.tables.delimited import from_delimited
from pipeline.tables.guessing import missing_columns
from pipeline.tables.header import HEADER_ROWS, Layout, find_header, titles_of
from pipeline.tables.parquet import from_parquet, is_parquet
from pipeline.tables.records import from_json, is_json
from pipeline.tables.selection import selected
from pipeline.tables.table import Table
from pipeline.tables.workbook import from_workbook, is_workbook

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def read_table(source: Source, layout: Layout, frame_name: str) -> Table:
    """The rows of a file or DataFrame that hold something, and that `where` keeps."""
    if isinstance(source, pd.DataFrame):
        return _checked(_from_frame(frame_name, source, layout))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a DataFrame, not {type(source).__name__}.")
    with progress(f"Reading {(name := os.fspath(source))}"):
        return _checked(_from_bytes(name, read_bytes(name), layout))


def _from_bytes(name: str, data: bytes, layout: Layout) -> Table:
    if is_workbook(data):
        return from_workbook(name, data, layout)
    if is_parquet(data):
        return from_parquet(name, data, layout)
    encoding = None if journal.is_journal(data) else layout.keys.encoding
    text, is_guessed = decode(name, journal.without_torn_row(name, data), encoding)
    data = text.rstrip("\x1a").encode()  # Ctrl-Z ends the files of some old instruments.
    del text
    if data.startswith(b"```"):  # It was copied from a chat or a README, with its fence.
        data = re.sub(rb"\A```\w*|```\s*\Z", b"", data)
    table = (from_json if is_json(data) else from_delimited)(name, data, layout)
    return replace(table, is_guessed=is_guessed)


def _checked(table: Table) -> Table:
    reached(f"{len(table):,} rows")
    if not table.header:
        raise table.error(None, "holds no rows. Was it saved before they were entered?")
    if not table.layout.rank(table.header):
        columns = map(table.load, range(min(len(table.header), HEADER_ROWS)))
        body = zip(*(column.cells[column.codes[:HEADER_ROWS]] for column in columns), strict=True)
        raise missing_columns(table.header_place, [table.header, *body], table.layout)
    check_limits(table.name, cells=len(table) * sum(map(len, table.positions.values())))
    return selected(table)


def _from_frame(name: str, frame: pd.DataFrame, layout: Layout) -> Table:
    labels = frame.index.to_flat_index().to_numpy(object)
    if layout.recognised(frame.index.names) - layout.recognised(frame.columns):
        frame = frame.reset_index(allow_duplicates=True)
    header = titles_of(list(frame.columns))
    if not layout.keys.header and find_header([header], layout) is None:
        header = [""] * len(header)
    return Table(name, labels, "frame", header, lambda at: Column.of(frame.iloc[:, at]), layout)
