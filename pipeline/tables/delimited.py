"""Text with a separator between cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from pipeline.common.errors import InputError
from pipeline.tables.decoding import check_cell_count
from pipeline.tables.grid import Rows, from_rows
from pipeline.tables.guessing import missing_header
from pipeline.tables.header import Layout, Row, find_header
from pipeline.tables.regular import from_regular
from pipeline.tables.table import BLOCK_ROWS, Head, Table

_SEPARATORS = (",", ";", "\t", "|")
_NO_SEPARATOR = "\x1f"
_JSON = re.compile(r'[\s\[{]*"[^"]*"\s*:')
_WHOLE_OBJECT = re.compile(r"\s*(\{.*\}\s*)?$")


def from_delimited(
    name: str,
    top: list[str],
    rest: Iterable[str],
    line_count: int,
    utf8: bytes | None,
    layout: Layout,
) -> Table:
    """Read the lines `top`, among which is the header, and the `rest`.

    `utf8` is all of that, without a byte-order mark, if it is at hand in that encoding.
    """
    start, separator = _find_header(name, top, layout)
    lines = chain(top[start:], rest)
    header = next(_parsed(name, lines, separator, start + 1, size=1))[1][0]
    head = Head.of(f"{name}, row {start + 1}", header, layout)
    check_cell_count(name, (line_count - start - 1) * len(head.used))
    above = start + _lines_in(header)
    table = None
    # Among priors, empty rows need a look.
    if utf8 is not None and layout.shapes[0] and above < len(top):
        offset = len("".join(top[:above]).encode())
        table = from_regular(name, utf8[offset:], separator, above + 1, head, layout)
    if table is None:
        table = from_rows(name, "text", head, layout, _parsed(name, lines, separator, above + 1))
    return replace(table, usual_decimal_mark="," if separator == ";" else ".")


def _find_header(name: str, top: list[str], layout: Layout) -> tuple[int, str]:
    """The header's line and the separator, which is the one that reveals the most columns."""
    candidates, searched = [], []
    for separator in _SEPARATORS:
        # Each line is tried as a fresh start, so a stray quote in a title does no harm.
        rows = [_first_record(top[line:], separator) for line in range(len(top))]
        searched.append([(f"{name}, row {line + 1}", row) for line, row in enumerate(rows)])
        if (start := find_header(rows, layout)) is not None:
            header = rows[start]
            candidates.append((len(layout.recognised(header)), -start, len(header), separator))
    if not candidates:
        if any(_JSON.match(line) for line in top):
            row = next((i for i, line in enumerate(top, 1) if not _WHOLE_OBJECT.match(line)), 1)
            raise InputError(
                f"{name}, row {row}: this is JSON, but not JSON Lines. Write one whole object on "
                "each line, with no brackets around them, and no commas or comments between."
            )
        raise missing_header(name, searched, layout)
    _, negated_start, width, separator = max(candidates)
    # In a single column, a comma is part of a name or a number.
    return -negated_start, separator if width > 1 else _NO_SEPARATOR


def _first_record(lines: list[str], separator: str) -> list[str]:
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _parsed(
    name: str, lines: Iterable[str], separator: str, first_row: int, size: int = BLOCK_ROWS
) -> Iterator[Rows]:
    # Unless strict, an unclosed quote swallows the rest of the file.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    while True:
        before = reader.line_num
        records: list[Row] = []
        try:
            records.extend(islice(reader, size))
        except csv.Error as error:
            row = first_row + before + sum(map(_lines_in, records))
            raise InputError(
                f"{name}, row {row}: cannot be split into cells ({error}). "
                "Look for a stray or missing quotation mark."
            ) from None
        if not records:
            return
        offsets = np.arange(len(records))
        if reader.line_num - before > len(records):
            offsets = np.cumsum([0, *map(_lines_in, records[:-1])])
        yield first_row + before + offsets, records


def _lines_in(record: Row) -> int:
    text = ",".join(map(str, record))
    return 1 + text.count("\n") + text.count("\r") - text.count("\r\n")
