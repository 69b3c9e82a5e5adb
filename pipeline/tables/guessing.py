"""The error for a table whose columns were not found: what it looks like, and what to do."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from pipeline.common.errors import InputError
from pipeline.tables import titles
from pipeline.tables.cells import as_text, is_blank, show_some
from pipeline.tables.header import HEADER_ROWS, WHERE, Layout, Row, column_name, titles_of
from pipeline.tables.keys import MEASURES
from pipeline.tables.notation import WORDS, own_number, plain_number

Guess = dict[str, list[str]]
Top = Sequence[tuple[str, Row]]  # a table's first rows, each after the name of its place

_ONE_A_ROW = "Make a table with the columns item and value, and a row for each"


class _Sample(NamedTuple):
    """The top of a column."""

    title: str
    texts: list[str]  # the cells that are not empty
    numbers: list[float]  # none, if it mostly holds other text

    @property
    def is_counts(self) -> bool:
        is_whole = all(x >= 0 and x.is_integer() for x in self.numbers)
        return bool(self.numbers) and is_whole and self.texts[0].casefold() not in WORDS


def missing_header(name: str, tops: Iterable[Top], layout: Layout) -> InputError:
    """Names the row that came closest to a header, among sheets or ways to split the lines."""
    candidates = []
    for top in tops:
        filled = [(place, titles_of(row)) for place, row in top if not is_blank(row)]
        if shape := _unreadable_shape([row for _, row in filled]):
            return InputError(f"{filled[shape[0]][0]}: {shape[1]}")
        # A title above the header fills fewer cells than most rows do.
        widths = [sum(map(bool, row)) for _, row in filled]
        usual = max(Counter(widths).items(), key=lambda entry: entry[::-1], default=(0, 0))[0]
        for i, (width, (_, row)) in enumerate(zip(widths, filled, strict=True)):
            score = 2 * width > usual, len(layout.recognised(row)), width > 1, -i, width
            candidates.append((score, filled[i:]))
    if not candidates:
        wanted = _wanted(layout)
        return InputError(f"{name}: no header in the first {HEADER_ROWS} rows. It needs {wanted}.")
    (place, header), *body = max(candidates, key=lambda candidate: candidate[0])[1]
    return missing_columns(place, header, [row for _, row in body], layout)


def _unreadable_shape(rows: list[list[str]]) -> tuple[int, str] | None:
    """The row at which a shape shows that no key can describe, and the advice for it."""
    filled = [[cell for cell in row if cell] for row in rows]
    for i, row in enumerate(filled):
        numbers = [cell.lstrip("0") for cell in row if cell.isdigit()]
        is_numbered = len(numbers) > 2 and numbers == [str(n + 1) for n in range(len(numbers))]
        if is_numbered and [below[0].upper() for below in filled[i + 1 : i + 3]] == ["A", "B"]:
            return i, f"this looks like a plate map, with wells in a grid. {_ONE_A_ROW} well."
    lines = [row[0] for row in filled if not row[0].startswith(("//", "/*", "#"))]
    if lines and re.match(r'\[?\s*\{\s*("|$)|\[$', lines[0]):
        return 0, "this looks like JSON under a comment, which JSON does not allow. Remove that."
    starts = [column_name(row[0]) for row in filled[:5]]
    if {"item", "value"} <= set(starts):
        return (
            0,
            f"the table looks turned on its side, with a row for each role. {_ONE_A_ROW} reading.",
        )
    return None


def missing_columns(place: str, header: Row, body: Sequence[Row], layout: Layout) -> InputError:
    """The advice draws on the titles, and on `body`, the first rows below them."""
    lacking = layout.match(header).lacking
    absent = [title for names in lacking.values() for title in names]
    cause = f"no column {show_some(absent)}" if absent else "no known column"
    if not layout.keys.header and is_blank(header):
        return InputError(
            f"{place}: {cause}. With `header: false`, columns go by number, here from 1 to "
            f"{len(header)}, as in columns: {{item: 1, value: 2}}."
        )
    start = f"{place}: {cause} among {show_some(header, 30)}."
    if lacking and all(role.startswith(WHERE) for role in lacking):
        return InputError(f"{start} Correct the name in `where`.")
    samples = [_sample(title, at, body, layout) for at, title in enumerate(titles_of(header))]
    if layout.holds_readings and (advice := _without_header(samples)):
        return InputError(f"{start} {advice}")
    if layout.shapes[0] and (guess := _guess(header, samples, layout)):
        return InputError(
            f"{start} Say which to read in the plan, with --columns, or in a study's data.columns. "
            f"This is a guess, so check it:\n  {_line(guess, layout)}"
        )
    advice = f"The header needs {_wanted(layout)}."
    if layout.holds_readings:
        advice = (
            "Say which to read, as in columns: {item: NAME, value: NAME}, or with a column for "
            "each item, as in columns: {items: [NAME, NAME]}."
        )
    return InputError(f"{start} {advice}")


def _wanted(layout: Layout) -> str:
    given = {role for role in MEASURES if role in layout.roles and layout.keys.names(role)}
    shape = next(shape for shape in layout.shapes if given <= set(shape))
    names = [name for role in shape for name in layout.keys.names(role) or [role]]
    return ", ".join(names) or f"at least one of {', '.join(layout.optional)}"


def _sample(title: str, position: int, body: Sequence[Row], layout: Layout) -> _Sample:
    cells = [row[position] for row in body if position < len(row)]
    flat = [each for cell in cells for each in (cell[:10] if isinstance(cell, list) else [cell])]
    texts = [text for cell in flat if (text := as_text(cell).strip())]
    own = [own_number(text, layout.keys) for text in texts]
    numbers = [WORDS.get(text.casefold(), plain_number(text)) for text in texts]
    known = [number for number in [*own, *numbers] if number is not None]
    return _Sample(title, texts, known if 2 * len(known) > len(texts) else [])


def _without_header(samples: list[_Sample]) -> str | None:
    """The advice, if the first row is like those below it."""
    is_number = [plain_number(each.title) is not None for each in samples]
    recurs = [each.title in each.texts for each in samples]
    if len(samples) > 1 and all(is_number):
        return (
            "This looks like a bare matrix, with no header and no names. If each column is an "
            "item, give `header: false` and columns: {items: [1, 2, ...]}. If each row is one, "
            "put its name first, and give `header: false` and columns: {item: 1, value: [2, ...]}."
        )
    numeric = [at for at, each in enumerate(samples) if each.numbers]
    if numeric and all(is_number[at] or recurs[at] for at in numeric):
        return (
            "This row looks like readings. If the table has no header, give `header: false`, and "
            "the columns by number, as in columns: {item: 1, value: 2}."
        )
    return None


def _guess(header: Row, samples: list[_Sample], layout: Layout) -> Guess | None:
    """Keeps what was found, and fills a role only if one column fits it better than any other."""
    found, lacking = layout.match(header)
    guess = {role: [samples[at[0]].title for at in places] for role, places in found.items()}

    def left() -> list[_Sample]:
        taken = {title for role, names in guess.items() if role != "units" for title in names}
        return [each for each in samples if each.title and each.title not in taken]

    def take(role: str, candidates: list[_Sample]) -> None:
        if role not in guess and len(candidates) == 1:
            guess[role] = [candidates[0].title]

    for role, names in lacking.items():
        if len(names) == len(layout.keys.names(role)) == 1:
            take(role, [c for c in left() if titles.resembles(c.title, [column_name(names[0])])])
    ranks = {each.title: rank for each in left() if (rank := _as_item(each))}
    take("item", [c for c in left() if c.title in ranks and ranks[c.title] == max(ranks.values())])
    if "label" in layout.roles:
        binary = [c for c in left() if c.numbers and set(c.numbers) <= {0, 1}]
        take("label", [c for c in binary if titles.suggests(c.title, "label")] or binary)
    if layout.holds_readings:
        take("stage", [c for c in left() if titles.is_stage(c.title) and c.is_counts])
        if not any(guess.keys() >= set(shape) for shape in layout.shapes):
            guess = {role: names for role, names in guess.items() if role not in MEASURES}
            guess |= _measures([c for c in left() if c.numbers])
        if len(guess.get("value", ())) == 1:
            take("units", [c for c in left() if titles.is_count(c.title) and c.is_counts])
            if "units" in guess:
                take("sd", [c for c in left() if titles.suggests(c.title, "sd")])
    return guess if any(guess.keys() >= set(shape) for shape in layout.shapes) else None


def _as_item(each: _Sample) -> tuple[int, ...]:
    """A rank, which is empty for a column that cannot name the items."""
    is_item, is_name = titles.names_a(each.title, "item"), titles.suggests(each.title, "name")
    if titles.names_a(each.title, "repetition") and not re.search("(?i)sample|well", each.title):
        return ()
    is_other = any(titles.names_a(each.title, role) for role in ("condition", "repetition"))
    rank = is_item, len(set(each.texts)) > 1, not is_other, is_name, -each.title.count(".")
    return rank if is_item or is_name or (each.texts and not each.numbers) else ()


def _measures(samples: list[_Sample]) -> Guess:
    samples = [c for c in samples if not titles.suggests(c.title, "expense")]
    counts = [c for c in samples if c.is_counts and not re.search("(?i)(id|types?)$", c.title)]
    totals = [c for c in counts if titles.is_count(c.title) or titles.names_a(c.title, "trials")]
    successes, failures = (
        [c for c in counts if titles.suggests(c.title, role) and c not in totals]
        for role in ("successes", "failures")
    )
    tally = {"successes": successes, "trials": totals, "failures": failures}
    named = [(role, found[0]) for role, found in tally.items() if len(found) == 1][:2]
    if len(named) == 2:
        part, whole = (c.numbers for _, c in sorted(named, key=lambda entry: entry[0] == "trials"))
        if "trials" in dict(named) and any(x > n for x, n in zip(part, whole, strict=False)):
            return {}
        if len(part) < 5 or max(part if totals else part + whole) > 1:  # or else they are yes or no
            return {role: [c.title] for role, c in named}
    samples = [c for c in samples if c not in totals and not titles.suggests(c.title, "sd")]
    series = Counter(stem for c in samples if (stem := titles.series(c.title)) is not None)
    # Q1, Q2 and Q3 are items, not replicates.
    if len(stems := [s for s, n in series.items() if n > 1 and not re.match(r"q\d*$", s)]) == 1:
        return {"value": [c.title for c in samples if titles.series(c.title) == stems[0]]}
    others = ("name", "repetition", "condition")
    values = [c for c in samples if titles.names_a(c.title, "value")] or [
        c
        for c in samples
        if not c.is_counts or not any(titles.suggests(c.title, role) for role in others)
    ]
    return {"value": [values[0].title]} if len(values) == 1 else {}


def _line(guess: Guess, layout: Layout) -> str:
    """The guess, with the keys that serve the user's other tables, and without our own names."""
    roles: dict[str, Any] = {role: None for role in layout.roles if role not in guess}
    for role, names in guess.items():
        if role in layout.roles and role != "counts":
            is_ours = list(map(column_name, names)) == [role]
            roles[role] = None if is_ours else names if len(names) > 1 else names[0]
    return layout.keys.line("columns", roles)
