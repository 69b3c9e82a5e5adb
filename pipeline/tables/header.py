"""Finding the header row, and the column of each role in it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from pipeline.tables import journal
from pipeline.tables.cells import as_text, is_blank, match_key, unpadded
from pipeline.tables.keys import MEASURES, ROLES, SHAPES, TableKeys

HEADER_ROWS = 100
PRIOR_FIELDS = ("p", "mu0", "mu1", "var0", "var1")
WHERE = "where "  # begins the role of a column that selects rows

_ONLY_BY_KEY = {"counts", "items", "cost", "ignore"}  # A column's title never gives these roles.
_OUR_NAMES = {"", *ROLES, *PRIOR_FIELDS, "maxunits", *journal.COLUMNS} - _ONLY_BY_KEY
_NOT_IN_A_NAME = re.compile(r"^\ufeff?#|[\s_\ufeff\u200b]")

Row = Sequence[object]


def column_name(cell: object) -> str:
    """Equal for titles that differ only in letter case, spaces and underscores."""
    return _NOT_IN_A_NAME.sub("", match_key(as_text(cell))).casefold()


def titles_of(row: Row) -> list[str]:
    return [unpadded(as_text(cell)) for cell in row]


class Match(NamedTuple):
    """How a row fares as a header."""

    found: dict[str, list[list[int]]]  # by role, the positions that each of its names fits
    lacking: dict[str, list[str]]  # by role, the names that fit none


@dataclass(frozen=True)
class Layout:
    """The columns that a kind of table has, by role.

    Attributes:
        shapes: it needs every role of one of these. If that is none, it needs an optional one.
        secondary: optional roles whose cells do not make an otherwise empty row count.
    """

    shapes: tuple[tuple[str, ...], ...]
    optional: tuple[str, ...] = ()
    secondary: tuple[str, ...] = ()
    keys: TableKeys = field(default_factory=TableKeys)

    @classmethod
    def of_readings(cls, keys: TableKeys, staged: bool, by_arm: bool = False) -> "Layout":
        shapes = tuple((*shape, "arm") for shape in SHAPES) if by_arm else SHAPES
        if staged:
            return cls(shapes, ("stage", "units"), ("sd", "batch", "call"), keys)
        return cls(shapes, ("units",), ("sd", "batch", "call", "stage"), keys)

    @property
    def holds_readings(self) -> bool:
        return "value" in self.shapes[0]

    @property
    def is_staged(self) -> bool:
        return "stage" in self.optional

    @cached_property
    def roles(self) -> tuple[str, ...]:
        needed = (role for shape in self.shapes for role in shape)
        return tuple(dict.fromkeys([*needed, *self.optional, *self.secondary]))

    @cached_property
    def claimed(self) -> set[str]:
        """The names to which the user gave a role in this kind of table."""
        roles = [*self.roles, *["ignore"] * self.holds_readings]
        return {column_name(title) for role in roles for title in self.keys.names(role)}

    def for_header(self, row: Row) -> "Layout":
        """Without the keys that can only describe the user's other tables."""
        keys = self.keys
        if is_journal(row):  # It has our names and our numbers.
            keys = replace(keys, columns=(), values=(), header=True)
        elif not keys.header and not is_blank(row):
            columns = tuple(entry for entry in keys.columns if not entry[1][0].isdigit())
            where = tuple(entry for entry in keys.where if not entry[0].isdigit())
            keys = replace(keys, columns=columns, where=where)
        return replace(self, keys=keys)

    def recognised(self, row: Iterable[object]) -> set[str]:
        return set(map(column_name, row)) & {*map(column_name, self.roles), *self.claimed}

    def rank(self, row: Row) -> int:
        """0 for no header. Where several would do, the fullest form of readings ranks highest."""
        found, lacking = self.match(row)
        if lacking or not found:
            return 0
        return 1 + ("value" in found) + 2 * ("stage" in found and self.is_staged)

    def match(self, row: Row) -> Match:
        if (own := self.for_header(row)).keys != self.keys:
            return own.match(row)
        titles, names = titles_of(row), list(map(column_name, row))
        positions = defaultdict(list)
        for position, name in enumerate(names):  # A column without a title goes by its number.
            positions[name or str(position + 1)].append(position)
        # Where every column is accounted for, none can be the one that a misspelt key meant.
        # So the files that we write are read by our names, whatever the keys say.
        named = chain(dict(self.keys.where), *(given for _, given in self.keys.columns))
        is_ours = any(names) and _OUR_NAMES.union(map(column_name, named)).issuperset(names)

        def places(title: str) -> list[int]:
            alike = positions.get(column_name(title), [])
            return [at for at in alike if match_key(titles[at]) == match_key(title)] or alike

        found, absent = {}, {}
        for role in self.roles:
            given = self.keys.names(role)
            theirs, ours = list(map(places, given)), positions.get(column_name(role))
            absent[role] = [title for title, at in zip(given, theirs, strict=True) if not at]
            is_free = role not in _ONLY_BY_KEY and column_name(role) not in self.claimed
            if theirs and all(theirs):
                found[role] = theirs
            elif ours and is_free and not any(theirs) and (not given or is_ours or role == "item"):
                found[role] = [ours]

        measures = {role for role in MEASURES if role in self.roles and self.keys.names(role)}
        shapes = [shape for shape in self.shapes if measures <= set(shape)]
        if is_ours and not measures & set(found):
            shapes += self.shapes
        shape = next((shape for shape in shapes if found.keys() >= set(shape)), shapes[0])
        used = [*shape, *self.optional, *self.secondary]
        lacking = {role: absent[role] or [role] for role in shape if role not in found}
        for role in used:
            is_unused = role == "stage" and not self.is_staged
            is_needed = role == "cost" or not (is_ours or is_unused)
            if absent[role] and role not in found and is_needed:
                lacking[role] = absent[role]
        found = {role: found[role] for role in used if role in found}
        for title, _ in self.keys.where:
            if at := places(title):
                found[WHERE + title] = [at]
            elif self.holds_readings and not is_ours:
                lacking[WHERE + title] = [title]
        return Match(found, lacking)


def is_journal(header: Row) -> bool:
    return {*journal.COLUMNS} <= {*map(column_name, header)} <= _OUR_NAMES


def find_header(rows: Sequence[Row], layout: Layout) -> int | None:
    """The position of the header among a table's first rows."""
    rows = rows if layout.keys.header else rows[:1]  # The files that we write have one anyway.
    known = {i: layout.recognised(row) for i, row in enumerate(rows) if not is_blank(row)}
    filled = list(known)
    ranks = {
        position: layout.rank(rows[position])
        for position, following in zip(filled, [*filled[1:], *filled[-1:]], strict=True)
        # A title such as "Item" would pass for a header, but for the fuller one below it.
        if known[position] and not known[position] < known[following]
    }
    return max(ranks, key=ranks.__getitem__) if any(ranks.values()) else None
