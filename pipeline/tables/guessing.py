"""The error for a table whose columns were not found: what it looks like, and what to do."""

import re
from collections import Counter
from collections.abc import Sequence
from statistics import multimode
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.tables import titles
from pipeline.tables.cells import as_text, show_some
from pipeline.tables.column import LISTS
from pipeline.tables.decoding import NAME_THE_ENCODING
from pipeline.tables.header import HEADER_ROWS, WHERE, Layout, Row, column_name, titles_of
from pipeline.tables.keys import MEASURES
from pipeline.tables.notation import as_reading, plain_number

Guess = dict[str, list[str]]
Numbers = dict[str, list[float]]  # the top of each column that mostly holds numbers, by title

_RESHAPE = "Make a table with the columns item and value, and a row for each reading."


def missing_header(name: str, rows: Sequence[Row], layout: Layout) -> InputError:
    """For a table's first rows, none of which has the columns that are needed."""
    widths = [sum(map(bool, titles_of(row))) for row in rows]
    if not any(widths):
        return InputError(f"{name}: no header in the first {HEADER_ROWS} rows, which are empty.")
    usual = max(multimode(filter(None, widths)))  # A title above the header fills fewer cells.
    likely = [at for at, width in enumerate(widths) if 2 * width > usual]
    start = max(likely, key=lambda at: len(layout.recognised(rows[at])))
    return missing_columns(f"{name}, row {start + 1}", rows[start:], layout)


def missing_columns(place: str, rows: Sequence[Row], layout: Layout) -> InputError:
    """`rows` are the header and the first rows below it."""
    header, lacking = titles_of(rows[0]), layout.match(rows[0]).lacking
    absent = [title for names in lacking.values() for title in names]
    cause = f"{place}: no column {show_some(absent)}" if absent else f"{place}: no known column"
    if not (layout.keys.header or any(header)):
        return InputError(
            f"{cause}. With `header: false`, columns go by number, here from 1 to {len(header)}, "
            "as in columns: {item: 1, value: 2}."
        )
    cause += f" among {show_some(header, 30)}."
    if not cause.isascii():
        cause += f" If letters look wrong, {NAME_THE_ENCODING}."
    cells = {t: _cells(rows[1:], at) for at, t in enumerate(header) if t}
    numbers = {}
    for title, texts in cells.items():
        found = [x for text in texts if (x := as_reading(text, layout.keys)) is not None]
        if 2 * len(found) > len(texts):
            numbers[title] = [x for x in found if not np.isnan(x)]
    if lacking and all(role.startswith(WHERE) for role in lacking):
        return InputError(f"{cause} Correct the name in `where`.")
    if layout.holds_readings and (advice := _other_shape(rows, cells, numbers)):
        return InputError(f"{cause} {advice}")
    if layout.shapes[0] and (line := _guess(header, cells, numbers, layout)):
        return InputError(
            f"{cause} Say which to read in the plan, with --columns, or in a study's data.columns. "
            f"This is a guess, so check it:\n  {line}"
        )
    if layout.holds_readings:
        return InputError(
            f"{cause} Say which to read, as in columns: {{item: NAME, value: NAME}}, or with a "
            "column for each item, as in columns: {items: [NAME, NAME]}."
        )
    wanted = ", ".join(absent) or f"at least one of {', '.join(layout.optional)}"
    return InputError(f"{cause} The header needs {wanted}.")


def _cells(rows: Sequence[Row], position: int) -> list[str]:
    """Those that are not empty, with the first members of any list."""
    cells: list[Any] = [row[position] for row in rows if position < len(row)]
    flat = [each for cell in cells for each in (cell[:10] if type(cell) in LISTS else [cell])]
    return [text for cell in flat if (text := as_text(cell).strip())]


def _other_shape(rows: Sequence[Row], cells: dict[str, list[str]], numbers: Numbers) -> str | None:
    """The advice, if the rows are no header and readings."""
    filled = [kept for row in rows if (kept := list(filter(None, titles_of(row))))]
    starts = [column_name(row[0]) for row in filled]
    for at, row in enumerate(filled):
        wells = [cell.lstrip("0") for cell in row if cell.isdigit()]
        if wells[:3] == ["1", "2", "3"] and starts[at + 1 : at + 3] == ["a", "b"]:
            return f"This looks like a plate map, with wells in a grid. {_RESHAPE}"
    code = next((row[0] for row in filled if not row[0].startswith(("//", "/*", "#"))), "")
    if re.match(r'\[?\s*\{\s*("|$)|\[$', code):
        return "This looks like JSON under a comment, which JSON does not allow. Remove that."
    if {"item", "value"} <= set(starts[:5]):
        return f"The table looks turned on its side, with a row for each role. {_RESHAPE}"
    if len(rows[0]) > 1 and None not in map(plain_number, titles_of(rows[0])):
        return (
            "This looks like a bare matrix, with no header and no names. If each column is an "
            "item, give `header: false` and columns: {items: [1, 2, ...]}. If each row is one, "
            "put its name first, and give `header: false` and columns: {item: 1, value: [2, ...]}."
        )
    if numbers and all(plain_number(t) is not None or t in cells[t] for t in numbers):
        return (
            "This row looks like readings. If the table has no header, give `header: false`, and "
            "the columns by number, as in columns: {item: 1, value: 2}."
        )
    return None


def _guess(header: list[str], cells: dict[str, list[str]], numbers: Numbers, layout: Layout) -> str:
    """Keeps what was found, and fills a role only if one column fits it better than any other."""
    found, lacking = layout.match(header)
    guess = {role: [header[at[0]] for at in places] for role, places in found.items()}

    def left() -> list[str]:
        taken = {title for role, names in guess.items() if role != "units" for title in names}
        return [title for title in cells if title not in taken]

    def take(role: str, candidates: list[str]) -> None:
        if role in layout.roles and role not in guess and len(candidates) == 1:
            guess[role] = candidates

    for role, names in lacking.items():
        if len(names) == len(layout.keys.names(role)) == 1:
            take(role, [t for t in left() if titles.resembles(t, [column_name(names[0])])])
    ranks = {t: rank for t in left() if (rank := _as_item(t, cells[t], t in numbers))}
    take("item", [t for t in ranks if ranks[t] == max(ranks.values())])
    binary = [t for t in left() if t in numbers and set(numbers[t]) <= {0, 1}]
    take("label", [t for t in binary if titles.suggests(t, "label")] or binary)
    counts = [t for t in numbers if all(text.isdigit() for text in cells[t])]
    take("stage", [t for t in left() if t in counts and titles.is_stage(t)])
    if layout.holds_readings and not any(guess.keys() >= set(shape) for shape in layout.shapes):
        guess = {role: names for role, names in guess.items() if role not in MEASURES}
        guess |= _measures(left(), numbers, counts)
    if len(guess.get("value", ())) == 1:
        if not set(numbers.get(guess["value"][0], ())) <= {0, 1}:  # A yes or a no is no mean.
            take("units", [t for t in left() if t in counts and titles.is_count(t)])
        spreads = [t for t in left() if titles.suggests(t, "sd")]
        if spreads and "units" not in guess:
            return ""  # These are means, of an unknown number of readings.
        take("sd", spreads)
    if not any(guess.keys() >= set(shape) for shape in layout.shapes):
        return ""
    roles: dict[str, Any] = {}  # Our own names need no entry.
    for role in (role for role in layout.roles if role != "counts" or role not in guess):
        names = guess.get(role, [role])
        is_ours = list(map(column_name, names)) == [column_name(role)]
        roles[role] = None if is_ours else names if len(names) > 1 else names[0]
    return layout.keys.line("columns", roles)


def _as_item(title: str, texts: list[str], is_numeric: bool) -> tuple[int, ...]:
    """A rank, which is empty for a column that cannot name the items."""
    is_item, is_name = titles.names_a(title, "item"), titles.suggests(title, "name")
    if titles.names_a(title, "repetition") and not re.search("(?i)sample|well", title):
        return ()
    is_other = any(titles.names_a(title, role) for role in ("condition", "repetition"))
    rank = is_item, len(set(texts)) > 1, not is_other, is_name, -title.count(".")
    return rank if is_item or is_name or (texts and not is_numeric) else ()


def _measures(left: list[str], numbers: Numbers, counts: list[str]) -> Guess:
    """Only a title shows what a number is, unless the table has no other column."""
    numeric = [t for t in left if t in numbers and not titles.suggests(t, "expense")]
    counts = [t for t in numeric if t in counts and not re.search("(?i)(id|types?)$", t)]
    totals = [t for t in counts if titles.is_count(t) or titles.names_a(t, "trials")]
    wins, losses = (
        [t for t in counts if titles.suggests(t, role) and t not in totals]
        for role in ("successes", "failures")
    )
    tally = {"successes": wins, "failures": losses if len(totals) != 1 or not wins else []}
    tally = {role: found for role, found in (tally | {"trials": totals}).items() if len(found) == 1}
    if len(tally) == 2:
        part, other = (numbers[title] for (title,) in tally.values())
        if "trials" in tally and any(x > n for x, n in zip(part, other, strict=False)):
            return {}
        if len(part) < 5 or max(part if totals else part + other) > 1:  # or else they are yes or no
            return tally
    numeric = [t for t in numeric if t not in totals and not titles.suggests(t, "sd")]
    series = Counter(stem for t in numeric if (stem := titles.series(t)) is not None)
    # Q1, Q2 and Q3 are items, not replicates.
    if len(stems := [s for s, n in series.items() if n > 1 and not re.match(r"q\d*$", s)]) == 1:
        return {"value": [t for t in numeric if titles.series(t) == stems[0]]}
    values = numeric if len(left) == 1 else [t for t in numeric if titles.names_a(t, "value")]
    is_tally = any(t in wins + losses and max(numbers[t], default=0) > 1 for t in values)
    return {"value": values} if len(values) == 1 and not is_tally else {}
