"""Cells as numbers, in the notation that the file itself shows."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.common.errors import InputError
from pipeline.tables.cells import Flags, Floats, as_text, first, show, tidy
from pipeline.tables.column import Column
from pipeline.tables.header import PRIOR_FIELDS
from pipeline.tables.keys import MEASURES, TableKeys
from pipeline.tables.table import Table

WORDS = {"yes": 1.0, "true": 1.0, "pass": 1.0, "no": 0.0, "false": 0.0, "fail": 0.0}
LOST_WORDS = frozenset({"na", "n/a", "nan", "null", "#n/a"})

_NUMERIC_ROLES = (*MEASURES, "units", "sd", *PRIOR_FIELDS, "max_units", "cost")
_PLAIN = r"^[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?$"
_TWO_WAYS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"  # 1,234
_GROUPED = r"^[+-]?[1-9][0-9]{0,2}([.,'’ ])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]*)?$"
# Only to fill in the line that a message offers.
_LIKELY = dict.fromkeys(["c", "y", "t", "correct", "right", "passed", "success", "positive"], 1)
_LIKELY |= dict.fromkeys(["i", "n", "f", "incorrect", "wrong", "failed", "failure", "negative"], 0)


def plain_number(text: str) -> float | None:
    """The number in a text that stands alone, where a comma is taken as decimal."""
    text = tidy(text)
    return float(text.replace(",", ".")) if re.match(_PLAIN, text) else None


def lost_codes(keys: TableKeys) -> frozenset[str]:
    return LOST_WORDS.union(tidy(code).casefold() for code in keys.missing)


def own_number(text: str, keys: TableKeys) -> float | None:
    """What `values` gives for a text. Letter case counts only between words that it tells apart."""
    alike = [(word, x) for word, x in keys.values if tidy(word).casefold() == text.casefold()]
    return dict(alike).get(text, alike[0][1] if len(alike) == 1 else None)


def as_reading(cell: object, keys: TableKeys) -> float | None:
    """A cell's rough value, for judging what it is: NaN if it is lost, and None for other text."""
    text = tidy(as_text(cell))
    if not text or text.casefold() in lost_codes(keys):
        return np.nan
    if (own := own_number(text, keys)) is not None:
        return own
    number = WORDS.get(text.casefold(), plain_number(text))
    return _grouped_number(text) if number is None else number


def rough_numbers(table: Table, which: int | str) -> Floats:
    """Those in the column of a position or a role. All are NaN if any cell is other text."""
    if isinstance(which, int) or which in table:
        column = table.load(which) if isinstance(which, int) else table[which]
        numbers = [as_reading(cell, table.keys) for cell in column.cells]
        if None not in numbers:
            return np.array(numbers)[column.codes]
    return np.full(len(table), np.nan)


def parse_numbers(
    table: Table,
    columns: Sequence[Column],
    remedy: str = "Correct it.",
    lost: Collection[str] = (),
    words: bool = False,
) -> list[Floats]:
    """The columns as finite floats, with NaN for what is empty or lost.

    Args:
        lost: words and numbers, in lower case, that mark a lost reading.
        words: whether yes/no, true/false, pass/fail and the user's `values` are numbers too.
    """
    parsed, found, is_decimal = [], [], {}
    codes = [*dict.fromkeys(lost, np.nan).items(), *(table.keys.values if words else ())]
    for column in columns:
        numbers, texts = column.numerals[0].copy(), column.numerals[1]
        is_plain = _matching(texts, _PLAIN) & ~np.asarray(pc.is_in(texts, pa.array(["", *lost])))
        numbers[is_plain] = pc.replace_substring(texts.filter(is_plain), ",", ".").cast("double")
        has_two_ways = is_plain & _matching(texts, _TWO_WAYS)
        for mark in ".," if has_two_ways.any() else "":
            unclear = has_two_ways & _matching(texts, f"[{mark}]")
            if unclear.any() and mark not in is_decimal:
                is_decimal[mark] = _is_decimal(table, columns, mark, column, first(unclear))
            if not is_decimal.get(mark, True):
                numbers[unclear] = np.round(1000 * numbers[unclear])
        given = numbers.copy()
        for code, meaning in codes:  # so that -999 finds -999.0
            numbers[given == _as_stored(code, column)] = meaning
        for at in np.flatnonzero(~is_plain & np.asarray(pc.not_equal(texts, ""))).tolist():
            text = texts[at].as_py()
            if words and (own := own_number(text, table.keys)) is not None:
                numbers[at] = own
            elif text.casefold() in lost:
                continue
            elif words and text.casefold() in WORDS:
                numbers[at] = WORDS[text.casefold()]
                found.append((column, at))
            elif (number := _grouped_number(text)) is not None:
                numbers[at] = next((x for code, x in codes if plain_number(code) == number), number)
            else:
                raise _not_a_number(table, column, at, remedy, words)
        parsed.append(numbers[column.codes])
        table.refuse(column, np.isinf(parsed[-1]), f"is not a finite number. {remedy}")
    if found:
        _refuse_stray_word(table, np.concatenate(parsed), *found[0])
    return parsed


def _matching(texts: Any, pattern: str) -> Flags:
    return np.asarray(pc.match_substring_regex(texts, pattern), dtype=bool)


def _grouped_number(text: str) -> float | None:
    found = re.match(_GROUPED, text)
    return float(text.replace(found[1], "").replace(",", ".")) if found else None


def _as_stored(code: str, column: Column) -> float | None:
    """The number that a code of `missing` or `values` has in a column."""
    if column.kinds & {bool, np.bool_} and code.casefold() in ("true", "false"):
        return WORDS[code.casefold()]
    number = float(code) if code in ("inf", "-inf") else plain_number(code)
    return float(np.float32(number)) if number and column.kinds == {np.float32} else number


def _is_decimal(table: Table, columns: Sequence[Column], mark: str, asked: Column, at: int) -> bool:
    """What the mark means in a cell such as 1,234. The table's other numbers have to show it."""
    numeric = [column for role in _NUMERIC_ROLES for column in table.columns.get(role, ())]
    texts = pa.chunked_array([column.numerals[1] for column in {*columns, *numeric}])
    is_lost = np.asarray(pc.is_in(texts, pa.array([*lost_codes(table.keys)])))
    clear, other = texts.filter(~_matching(texts, _TWO_WAYS) & ~is_lost), ".,".replace(mark, "")
    is_decimal, other_is_decimal = (
        _matching(clear, rf"^[-+0-9'’ {b}]*[{a}][0-9]*([eE][+-]?[0-9]+)?$").any()
        for a, b in ((mark, other), (other, mark))
    )
    if is_decimal != _matching(clear, rf"[{mark}][0-9]{{3}}[.,]").any():  # a mark of thousands
        return bool(is_decimal)
    if mark == table.decimal_mark and not (is_decimal or other_is_decimal):
        return True
    text = tidy(asked.cells[at])
    small, large = text.replace(",", "."), text.replace(mark, "")
    cause = f"{asked.title} {text!r} could mean {small} or {large}"
    raise table.error(asked.first_row(at), f"{cause}. Write it as {text}0 or {large}.")


def _not_a_number(table: Table, column: Column, at: int, remedy: str, words: bool) -> InputError:
    keys, row = table.keys, column.first_row(at)
    complaint = f"{column.title} {show(column.cells[at])} is not a finite number."
    texts = [text for cell in column.cells[:1000] if (text := tidy(as_text(cell)))]
    unknown = [text for text in texts if as_reading(text, keys) is None]
    is_few = 0 < len(unknown) <= 10 and not re.search(r"[\d{\[]", "".join(unknown))
    if not (words and is_few and (keys.values or {*map(plain_number, texts)} == {None})):
        return table.error(row, f"{complaint} {remedy}")
    own = {word: _LIKELY.get(word.casefold(), "NUMBER") for word in unknown}
    choices = {"readings; check each number": keys.line("values", own)}
    if len(unknown) < len(texts):
        choices["lost readings"] = keys.line("missing", unknown)
    return table.error(row, f"{complaint} Say what your words stand for:", choices)


def _refuse_stray_word(table: Table, numbers: Floats, column: Column, at: int) -> None:
    """Among measurements, `fail` is no reading of 0 but a measurement that failed."""
    keys, word = table.keys, tidy(column.cells[at])
    partial_credit = [number for _, number in keys.values if 0 < number < 1]
    if not np.isin(numbers[~np.isnan(numbers)], [0, 1, *partial_credit]).all():
        choices = {"a lost reading": keys.line("missing", [word])}
        choices["a number"] = keys.line("values", {word: int(WORDS[word.casefold()])})
        fault = "is a word among numbers other than 0 and 1. Say what it stands for:"
        table.refuse(column, column.codes == at, fault, choices)
