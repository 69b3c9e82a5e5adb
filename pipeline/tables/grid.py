"""A table from rows of cells, as delimited text and worksheets hold them."""

from collections.abc import Iterable, Iterator
from operator import itemgetter

import numpy as np

from pipeline.common.errors import InputError
from pipeline.tables.cells import Cells, as_text, first, is_blank
from pipeline.tables.header import Layout, Row
from pipeline.tables.table import Block, Head, Kind, Table, gather

Rows = tuple[Cells, list[Row]]  # some rows' numbers, and their cells


def from_rows(name: str, kind: Kind, head: Head, layout: Layout, chunks: Iterable[Rows]) -> Table:
    gaps: list[int] = []

    def blocks() -> Iterator[Block]:
        for numbers, records in chunks:
            if set(map(len, records)) != {len(head.titles)}:
                records = _evened(name, kind, head, layout, (numbers, records))
            # Files joined end to end repeat the header.
            if head.titles in records or not layout.shapes[0]:
                blank = np.array(list(map(is_blank, records)), dtype=bool)
                gaps.extend(numbers[blank][:1])
                kept = ~blank & [record != head.titles for record in records]
                numbers, records = numbers[kept], [records[i] for i in np.flatnonzero(kept)]
            yield _block(numbers, records)

    table = gather(name, kind, head, layout, blocks())
    if not layout.shapes[0] and gaps and (below := table.rows > gaps[0]).any():
        table.warn(
            first(below),
            "empty rows above this one are skipped. If they stand for tests, fill in a value.",
        )
    return table


def _block(numbers: Cells, records: list[Row]) -> Block:
    return Block(numbers, lambda at: list(map(itemgetter(at), records)))


def _evened(name: str, kind: Kind, head: Head, layout: Layout, chunk: Rows) -> list[Row]:
    """The rows, none shorter than the header. In text, a wrong length may be a wrong split."""
    width = len(head.titles)
    may_lack = {*layout.optional} - {"stage"} | {*layout.aside}
    needed = [
        (at, as_text(head.titles[at]).strip() if layout.keys.names(role) else role)
        for role, places in head.positions.items()
        if role not in may_lack
        for at in (places if role == "item" else [min(places)])  # Replicates may be ragged.
    ]
    least = max((at + 1 for at, _ in needed), default=0)
    evened: list[Row] = []
    for number, record in zip(chunk[0].tolist(), chunk[1], strict=True):
        if kind == "text" and len(record) > width and not is_blank(record[width:]):
            raise InputError(
                f"{name}, row {number}: {len(record)} cells under a header of {width}. Put quotes "
                "around a name or number that holds the separator, such as a decimal comma. "
                "If they are further replicates, give their columns titles."
            )
        if kind == "text" and len(record) < least and not is_blank(record):
            title = min(entry for entry in needed if entry[0] >= len(record))[1]
            raise InputError(
                f"{name}, row {number}: the row ends before the column {title!r}. "
                "Complete it, with the header's separator, or remove it."
            )
        evened.append([*record, *[""] * (width - len(record))])
    return evened
