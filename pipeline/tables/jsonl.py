"""JSON Lines: an object on each line. The keys of a nested object are columns such as `doc.id`."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice, repeat
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.tables.cells import Cells
from pipeline.tables.guessing import missing_columns
from pipeline.tables.header import HEADER_ROWS, Layout
from pipeline.tables.table import BLOCK_ROWS, Block, Head, Table, gather

Record = dict[str, Any]
Path = tuple[str, ...]

_NOT_JSON = (ValueError, RecursionError)
_DEEPEST = 4


class _LateColumnError(Exception):
    """A key that matters first appears far down."""


def is_json_lines(top: list[str]) -> bool:
    """Delimited text too may have a JSON object as its title, but not on a second line."""
    lines = [line.lstrip() for line in top if line.strip()][:2]
    with suppress(*_NOT_JSON):
        if lines and all(line.startswith("{") for line in lines):
            return isinstance(json.loads(lines[0]), dict)
    return False


def from_json_lines(name: str, lines: Callable[[], Iterable[str]], layout: Layout) -> Table:
    """`lines` starts afresh at each call, because no line need have every key."""
    numbers, top = next(_chunks(name, lines()))
    place = f"{name}, row {numbers[0]}"
    paths = dict.fromkeys(_paths(top))
    if not layout.rank(_titles(paths)):
        sample = zip(*(_column(top[:HEADER_ROWS], path) for path in paths), strict=True)
        raise missing_columns(place, _titles(paths), list(sample), layout)

    def blocks(header: list[Path]) -> Iterator[Block]:
        known = {path[0] for path in header}
        for numbers, records in _chunks(name, lines()):
            late = [(key,) for key in sorted(set[str]().union(*records) - known)]
            known.update(key for (key,) in late)
            if layout.recognised(_titles(late)):
                paths.update(dict.fromkeys(late))
                raise _LateColumnError
            yield _block(numbers, records, header)

    while True:
        with suppress(_LateColumnError):
            head = Head.of(place, _titles(paths), layout)
            return gather(name, "records", head, layout, blocks(list(paths)))


def _titles(paths: Iterable[Path]) -> list[str]:
    return [".".join(path) for path in paths]


def _paths(records: list[Record], depth: int = 1) -> Iterator[Path]:
    for key in dict.fromkeys(chain.from_iterable(records)):
        inner = [record[key] for record in records if isinstance(record.get(key), dict)]
        if inner and depth < _DEEPEST:
            yield from ((key, *path) for path in _paths(inner, depth + 1))
        else:
            yield (key,)


def _block(numbers: Cells, records: list[Record], header: list[Path]) -> Block:
    return Block(numbers, lambda position: _column(records, header[position]))


def _column(records: list[Record], path: Path) -> list[Any]:
    cells = list(map(dict.get, records, repeat(path[0])))
    for key in path[1:]:
        # Something else in place of the object stays, so that it is not taken for an empty cell.
        cells = [cell.get(key) if isinstance(cell, dict) else cell for cell in cells]
    return cells


def _chunks(name: str, lines: Iterable[str]) -> Iterator[tuple[Cells, list[Record]]]:
    rest, start = iter(lines), 1
    while chunk := list(islice(rest, BLOCK_ROWS)):
        numbers = np.arange(start, start + len(chunk))
        start += len(chunk)
        if any(map(str.isspace, chunk)):
            numbers = numbers[[not line.isspace() for line in chunk]]
            chunk = [line for line in chunk if not line.isspace()]
        records = []
        with suppress(*_NOT_JSON):  # One call for many lines is three times as fast.
            records = json.loads(f"[{','.join(chunk)}]")
        if len(records) != len(chunk) or set(map(type, records)) != {dict}:
            records = [_record(name, *each) for each in zip(numbers.tolist(), chunk, strict=True)]
        yield numbers, records


def _record(name: str, row: int, line: str) -> Record:
    try:
        record = json.loads(line.lstrip("\ufeff"))
    except _NOT_JSON as error:
        cause = getattr(error, "msg", "too long or too deep").removesuffix(" at")
        raise InputError(
            f"{name}, row {row}: not valid JSON ({cause}), as when a run is cut off in the middle "
            "of a line. Complete the line, or remove it."
        ) from None
    if not isinstance(record, dict):
        raise InputError(f"{name}, row {row}: not a JSON object. Write each line as {{...}}.")
    return record
