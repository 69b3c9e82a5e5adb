"""The error for a table whose columns were not found, with a `columns:` line to paste."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pipeline.common.errors import InputError
from pipeline.tables import titles
from pipeline.tables.cells import as_text, is_blank, show_some
from pipeline.tables.header import HEADER_ROWS, WHERE, Layout, Row, column_name, resembles
from pipeline.tables.keys import MEASURES, ROLES
from pipeline.tables.notation import WORDS, plain_number

Guess = dict[str, list[str]]
Head = Sequence[tuple[str, Row]]  # a table's first rows, each after the name of its place

_BARE_IN_YAML = re.compile(r"(?!(yes|no|true|false|on|off|null)$)[a-z][\w.]*( [\w.]+)*", re.I)


class _Column(NamedTuple):
    title: str
    texts: list[str]  # its first cells that are not empty
    numbers: list[float]  # none, if it holds other text

    @property
    def is_whole(self) -> bool:
        return bool(self.numbers) and all(x >= 0 and x.is_integer() for x in self.numbers)


def missing_header(name: str, heads: Iterable[Head], layout: Layout) -> InputError:
    """Names the row that came closest to a header, among sheets or ways to split the lines."""
    candidates = [found for head in heads if (found := _likely_header(head, layout))]
    if not candidates:
        return InputError(
            f"{name}: no header in the first {HEADER_ROWS} rows. It needs {_wanted(layout)}."
        )
    _, (place, header), body = max(candidates, key=lambda candidate: candidate[0])
    return missing_columns(place, header, body, layout)


def missing_columns(place: str, header: Row, body: Sequence[Row], layout: Layout) -> InputError:
    """The guess draws on the titles, and on `body`, the first rows below them."""
    lacking = layout.match(header).lacking
    absent = [title for names in lacking.values() for title in names]
    cause = f"no column {show_some(absent)}" if absent else "no known column"
    start = f"{place}: {cause} among {show_some(header, 30)}."
    if lacking and all(role.startswith(WHERE) for role in lacking):
        return InputError(f"{start} Correct the name in `where`.")
    guess = _guess(header, body, layout) if layout.shapes[0] else None
    if guess is None:
        return InputError(f"{start} The header needs {_wanted(layout)}.")
    return InputError(
        f"{start} Say which to read in the plan, after --columns, or in a study's data.columns. "
        f"This is a guess, so check it:\n  columns: {_as_yaml(guess, layout)}"
    )


def _wanted(layout: Layout) -> str:
    given = {role for role in MEASURES if role in layout.roles and layout.keys.names(role)}
    shape = next(shape for shape in layout.shapes if given <= set(shape))
    names = [name for role in shape for name in layout.keys.names(role) or [role]]
    return ", ".join(names) or f"at least one of {', '.join(layout.optional)}"


def _likely_header(
    head: Head, layout: Layout
) -> tuple[tuple[int, ...], tuple[str, Row], list[Row]] | None:
    """A score, the row, and those below it. Titles fill fewer cells than most rows have."""
    filled = [(i, row) for i, (_, row) in enumerate(head) if not is_blank(row)]
    if not filled:
        return None
    widths = {i: sum(not is_blank([cell]) for cell in row) for i, row in filled}
    usual = max(Counter(widths.values()).items(), key=lambda entry: entry[::-1])[0]
    score, position = max(
        ((2 * widths[i] > usual, len(layout.recognised(row)), widths[i] > 1, -i, widths[i]), i)
        for i, row in filled
    )
    return score, head[position], [row for i, row in filled if i > position]


def _column(title: object, position: int, body: Sequence[Row]) -> _Column:
    cells = [row[position] for row in body if position < len(row)]
    flat = [each for cell in cells for each in (cell if isinstance(cell, list) else [cell])]
    texts = [text for cell in flat if cell is not None and (text := as_text(cell).strip())]
    numbers = [WORDS.get(text.casefold(), plain_number(text)) for text in texts]
    known = [number for number in numbers if number is not None]
    return _Column(as_text(title).strip(), texts, known if 2 * len(known) > len(texts) else [])


def _guess(header: Row, body: Sequence[Row], layout: Layout) -> Guess | None:
    """Keeps what was found, and fills the other roles from the columns that are left."""
    match = layout.match(header)
    guess = {
        role: [as_text(header[at[0]]).strip() for at in places]
        for role, places in match.found.items()
    }
    free = [
        _column(title, position, body)
        for position, title in enumerate(header)
        if column_name(title)
    ]

    def left() -> list[_Column]:
        taken = {title for role, names in guess.items() if role != "units" for title in names}
        return [column for column in free if column.title not in taken]

    def take(role: str, candidates: Iterable[_Column]) -> None:
        if role not in guess and (column := next(iter(candidates), None)):
            guess[role] = [column.title]

    for role, names in match.lacking.items():
        if layout.keys.names(role) and len(names) == len(layout.keys.names(role)) == 1:
            take(role, (c for c in left() if resembles(c.title, [column_name(names[0])])))
    take("item", sorted(left(), key=_as_item, reverse=True))
    if "label" in layout.roles:
        binary = [c for c in left() if c.numbers and set(c.numbers) <= {0, 1}]
        take("label", sorted(binary, key=lambda c: not titles.suggests(c.title, "label")))
    if layout.holds_readings:
        take("stage", (c for c in left() if titles.is_stage(c.title)))
        if not any(guess.keys() >= set(shape) for shape in layout.shapes):
            guess = {role: names for role, names in guess.items() if role not in MEASURES}
            guess |= _measures([column for column in left() if column.numbers])
        if len(guess.get("value", ())) == 1:
            take("units", (c for c in left() if titles.is_count(c.title) and c.is_whole))
            if "units" in guess:
                take("sd", (c for c in left() if titles.suggests(c.title, "sd")))
    return guess if any(guess.keys() >= set(shape) for shape in layout.shapes) else None


def _as_item(column: _Column) -> tuple[bool, ...]:
    is_named, is_text = titles.suggests(column.title, "item"), not column.numbers
    could_be = is_named or is_text
    is_condition = titles.suggests(column.title, "condition")
    return could_be and len(set(column.texts)) > 1, is_named, not is_condition, is_text


def _measures(columns: list[_Column]) -> Guess:
    columns = [
        c
        for c in columns
        if titles.series(c.title) is not None
        or titles.suggests(c.title, "value")
        or not (titles.suggests(c.title, "item") or titles.suggests(c.title, "repetition"))
    ]
    whole = [column for column in columns if column.is_whole]
    totals = [c for c in whole if titles.is_count(c.title) or titles.suggests(c.title, "trials")]
    successes, failures = (
        [c.title for c in whole if titles.suggests(c.title, role) and c not in totals][:1]
        for role in ("successes", "failures")
    )
    tally = {"successes": successes, "trials": [c.title for c in totals[:1]], "failures": failures}
    if len(named := [(role, names) for role, names in tally.items() if names]) > 1:
        return dict(named[:2])
    stems = Counter(titles.series(c.title) for c in columns if c not in totals)
    for stem, size in stems.most_common():
        if stem is not None and size > 1:
            return {"value": [c.title for c in columns if titles.series(c.title) == stem]}
    ranked = sorted(
        (c for c in columns if c not in totals and not titles.suggests(c.title, "sd")),
        key=lambda c: (titles.suggests(c.title, "value"), not c.is_whole, len(set(c.texts)) > 1),
        reverse=True,
    )
    return {"value": [column.title]} if (column := next(iter(ranked or totals), None)) else {}


def _as_yaml(guess: Guess, layout: Layout) -> str:
    """The guess, with the keys that serve the user's other tables, and without our own names."""
    entries = {
        role: names
        for role, names in layout.keys.settings.get("columns", {}).items()
        if role not in layout.roles or (role == "counts" and role in guess)
    }
    for role, names in guess.items():
        if role not in entries and list(map(column_name, names)) != [role]:
            entries[role] = names if len(names) > 1 else names[0]
    return _flow({role: entries[role] for role in ROLES if role in entries})


def _flow(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    text = str(value)
    return text if _BARE_IN_YAML.fullmatch(text) else json.dumps(text, ensure_ascii=False)
