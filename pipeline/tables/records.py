"""JSON and JSON Lines, whose objects are rows. Nested keys are columns such as `doc.id`."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, repeat
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.common.progress import reached
from pipeline.tables.column import Column
from pipeline.tables.decoding import MAX_ROWS, check_limits
from pipeline.tables.header import Layout, column_name
from pipeline.tables.keys import yaml_line
from pipeline.tables.table import Table

Record = dict[str, Any]
KeyPath = tuple[str, ...]

_SAMPLE = 1000  # the records that show which nested keys there are
_DEEPEST = 8
_LINES_AT_ONCE = 10_000
_WHOLE_LINE = rb"\s*+\{[^\n\r]*\},?[ \t]*+[\r\n]\s*+"
_FORM = 'Write an object for each row, as in {"item": "a", "value": [0.1, 0.3]}.'


def is_json(text: bytes) -> bool:
    """Delimited text too may have a JSON object as its title, but not on a second line."""
    return bool(re.match(rb'(?!%b[^][{}"])\s*+(\{\s*+["}]|\[\s*+[][{])' % _WHOLE_LINE, text))


def from_json(name: str, text: bytes, layout: Layout) -> Table:
    """`text` is UTF-8."""
    if is_lines := re.match(_WHOLE_LINE + rb"[{\[]", text):
        rows, records = _lines(name, text)
    else:
        records = _document(name, text, layout)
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
    if is_lines:
        return Table(name, np.array(rows), "lines", header, load, layout, rows[0])
    return Table(name, np.array(rows), "document", header, load, layout)


def _lines(name: str, text: bytes) -> tuple[list[int], list[Record]]:
    check_limits(name, rows=max(text.count(b"\n"), text.count(b"\r")))
    lines = text.splitlines()
    rows = [row for row, line in enumerate(lines, start=1) if line.strip()]
    records: list[Record] = []
    for start in range(0, len(rows), _LINES_AT_ONCE):
        some, found = rows[start : start + _LINES_AT_ONCE], []
        with suppress(ValueError, RecursionError):  # One call for many lines is much faster.
            found = json.loads(b"[%b]" % b",".join([lines[row - 1] for row in some]))
        if len(found) != len(some):
            found = [_parsed(name, lines[row - 1], row) for row in some]
        records += _objects(f"{name}, row", some, found)
        reached(f"{len(records):,} rows")
    return rows, records


def _parsed(name: str, text: bytes, first_row: int = 1) -> Any:
    try:
        return json.loads(text)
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


def _objects(place: str, rows: Sequence[int], found: list[Any]) -> list[Record]:
    if set(map(type, found)) - {dict}:
        row = rows[[type(each) is dict for each in found].index(False)]
        raise InputError(f"{place} {row}: not a JSON object, with keys for columns. {_FORM}")
    return found


def _document(name: str, text: bytes, layout: Layout) -> list[Record]:
    # The whole document is held in memory, so all of it counts, and before it is parsed.
    check_limits(name, cells=text.count(b",") + text.count(b"["))
    if text.count(b"{") > MAX_ROWS:
        check_limits(name, rows=1 + len(re.findall(rb"\}\s*+,\s*+(\{)", text)))
    found, key = _parsed(name, text), layout.keys.records
    if isinstance(found, dict):
        inside = {".".join(path): cell for path, cell in _leaves(found)}
        if isinstance(inside.get(key or ""), list):
            found = inside[key or ""]
        elif layout.rank(list(inside)):  # JSON Lines of one line
            found = [found]
        else:
            lines = [
                f"\n  {yaml_line('records', path)}  # with the keys {', '.join(cell[0])[:70]}"
                for path, cell in inside.items()
                if isinstance(cell, list) and cell and isinstance(cell[0], dict)
            ]
            cause = f"has no list at {key!r}" if key else "is one JSON object, not a list of rows"
            remedy = f"Say where the rows are:{''.join(lines[:6])}" if lines else _FORM
            raise InputError(f"{name}: {cause}. {remedy}")
    check_limits(name, rows=len(found))
    return _objects(f"{name}, record", range(1, len(found) + 1), found)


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
