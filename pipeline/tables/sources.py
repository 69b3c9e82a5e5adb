"""From a path or a DataFrame to a table, in whichever format the content shows."""

import os
import re
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError
from pipeline.common.progress import progress, reached
from pipeline.tables import journal
from pipeline.tables.cells import as_cells
from pipeline.tables.column import Column
from pipeline.tables.decoding import (
    NAME_THE_ENCODING,
    USUAL_CODE_PAGE,
    check_limits,
    decode,
    read_bytes,
)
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
    with progress(f"Reading {os.fspath(source)}"):
        return _from_file(os.fspath(source), layout)


def _from_file(name: str, layout: Layout) -> Table:
    data = read_bytes(name)
    if is_workbook(data):
        return _checked(from_workbook(name, data, layout))
    if is_parquet(data):
        return _checked(from_parquet(name, data, layout))
    encoding = None if journal.is_journal(data) else layout.keys.encoding
    if (decoded := decode(journal.without_torn_row(name, data), encoding)) is None:
        raise InputError(
            f"{name}: not a text file in UTF-8, UTF-16 with a byte-order mark or "
            f"{encoding or USUAL_CODE_PAGE}, and not xlsx or Parquet. If it is text, "
            f"{NAME_THE_ENCODING} or `encoding: utf-16-le`."
        )
    # Ctrl-Z ends the files of some instruments' DOS-era software.
    text = decoded[0].rstrip("\x1a").encode()
    if text.startswith(b"```"):  # It was copied from a chat or a README, with its fence.
        text = re.sub(rb"\A```\w*|```\s*\Z", b"", text)
    is_guessed = decoded[1] == USUAL_CODE_PAGE and not encoding
    del data, decoded
    try:
        table = (from_json if is_json(text) else from_delimited)(name, text, layout)
        return _checked(replace(table, is_guessed=True) if is_guessed else table)
    except InputError as error:
        if is_guessed and not str(error).isascii():
            raise InputError(f"{error}\nIf letters look wrong, {NAME_THE_ENCODING}.") from None
        raise


def _checked(table: Table) -> Table:
    reached(f"{len(table):,} rows")
    if not table.header:
        raise table.error(None, "holds no rows. Was it saved before they were entered?")
    if not table.layout.rank(table.header):
        top = range(min(len(table), HEADER_ROWS))
        columns = map(table.load, range(min(len(table.header), HEADER_ROWS)))
        body = zip(*([column[row] for row in top] for column in columns), strict=True)
        raise missing_columns(table.header_place, table.header, list(body), table.layout)
    check_limits(table.name, cells=len(table) * sum(map(len, table.positions.values())))
    return selected(table)


def _from_frame(name: str, frame: pd.DataFrame, layout: Layout) -> Table:
    def load(position: int) -> Column:
        column = frame.iloc[:, position]
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            return Column.of(column.to_numpy())
        return Column.of(np.where(column.isna(), None, column.astype(object)).tolist())  # type: ignore[call-overload]

    labels = as_cells(frame.index.tolist())
    if layout.recognised(frame.index.names) - layout.recognised(frame.columns):
        frame = frame.reset_index(allow_duplicates=True)
    header = titles_of(list(frame.columns))
    if not layout.keys.header and find_header([header], layout) is None:
        header = [""] * len(header)
    return Table(name, labels, "frame", header, load, layout.for_header(header), name)
