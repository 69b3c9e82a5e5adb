"""Text with a separator between cells, which pyarrow splits."""

import csv
import io
import re
from contextlib import suppress
from statistics import multimode
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pipeline.common.errors import InputError
from pipeline.tables.cells import Integers, is_blank
from pipeline.tables.column import Column
from pipeline.tables.decoding import check_limits
from pipeline.tables.guessing import missing_header
from pipeline.tables.header import HEADER_ROWS, Layout, find_header, titles_of
from pipeline.tables.table import Table

_SEPARATORS = ("\t", ";", "|", ",")  # A comma comes last, since it may also be a decimal mark.
_NO_SEPARATOR = "\x1f"
_TOP_BYTES = 2**22
_QUOTED = rb'"[^"]*+(?:""[^"]*+)*+"'


def from_delimited(name: str, text: bytes, layout: Layout) -> Table:
    """`text` is UTF-8."""
    check_limits(name, rows=_line_count(text) - 1)
    top = text[:_TOP_BYTES].splitlines(True)[:HEADER_ROWS]
    start, separator, header = _find_header(name, [x.decode(errors="ignore") for x in top], layout)
    if len(header) == 1:  # In a single column, a comma is part of a name or a number.
        separator = _NO_SEPARATOR
    body = text[sum(map(len, top[:start])) :]
    lines, used = _line_count(body), sum(map(len, layout.match(header).found.values()))
    check_limits(name, size=lines * len(header), cells=(lines - 1) * used)  # Short rows are padded.

    body = _with_sound_quotes(name, body, separator, start + 1)
    cells, widths = _split(body, separator, len(header))
    rows, skipped = start + 1 + np.arange(len(widths)), int(any(header))
    if lines > len(widths):  # Some cells hold line breaks.
        breaks = sum(pc.count_substring_regex(each, r"\r\n|\r|\n").to_numpy() for each in cells)
        rows += np.cumsum(breaks) - breaks

    def load(position: int) -> Column:
        return Column.of(cells[position][skipped:].to_pandas())

    mark = "," if separator == ";" else "."
    table = Table(name, rows[skipped:], "delimited", header, load, layout, start + 1, mark)
    _check_widths(table, widths[skipped:])
    return table


def _line_count(text: bytes) -> int:
    ends = text.count(b"\n") + (b"\r" in text and text.count(b"\r") - text.count(b"\r\n"))
    return ends + (not text.endswith((b"\n", b"\r")))


def _find_header(name: str, top: list[str], layout: Layout) -> tuple[int, str, list[str]]:
    """Its line, the separator that reveals the most columns, and the titles."""
    # Each line is tried as a fresh start, so a stray quote in a title does no harm.
    splits = {
        separator: [_first_row(top[line:], separator) for line in range(len(top))]
        for separator in _SEPARATORS
    }
    candidates = [
        (len(layout.recognised(rows[start])), -start, len(rows[start]), separator)
        for separator, rows in splits.items()
        if (start := find_header(rows, layout)) is not None
    ]
    if candidates:
        _, negated_start, _, separator = max(candidates)
        return -negated_start, separator, titles_of(splits[separator][-negated_start])
    separator = max(splits, key=lambda each: sum(len(row) > 1 for row in splits[each]))
    if layout.keys.header:
        raise missing_header(name, splits[separator], layout)
    widths = [len(row) for row in splits[separator] if not is_blank(row)] or [1]
    # Rows of replicates may be ragged, so any column that the keys name counts.
    named = [at + 1 for ats in layout.match([""] * max(widths)).found.values() for (at,) in ats]
    return 0, separator, [""] * max([min(multimode(widths)), *named])


def _first_row(lines: list[str], separator: str) -> list[str]:
    with suppress(csv.Error):
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    return []


def _with_sound_quotes(name: str, body: bytes, separator: str, first_row: int) -> bytes:
    """pyarrow lets an unclosed quote swallow rows, and takes one after a space as text."""
    if b'"' not in body:
        return body
    other = rb"[^%b\r\n]" % separator.encode()  # neither a separator nor a line break
    if b' "' in body:
        body = re.sub(rb"(?<!%b) *+(%b)" % (other, _QUOTED), rb"\1", body)
    sound = rb'(?:[^"]++|(?<!%b)%b *+(?!%b)|(?<=%b)")*+' % (other, _QUOTED, other, other)
    end = next(re.finditer(sound, body)).end()
    if end < len(body):
        raise InputError(
            f"{name}, row {first_row - 1 + _line_count(body[: end + 1])}: cannot be split into "
            "cells. Look for a stray or missing quotation mark."
        )
    return body


def _split(body: bytes, separator: str, width: int) -> tuple[list[Any], Integers]:
    """`width` columns of text, and the number of cells in each row, less any empty extra ones."""
    evened: list[str] = []  # The rows of another width are set aside, and then split again.
    counts: dict[int, int] = {}

    def set_aside(row: Any) -> str:
        _, count, number, text = row
        if count < width:
            text, count = text + separator * (width - count), count if text.strip() else width
        else:
            text, *extra = text.rsplit(separator, count - width)
            is_padding = all(cell.strip() in ("", '""') for cell in extra)
            text, count = (text, width) if is_padding else (separator * (width - 1), count)
        evened.append(text)
        counts[number - 2] = count
        return "skip"

    def read(text: bytes) -> Any:
        names = list(map(str, range(width)))
        return pyarrow.csv.read_csv(
            io.BytesIO(b"\n" + text + b"\n"),  # so that no cell passes for a byte-order mark
            # One block, because no row may be longer than a block.
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(text) + 9, column_names=names
            ),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )[1:]

    table = read(body.removesuffix(b"\n").removesuffix(b"\r"))
    widths = np.full(len(table) + len(counts), width)
    if counts:
        widths[at := list(counts)] = list(counts.values())
        order = np.concatenate([np.delete(np.arange(len(widths)), at), at])
        table = pa.concat_tables([table, read("\n".join(evened).encode())]).take(np.argsort(order))
    return table.columns, widths


def _check_widths(table: Table, widths: Integers) -> None:
    """A row of the wrong length may have been split in the wrong places."""
    width = len(table.header)
    may_lack = {*table.layout.optional, *table.layout.secondary} - {"stage", "batch"}
    needed = [
        at
        for role, places in table.positions.items()
        if role not in may_lack and (role != "stage" or role in table.layout.optional)
        for at in ([min(places)] if role in ("value", "counts", "items") else places)
    ]
    for position in map(int, np.flatnonzero((widths > width) | (widths <= max([-1, *needed])))):
        if (count := widths[position]) > width:
            above = "under a header of" if any(table.header) else "where other rows have"
            raise table.error(
                position,
                f"{count} cells {above} {width}. Put quotes around a name or number that holds "
                "the separator, such as a decimal comma. If they are further replicates, give "
                "their columns titles.",
            )
        if not is_blank(table.used[at][position] for at in table.used):
            title = table.title(min(at for at in needed if at >= count))
            raise table.error(
                position,
                f"the row ends before the column {title!r}. Complete it, with the same separator "
                "as the others, or remove it.",
            )
