"""Items' names: reading them from cells, and finding them among known items."""

import datetime
import difflib
import re
import unicodedata
from collections.abc import Collection, Sequence, Set
from contextlib import suppress

import numpy as np
import pandas as pd

from pipeline.tables.cells import (
    Integers,
    and_more,
    as_text,
    first,
    match_key,
    numbered,
    show,
    unguard,
    unpadded,
)
from pipeline.tables.column import Column
from pipeline.tables.decoding import NAME_THE_ENCODING, USUAL_CODE_PAGE
from pipeline.tables.notation import WORDS, plain_number
from pipeline.tables.table import Table

_JOINT = "/"
_SUMMARY_NAMES = {"total", "totals", "grand total", "sum", "mean", "average", "overall"}
_TOO_MANY_TO_TYPE = 1000
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u2060\ufeff"))


def parse_names(table: Table, role: str) -> tuple[list[str], Integers]:
    """The distinct names in order of first appearance, and each row's position among them."""
    (names, codes), *others = map(_parse_part, table.columns[role])
    for more, more_codes in others:
        codes, distinct = pd.factorize(codes * len(more) + more_codes)
        pairs = (divmod(pair, len(more)) for pair in distinct.tolist())
        names = [f"{names[left]}{_JOINT}{more[right]}" for left, right in pairs]
        for twin in np.flatnonzero(numbered(names)[1] != np.arange(len(names))):
            cause = f"two different {role}s would both be named {show(names[twin])}"
            raise table.error(first(codes == twin), f"{cause}, once joined. Rename one.")
    nameless = _JOINT * len(others)
    return ["" if name == nameless else name for name in names], codes


def _parse_part(column: Column) -> tuple[list[str], Integers]:
    texts, codes = column.texts()
    names = [unguard(unpadded(text)) for text in texts]
    merged = numbered(list(map(match_key, names)))[1]
    return [names[i] for i in np.unique(merged, return_index=True)[1]], merged[codes]


def parse_items(table: Table) -> tuple[list[str], Integers]:
    """As `parse_names`, but refuses what a spreadsheet has done to the names."""
    names, codes = parse_names(table, "item")
    if "" in names:
        remedy = "Fill it in."
        if table.format == "frame":
            remedy = "If it is named NA, read the file with keep_default_na=False."
        raise table.error(first(codes == names.index("")), f"the item has no name. {remedy}")
    *leading, last = table.columns["item"]
    for column in leading:
        empty = column.is_empty()
        is_sparse = empty.sum() >= max(2, len(table) / 2) and (empty[1:] | empty[:-1]).all()
        table.refuse(
            column,
            empty & ~empty[:1] & is_sparse,
            "is empty below a filled cell, as under merged cells. Fill it in every row. If this "
            "part of the name really is empty, list it last in columns.item.",
        )
    # A date may well be the second part of a name.
    for code, cell in enumerate(last.cells if table.format == "workbook" and not leading else ()):
        if isinstance(cell, datetime.date | datetime.time):
            raise table.error(
                last.first_row(code),
                f"the item is the date or time {cell}, as when a spreadsheet converts SEPT2. "
                "Format the column as text and enter the name again.",
            )
    return names, codes


class Catalogue:
    """Known names. Without `items` it takes in new ones, and trusts those that are `listed`."""

    def __init__(self, items: Sequence[str] | None = None, listed: Collection[str] = ()) -> None:
        self.items = [] if items is None else list(items)
        self._is_open, self._listed = items is None, set(map(match_key, listed))
        # An item whose own name starts like a guard loses that too once the real guard is dropped.
        self._lookup = {match_key(unguard(x)): i for i, x in enumerate(self.items) if x[:1] == "'"}
        self._lookup |= {match_key(item): i for i, item in enumerate(self.items)}

    def find(self, names: Sequence[str]) -> Integers:
        """Where each name is among the items, or -1."""
        return np.array([self._lookup.get(match_key(name), -1) for name in names], dtype=np.int64)

    def admit(self, names: Sequence[str]) -> Integers:
        """As `find`, after adding the names that are new."""
        for name in names:
            if self._lookup.setdefault(match_key(name), len(self.items)) == len(self.items):
                self.items.append(name)
        return self.find(names)

    def of_rows(self, table: Table) -> Integers:
        """The position of each row's item."""
        names, codes = parse_items(table)
        if self._is_open:
            if names and not (table.stacked or table.is_journal):  # Those have a list behind them.
                check_new_items(table, names, codes, self._listed)
                refuse_similar(table, names, codes, self.items, self._listed)
            return self.admit(names)[codes]
        positions = self.find(names)
        if (unknown := positions < 0).any():
            name, row = names[first(unknown)], first(unknown[codes])
            remedy = suggestion(name, self.items) or "Correct it, or add it to the items."
            message = f"unknown item {show(name)}{and_more(unknown.sum())}. {remedy}"
            raise table.error(row, message, _without_summary(table, name, row))
        return positions[codes]


def likeness(name: str) -> str:
    """Equal for names that differ in letter case, width, a trailing dot or the kind of space."""
    if not name.isascii():
        with suppress(UnicodeError):  # A spreadsheet that takes UTF-8 for cp1252 makes é into Ã©.
            name = name.encode(USUAL_CODE_PAGE).decode()
        name = unicodedata.normalize("NFKC", name).translate(_INVISIBLE)
    return " ".join(name.casefold().split()).rstrip(". ")


def loose_key(name: str) -> str | float:
    """Equal for names that a spreadsheet or a typist may have turned into each other."""
    name = likeness(name)
    if re.fullmatch(r"[0-9]{1,99}", name):  # A float would merge long identifiers.
        return int(name)
    number = WORDS.get(name, plain_number(name))
    return name if number is None else number


def suggestion(name: str, candidates: Sequence[str]) -> str | None:
    if not isinstance(number := loose_key(name), str):
        for same in (each for each in candidates if loose_key(each) == number):
            cause = "Spreadsheets rewrite names that look like numbers"
            return f"Is it {show(same)}? {cause}: format the column as text."
    folded = {likeness(candidate): candidate for candidate in candidates}
    close = difflib.get_close_matches(likeness(name)[:1000], folded, n=1)
    return f"Is it {show(folded[close[0]])}? Spell it the same in both files." if close else None


def refuse_similar(
    table: Table,
    names: list[str],
    codes: Integers,
    earlier: Sequence[str] = (),
    real: Set[str] = frozenset(),
) -> None:
    """Look-alikes of a table's names, in it or `earlier`, unless both are known to be `real`."""
    old, new = ([*map(match_key, each)] for each in (earlier, names))
    seen = {likeness(name): name for name in old}
    twins = [(seen.setdefault(likeness(name), name), name, code) for code, name in enumerate(new)]
    known = set(old)
    twins = [x for x in twins if x[0] != x[1] and x[1] not in known and not {*x[:2]} <= real]
    if not twins or "similar_names" in table.keys.accept:
        return
    # A long table with a row an item was written by a program, for which letter case counts.
    is_a_list = len(names) == len(table) > _TOO_MANY_TO_TYPE
    slips = [x for x in twins if not is_a_list or x[0] in known or x[0].lower() != x[1].lower()]
    twin, name, code = (slips or twins)[0]
    shown = repr if twin.lower() == name.lower() else ascii  # which shows what the eye would miss
    pair, row = f"{shown(twin):.200} and {shown(name):.200}", first(codes == code)
    if slips:
        raise table.error(
            row,
            f"{pair} would be two items. If they are one, spell it in one way. If both are real, "
            "list them in the plan's `items`, or say so:",
            {"all such names are different": table.keys.line("accept", ["similar_names"])},
        )
    table.warn(row, f"{pair} are read as two items, since each has its own row.")


def _without_summary(table: Table, name: str, row: int) -> dict[str, str]:
    """The line that leaves out a row, if its name is one such as Total."""
    if likeness(name).strip(f":{_JOINT}") not in _SUMMARY_NAMES or table.stacked:
        return {}
    parts = zip(table.titles("item"), (as_text(c[row]) for c in table.columns["item"]), strict=True)
    title, cell = max(parts, key=lambda part: len(part[1]))
    return {"it sums up other rows": table.keys.line("where", {title: {"not": cell.strip()}})}


def check_new_items(
    table: Table, names: list[str], codes: Integers, real: Collection[str] = ()
) -> None:
    """For a table that says which items there are, so that no list can expose a wrong one."""
    last = names[codes[-1]]
    is_doubtful = not (
        last in real or codes[-1] in codes[:-1] or "summary_row" in table.keys.accept
    )
    if is_doubtful and (choices := _without_summary(table, last, -1)):
        choices["it is an item"] = table.keys.line("accept", ["summary_row"])
        raise table.error(-1, f"{show(last)} would be read as an item. Say which it is:", choices)
    if table.is_guessed and (odd := [name for name in names if not name.isascii()]):
        table.warn(
            first(codes == names.index(odd[0])),
            f"the file is not UTF-8, so it was read as {USUAL_CODE_PAGE}, which gives "
            f"{show(odd[0])}. If that is wrong, {NAME_THE_ENCODING}.",
        )
