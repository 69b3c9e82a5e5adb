"""JSON and JSON Lines, whose objects are rows. Nested keys are columns such as `doc.id`."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.common.progress import reached
from pipeline.tables.column import Column
from pipeline.tables.decoding import MAX_ROWS, check_limits
from pipeline.tables.header import Layout, column_name
from pipeline.tables.keys import yaml_line
from pipeline.tables.table import Format, Table

Record = dict[str, Any]
KeyPath = tuple[str, ...]
Parse = Callable[[str], Any]

_SAMPLE = 1000  # the records that show which nested keys there are
_DEEPEST = 8
_EDITABLE = 2**24  # bytes. A larger file comes straight from a program, which gives a key once.
_LINES_AT_ONCE = 10_000
_START = re.compile(rb'\s*+(?:\{\s*+["}]|\[\s*+[\[{\]])')
_FIRST_LINE_IS_WHOLE = re.compile(rb"\s*+\{[^\n\r]*\},?[ \t]*+[\r\n]\s*+(\S)")
_NEXT_IN_A_LIST = re.compile(rb"\}\s*+,\s*+\{")
_FORM = 'Write an object for each row, as in {"item": "a", "value": [0.1, 0.3]}.'
_GIVEN_TWICE = "(a key that is given twice)"


def _marking_repeats(pairs: list[tuple[str, Any]]) -> Record:
    record = dict(pairs)
    if len(record) < len(pairs):
        record |= {key: _GIVEN_TWICE for key, value in pairs if value != record[key]}
    return record


def is_json(text: bytes) -> bool:
    """Delimited text too may have a JSON object as its title, but not on a second line."""
    after_first_line = _FIRST_LINE_IS_WHOLE.match(text)
    return bool(_START.match(text)) and (not after_first_line or after_first_line[1] in b'{[]}"')


def from_json(name: str, text: bytes, layout: Layout) -> Table:
    """`text` is UTF-8."""
    # The library keeps the last of two values for one key. Looking out for that doubles the time.
    parse = partial(
        json.loads, object_pairs_hook=_marking_repeats if len(text) < _EDITABLE else None
    )
    form: Format = "lines"
    if (after_first_line := _FIRST_LINE_IS_WHOLE.match(text)) and after_first_line[1] in b"{[":
        rows, records = _lines(name, text, parse)
    else:
        form, records = _document(name, text, layout, parse)
        rows = list(range(1, len(records) + 1))
    paths = _columns(records, layout)

    def load(position: int) -> Column:
        outer, *inner = paths[position]
        cells = list(map(dict.get, records, repeat(outer)))
        for key in inner:
            # Something else in place of the object stays, so that it is not taken as empty.
            cells = [cell.get(key) if isinstance(cell, dict) else cell for cell in cells]
        return Column.of(cells)

    header = [".".join(path) for path in paths]
    header_row = rows[0] if form == "lines" else None
    table = Table(name, np.array(rows), form, header, load, layout, header_row)
    check_limits(name, cells=len(table) * sum(map(len, table.positions.values())))
    for column in table.used.values():
        if str in column.kinds and _GIVEN_TWICE in (cells := column.cells.tolist()):
            row = column.first_row(cells.index(_GIVEN_TWICE))
            raise table.error(row, f"the key {column.title!r} is given twice. Keep one.")
    return table


def _lines(name: str, text: bytes, parse: Parse) -> tuple[list[int], list[Record]]:
    check_limits(name, rows=max(text.count(b"\n"), text.count(b"\r")))
    lines = text.splitlines()
    rows = [row for row, line in enumerate(lines, start=1) if line.strip()]
    records: list[Record] = []
    for start in range(0, len(rows), _LINES_AT_ONCE):
        some, found = rows[start : start + _LINES_AT_ONCE], []
        with suppress(ValueError, RecursionError):  # One call for many lines is much faster.
            found = parse(f"[{b','.join([lines[row - 1] for row in some]).decode()}]")
        if len(found) != len(some) or set(map(type, found)) != {dict}:
            found = [_value(name, lines[row - 1], parse, row) for row in some]
            _check_objects(name, "row", some, found)
        records += found
        reached(f"{len(records):,} rows")
    return rows, records


def _value(name: str, text: bytes, parse: Parse, first_row: int = 1) -> Any:
    try:
        return parse(text.decode().lstrip("\ufeff"))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, row {first_row + error.lineno - 1}: not valid JSON "
            f"({error.msg.removesuffix(' at')}), as when a run is cut off or a comment is added. "
            "Write one whole document, or one whole object on each line."
        ) from None
    except (ValueError, RecursionError):
        raise InputError(
            f"{name}, row {first_row}: the JSON is nested too deeply, or has a number of thousands "
            "of digits. Remove that part."
        ) from None


def _check_objects(name: str, noun: str, rows: Any, records: list[Any]) -> None:
    if set(map(type, records)) - {dict}:
        row = rows[[type(record) is dict for record in records].index(False)]
        raise InputError(f"{name}, {noun} {row}: not a JSON object, with keys for columns. {_FORM}")


def _document(name: str, text: bytes, layout: Layout, parse: Parse) -> tuple[Format, list[Record]]:
    # The whole document is held in memory, so all of it counts, and before it is parsed.
    in_lists = _NEXT_IN_A_LIST.finditer(text) if text.count(b"{") > MAX_ROWS else iter(())
    check_limits(name, rows=1 + sum(1 for _ in islice(in_lists, MAX_ROWS)), cells=text.count(b","))
    found, key = _value(name, text, parse), layout.keys.records
    if isinstance(found, dict):
        inside = {".".join(path): cell for path, cell in _leaves(found) if isinstance(cell, list)}
        if key not in inside and layout.rank([".".join(path) for path, _ in _leaves(found)]):
            return "lines", [found]  # JSON Lines of one line
        if key not in inside:
            raise _missing_records(name, key, inside)
        found = inside[key]
    check_limits(name, rows=len(found))
    _check_objects(name, "record", range(1, len(found) + 1), found)
    return "document", found


def _missing_records(name: str, key: str | None, lists: dict[str, list[Any]]) -> InputError:
    lines = [
        f"\n  {yaml_line('records', path)}  # with the keys {', '.join(found[0])[:70]}"
        for path, found in lists.items()
        if found and isinstance(found[0], dict)
    ]
    cause = f"has no list at {key!r}" if key else "is one JSON object, not a list of rows"
    remedy = f"Say where the rows are:{''.join(lines[:6])}" if lines else _FORM
    return InputError(f"{name}: {cause}. {remedy}")


def _leaves(record: Record, above: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and len(above) + 1 < _DEEPEST:
            yield from _leaves(value, (*above, key))
        else:
            yield (*above, key), value


def _columns(records: list[Record], layout: Layout) -> list[KeyPath]:
    """The keys that many of the first records have, and any that has a role."""
    sample = records[:_SAMPLE]
    counts = Counter(path for record in sample for path, _ in _leaves(record))
    outer = {path[:depth] for path in counts for depth in range(1, len(path))}
    late = [(key,) for key in dict.fromkeys(chain.from_iterable(records)) if (key,) not in outer]
    wanted = {*map(column_name, [*layout.roles, *dict(layout.keys.where)]), *layout.claimed}
    return [
        path
        for path in dict.fromkeys([*counts, *late])
        if column_name(".".join(path)) in wanted
        or (path not in outer and 20 * counts[path] >= len(sample))
    ]
