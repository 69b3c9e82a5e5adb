"""Delimited text in which every line is one full row, which pandas splits several times as fast.

Its parser pads short rows and forgives stray quotes, so it gets only text that has neither.
"""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pipeline.tables.column import Column
from pipeline.tables.decoding import MAX_CELLS
from pipeline.tables.header import Layout
from pipeline.tables.table import Block, Head, Table, gather

_SAMPLE_CELLS = 150_000
_NEWLINE, _QUOTE = b'\n"'


def from_regular(
    name: str, body: bytes, separator: str, first_row: int, head: Head, layout: Layout
) -> Table | None:
    """The table in `body`, the UTF-8 below the header, or None if that is not regular."""
    width = len(head.titles)
    body = body.rstrip(b"\r\n").replace(b"\r\n", b"\n") + b"\n"
    may_repeat_header = all(str(title).encode() in body for title in head.titles)
    if width < 2 or may_repeat_header or not _is_regular(body, ord(separator), width):
        return None

    def read(columns: Iterable[int], rows: int | None = None) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(body),
            sep=separator,
            header=None,
            usecols=list(columns),
            dtype=object,  # As a category, 007 may become 7.
            nrows=rows,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )

    sample = read(range(width), _SAMPLE_CELLS // width + 1)
    repeats = {at for at in range(width) if sample[at].nunique() <= max(len(sample) // 2, 20)}
    frame = read(repeats.union(head.used))

    def column(at: int) -> list[Any] | Column:
        cells = (frame if at in frame else read([at]))[at].to_numpy()
        if at not in repeats:
            return list(cells.tolist())
        codes, stored = pd.factorize(cells)
        return Column("", stored, codes.astype(np.int64))

    block = Block(np.arange(first_row, first_row + len(frame)), column)
    return gather(name, "text", head, layout, [block], bulky=set(range(width)) - repeats)


def _is_regular(body: bytes, separator: int, width: int) -> bool:
    if b"\r" in body or body.startswith("\ufeff".encode()):
        return False
    letters = np.frombuffer(body, np.uint8)
    is_end = (letters == separator) | (letters == _NEWLINE)
    cells = np.count_nonzero(is_end)
    if cells > MAX_CELLS or cells != width * body.count(b"\n"):
        return False
    ends = np.flatnonzero(is_end)
    if (letters[ends[width - 1 :: width]] != _NEWLINE).any():
        return False
    if b'"' not in body:
        return True
    # Every quote must be the first or the last letter of a cell that has both.
    starts = np.concatenate([[0], ends[:-1] + 1])
    quoted = (letters[starts] == _QUOTE) & (letters[ends - 1] == _QUOTE) & (ends - starts > 1)
    return 2 * int(np.count_nonzero(quoted)) == body.count(b'"')
