"""Finding the header row, and the wanted columns in it."""

import difflib
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from pipeline.common.errors import InputError, InputWarning
from pipeline.tables.cells import as_text, is_blank, match_key
from pipeline.tables.journal import COLUMNS
from pipeline.tables.keys import MEASURES, ROLES, SHAPES, TableKeys

HEADER_ROWS = 100
PRIOR_FIELDS = ("p", "mu0", "mu1", "var0", "var1")
JOURNAL_COLUMNS = ("call", "unit")
WHERE = "where "  # begins the role of a column that selects rows

_OUR_NAMES = {"", *ROLES, *PRIOR_FIELDS, *JOURNAL_COLUMNS} - {"counts", "ignore"}
_NOT_IN_A_NAME = re.compile(r"^\ufeff?#|[\s_\ufeff\u200b]")

Row = Sequence[object]


def column_name(cell: object) -> str:
    return _NOT_IN_A_NAME.sub("", match_key(as_text(cell))).casefold()


@dataclass
class Match:
    """How a row fares as a header."""

    found: dict[str, list[list[int]]] = field(default_factory=dict)  # by role, then by name
    lacking: dict[str, list[str]] = field(default_factory=dict)  # by role

    @property
    def rank(self) -> int:
        """0 for no header. Where several tables would do, the fullest form of readings wins."""
        if self.lacking or not self.found:
            return 0
        return 1 + ("value" in self.found)


@dataclass(frozen=True)
class Layout:
    """The columns that a kind of table has, by role.

    It needs every role of one of `shapes`. If that is none, it needs one of `optional`.
    Cells of the optional roles in `aside` do not make an otherwise empty row count.
    """

    shapes: tuple[tuple[str, ...], ...]
    optional: tuple[str, ...] = ()
    aside: tuple[str, ...] = ()
    keys: TableKeys = field(default_factory=TableKeys)

    @classmethod
    def of_readings(cls, keys: TableKeys, staged: bool) -> "Layout":
        shapes = tuple(("item", *shape) for shape in SHAPES)
        if staged:
            return cls(shapes, ("stage", "units"), ("sd", "batch", "call"), keys)
        return cls(shapes, ("units",), ("sd", "stage", "batch", "call"), keys)

    @property
    def holds_readings(self) -> bool:
        return "value" in self.shapes[0]

    @cached_property
    def roles(self) -> tuple[str, ...]:
        needed = (role for shape in self.shapes for role in shape)
        return tuple(dict.fromkeys([*needed, *self.optional, *self.aside]))

    @cached_property
    def claimed(self) -> set[str]:
        """The names to which the user gave a role."""
        return {
            column_name(name)
            for role, names in self.keys.columns
            if role in self.roles or (role == "ignore" and self.holds_readings)
            for name in names
        }

    @cached_property
    def _explained(self) -> set[str]:
        named = [name for _, names in self.keys.columns for name in names]
        return _OUR_NAMES | set(map(column_name, [*named, *dict(self.keys.where)]))

    def recognised(self, row: Iterable[object]) -> set[str]:
        return set(map(column_name, row)) & {*self.roles, *self.claimed}

    def rank(self, row: Row) -> int:
        match = self.match(row)
        has_stage = "stage" in self.optional and "stage" in match.found
        return match.rank and match.rank + 2 * has_stage

    def match(self, row: Row) -> Match:
        names = list(map(column_name, row))
        if self.keys.columns and self.holds_readings and tuple(names) == COLUMNS:
            return replace(self, keys=replace(self.keys, columns=())).match(row)  # A journal.
        # Where every column is accounted for, none can be the one that a misspelt key meant.
        # So the files that we write are read by our names, whatever the keys say.
        is_ours = self._explained.issuperset(names)

        def places(title: str) -> list[int]:
            wanted = column_name(title)
            alike = [i for i, name in enumerate(names) if name == wanted]
            exact = [i for i in alike if match_key(as_text(row[i])) == match_key(title)]
            return exact or alike

        found, absent = {}, {}
        for role in self.roles:
            titles = self.keys.names(role)
            own = list(map(places, titles))
            absent[role] = [title for title, at in zip(titles, own, strict=True) if not at]
            may_be_ours = role != "counts" and role not in self.claimed and not any(own)
            if own and all(own):
                found[role] = own
            elif may_be_ours and role in names and (not titles or is_ours or role == "item"):
                found[role] = [[i for i, name in enumerate(names) if name == role]]

        given = {role for role in MEASURES if role in self.roles and self.keys.names(role)}
        shapes = [shape for shape in self.shapes if given <= set(shape)]
        if is_ours and not given & set(found):
            shapes += self.shapes
        shape = min(shapes, key=lambda shape: (not found.keys() >= set(shape), shapes.index(shape)))
        used = [*shape, *self.optional, *self.aside]
        match = Match(
            {role: found[role] for role in used if role in found},
            {role: absent[role] or [role] for role in shape if role not in found},
        )
        if not is_ours:
            for role in used:
                unused = role == "stage" and role in self.aside
                if role not in found and absent[role] and not unused:
                    match.lacking[role] = absent[role]
        for title, _ in self.keys.where:
            if at := places(title):
                match.found[WHERE + title] = [at]
            elif self.holds_readings and not is_ours:
                match.lacking[WHERE + title] = [title]
        return match


def find_header(rows: Sequence[Row], layout: Layout) -> int | None:
    """The position of the header among a table's first rows."""
    known = {i: layout.recognised(row) for i, row in enumerate(rows) if not is_blank(row)}
    filled = list(known)
    ranks = {
        position: layout.rank(rows[position])
        for position, following in zip(filled, [*filled[1:], *filled[-1:]], strict=True)
        # A title such as "Item" would pass for a header, but for the fuller one below it.
        if known[position] and not known[position] < known[following]
    }
    return max(ranks, key=ranks.__getitem__) if any(ranks.values()) else None


def locate_columns(place: str, header: Row, layout: Layout) -> dict[str, list[int]]:
    """The positions of each role's columns, for the roles that the header has."""
    positions = {}
    for role, places in layout.match(header).found.items():
        for at in places:
            if len(at) > 1 and role not in layout.aside:
                name = as_text(header[at[0]]).strip() if layout.keys.names(role) else role
                raise InputError(
                    f"{place}: the column {name.removeprefix(WHERE)!r} appears twice. "
                    "Rename or remove one."
                )
        positions[role] = [at[0] for at in places]
        if len(set(positions[role])) < len(places):
            raise InputError(f"{place}: columns.{role} names one column twice. Name it once.")

    # A misspelt prior field would otherwise give way to its default unnoticed.
    absent = [role for role in layout.optional if role in PRIOR_FIELDS and role not in positions]
    used = {position for places in positions.values() for position in places}
    for position, cell in enumerate(header):
        if position not in used and (close := resembles(cell, absent)):
            message = f"{place}: the column {cell!r} is ignored. To use it, name it {close!r}."
            warnings.warn(message, InputWarning, stacklevel=2)
    return positions


def resembles(title: object, names: Sequence[str]) -> str | None:
    """The one of `names` that a column's title may be a misspelling of."""
    stem = re.split(r"[(\[]", column_name(title))[0]
    return next(iter(difflib.get_close_matches(stem, names, 1, 0.8)), None)
