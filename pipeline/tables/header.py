"""Finding the header row, and the wanted columns in it."""

import difflib
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pipeline.errors import InputError, InputWarning

HEADER_ROWS = 100


@dataclass(frozen=True)
class Layout:
    """The columns that a kind of file has. With none required, one optional column must appear."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()

    def recognised(self, row: Iterable[object]) -> set[str]:
        return {column_name(cell) for cell in row} & {*self.required, *self.optional}

    def is_header(self, row: Iterable[object]) -> bool:
        found = self.recognised(row)
        return bool(found) and found.issuperset(self.required)


def column_name(cell: object) -> str:
    return re.sub(r"^\ufeff?#|[\s_\ufeff\u200b]", "", str(cell)).casefold()


def is_blank(row: Iterable[object]) -> bool:
    for cell in row:  # noqa: SIM110 - runs for every row, and all() is slower
        if not isinstance(cell, str) or cell.strip():
            return False
    return True


def find_header(rows: Sequence[Sequence[object]], layout: Layout) -> int | None:
    """The position of the header among a table's first rows."""
    filled = [position for position, row in enumerate(rows) if not is_blank(row)]
    for position, following in zip(filled, [*filled[1:], *filled[-1:]], strict=True):
        # A title such as "Item" would pass for a header, but for the fuller one below it.
        is_title = layout.recognised(rows[position]) < layout.recognised(rows[following])
        if layout.is_header(rows[position]) and not is_title:
            return position
    return None


def missing_header(
    name: str, rows: Iterable[tuple[str, Sequence[object]]], layout: Layout
) -> InputError:
    """The error for a table without a header, naming the place that came closest to one."""
    wanted = ", ".join(layout.required) or f"at least one of {', '.join(layout.optional)}"
    filled = [(place, row) for place, row in rows if not is_blank(row)]
    if not filled:
        return InputError(f"{name}: no header in the first {HEADER_ROWS} rows. It needs {wanted}.")
    place, row = max(filled, key=lambda entry: (len(layout.recognised(entry[1])), len(entry[1])))
    absent = [column for column in layout.required if column not in layout.recognised(row)]
    cause = f"no column {', '.join(map(repr, absent))}" if absent else "no known column"
    found = ", ".join(repr(str(cell)[:30]) for cell in row[:8])
    return InputError(f"{place}: {cause} among {found}. The header needs {wanted}.")


def locate_columns(place: str, header: Sequence[object], layout: Layout) -> dict[str, int]:
    """The position of each wanted column that the header has."""
    names = [column_name(cell) for cell in header]
    positions = {}
    for column in layout.required + layout.optional:
        if names.count(column) > 1:
            raise InputError(f"{place}: the column {column!r} appears twice. Rename or remove one.")
        if column in names:
            positions[column] = names.index(column)

    # A misspelt optional column would otherwise give way to its default unnoticed.
    absent = [column for column in layout.optional if column not in positions]
    for cell, name in zip(header, names, strict=True):
        stem = re.split(r"[(\[]", name)[0]
        if name not in positions and (close := difflib.get_close_matches(stem, absent, 1, 0.8)):
            message = f"{place}: the column {cell!r} is ignored. To use it, name it {close[0]!r}."
            warnings.warn(message, InputWarning, stacklevel=2)
    return positions
