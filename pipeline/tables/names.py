"""Items' names: reading them from cells, and finding them among known items."""

import datetime
import difflib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pipeline.tables.cells import (
    Integers,
    first,
    match_key,
    numbered,
    show,
    unguard,
    unpadded,
)
from pipeline.tables.column import Column
from pipeline.tables.table import Table

_JOINT = "/"
_SUMMARY_NAMES = {"total", "totals", "grand total", "sum", "mean", "average"}


def parse_items(table: Table) -> tuple[list[str], Integers]:
    """The distinct names in order of first appearance, and each row's position among them."""
    parts = [_parse_part(table, column) for column in table.columns["item"]]
    names, codes = parts[0]
    for more, more_codes in parts[1:]:
        codes, distinct = pd.factorize(codes * len(more) + more_codes)
        pairs = distinct.tolist()
        names = [f"{names[pair // len(more)]}{_JOINT}{more[pair % len(more)]}" for pair in pairs]
        if len(set(names)) < len(names):
            twin = first(numbered(names)[1] != np.arange(len(names)))
            raise table.error(
                first(codes == twin),
                f"two different items would both be named {show(names[twin])}, since their columns "
                f"are joined with {_JOINT!r}. Rename one.",
            )
    return names, codes


def _parse_part(table: Table, column: Column) -> tuple[list[str], Integers]:
    texts, codes = column.texts()
    names = [unguard(unpadded(text)) for text in texts]
    if "" in names:
        remedy = "Fill it in."
        if table.kind == "frame":
            remedy = "If it is named NA, read the file with keep_default_na=False."
        cause = f" under {column.title!r}" if len(table.columns["item"]) > 1 else ""
        raise table.error(first(codes == names.index("")), f"the item has no name{cause}. {remedy}")
    # A date may well be the second part of a name.
    if table.kind == "workbook" and len(table.columns["item"]) == 1:
        for code, cell in enumerate(column.stored):
            if isinstance(cell, datetime.date | datetime.time):
                raise table.error(
                    column.first_row(code),
                    f"the item is the date or time {cell}, as when a spreadsheet converts SEPT2. "
                    "Format the column as text and enter the name again.",
                )
    if names == texts and "".join(names).isascii():
        return names, codes
    merged = numbered(list(map(match_key, names)))[1]
    return [names[i] for i in np.unique(merged, return_index=True)[1]], merged[codes]


class Catalogue:
    """Known items, among which a table's names are looked up."""

    def __init__(self, items: Sequence[str] = ()) -> None:
        self.items = list(items)
        # An item whose own name starts like a guard loses that too once the real guard is dropped.
        self._lookup = {
            match_key(unguard(item)): i for i, item in enumerate(self.items) if item[:1] == "'"
        }
        self._lookup.update(zip(map(match_key, self.items), range(len(items)), strict=True))

    def find(self, names: Sequence[str]) -> Integers:
        """Where each name is among the items, or -1."""
        return np.array([self._lookup.get(match_key(name), -1) for name in names], dtype=np.int64)

    def admit(self, names: Sequence[str]) -> Integers:
        """As `find`, after adding the names that are new."""
        positions = []
        for name in names:
            positions.append(self._lookup.setdefault(match_key(name), len(self.items)))
            if positions[-1] == len(self.items):
                self.items.append(name)
        return np.array(positions, dtype=np.int64)


def loose_key(name: str) -> str | float:
    """Equal for names that a spreadsheet or a typist may have turned into each other."""
    try:
        return float(name.replace(",", "."))
    except ValueError:
        return name.casefold()


def suggestion(name: str, candidates: Sequence[str]) -> str | None:
    if isinstance(number := loose_key(name), float):
        for candidate in candidates:
            if loose_key(candidate) == number:
                return (
                    f"Is it {show(candidate)}? Spreadsheets rewrite names that look like "
                    "numbers: format the column as text."
                )
    folded = {candidate.casefold(): candidate for candidate in candidates}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f"Is it {show(folded[close[0]])}? Spell it the same in both files." if close else None


def warn_of_summary_row(table: Table, names: list[str], codes: Integers) -> None:
    """For the files that define the items, where no list can expose a last row of totals."""
    name = names[codes[-1]]
    if name.casefold().rstrip(":") in _SUMMARY_NAMES and codes[-1] not in codes[:-1]:
        message = f"{show(name)} is read as an item. If it sums up the rows above, remove it."
        table.warn(len(table) - 1, message)
