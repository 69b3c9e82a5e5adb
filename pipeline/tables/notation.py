"""Cells as numbers, in the notation that the file itself shows."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.common.errors import InputError
from pipeline.tables.cells import Flags, Floats, as_text, first, show
from pipeline.tables.column import Column
from pipeline.tables.keys import TableKeys
from pipeline.tables.table import Table

WORDS = {"yes": 1.0, "true": 1.0, "pass": 1.0, "no": 0.0, "false": 0.0, "fail": 0.0}
LOST_WORDS = frozenset({"na", "n/a", "nan", "null", "#n/a"})

_PLAIN = r"^[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?$"
_TWO_WAYS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"  # 1,234
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}([.,'’ \u00a0\u202f\u2009])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]*)?"
)
# Not NFKC, which would turn 10² into 102.
_ASCII_NUMERALS = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_NUMBER_TYPES = (Real, Decimal, np.bool_)
# Only to fill in the line that a message offers.
_LIKELY = dict.fromkeys(["c", "y", "t", "correct", "right", "passed", "success", "positive"], 1)
_LIKELY |= dict.fromkeys(["i", "n", "f", "incorrect", "wrong", "failed", "failure", "negative"], 0)


class Allowed(NamedTuple):
    """What a column may hold besides numbers and empty cells."""

    remedy: str = "Correct it."
    lost: Collection[str] = ()  # words and numbers, in lower case, that are read as NaN
    words: bool = False  # yes/no, true/false, pass/fail and the user's `values`


def tidy(text: str) -> str:
    return (text if text.isascii() else text.translate(_ASCII_NUMERALS)).strip()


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


def is_readable(text: str, keys: TableKeys) -> bool:
    """Whether a cell could stand among readings."""
    text = tidy(text)
    is_word = (
        text.casefold() in {"", *WORDS, *lost_codes(keys)} or own_number(text, keys) is not None
    )
    return is_word or plain_number(text) is not None or bool(_GROUPED.fullmatch(text))


class _Parsed(NamedTuple):
    """A column's distinct cells. So far, 1,234 is read as 1.234."""

    texts: Sequence[str]  # "" for a cell that was stored as a number
    numbers: Floats
    is_word: Flags  # one of WORDS
    is_own: Flags  # one of the user's `values`
    has_two_ways: Flags


@dataclass
class Notation:
    """What a file's unambiguous numbers show about its use of points and commas."""

    table: Table
    decimal_marks: set[str] = field(default_factory=set)
    thousands_marks: set[str] = field(default_factory=set)

    def parse(self, columns: Sequence[tuple[Column, Allowed]]) -> list[Floats]:
        """The columns as finite floats, with NaN for what is empty or lost."""
        parsed = [(column, allowed, self._cells(column, allowed)) for column, allowed in columns]
        for column, allowed, cells in parsed:
            self._settle_marks(column, cells)
            given, is_number = cells.numbers.copy(), ~(cells.is_word | cells.is_own)
            own = self.table.keys.values if allowed.words else ()
            for code, meaning in [*dict.fromkeys(allowed.lost, np.nan).items(), *own]:
                number = float(code) if code in ("inf", "-inf") else plain_number(code)
                if column.kinds & {bool, np.bool_}:
                    number = {"true": 1.0, "false": 0.0}.get(code.casefold(), number)
                if number is not None:  # so that -999 finds -999.0
                    held = np.float32(number) if column.kinds == {np.float32} else number
                    cells.numbers[(given == held) & is_number] = meaning
            infinite = np.isinf(cells.numbers)[column.codes]
            self.table.refuse(column, infinite, f"is not a finite number. {allowed.remedy}")
        self._refuse_stray_words([(c, cells) for c, allowed, cells in parsed if allowed.words])
        return [cells.numbers[column.codes] for column, _, cells in parsed]

    def _cells(self, column: Column, allowed: Allowed) -> _Parsed:
        size = len(column.cells)
        numbers, (is_word, is_own) = np.full(size, np.nan), np.zeros((2, size), dtype=bool)
        if column.cells.dtype != object:
            return _Parsed([], column.cells.astype(np.float64), is_word, is_own, is_word)
        texts = column.cells.tolist()
        if column.kinds != {str}:
            natives = tuple(kind for kind in column.kinds if issubclass(kind, _NUMBER_TYPES))
            for code, cell in enumerate(texts):
                is_native = type(cell) in natives and not (type(cell) is int and abs(cell) > 1e308)
                numbers[code], texts[code] = (cell, "") if is_native else (np.nan, as_text(cell))
        if not "".join(texts).isascii():
            texts = [tidy(text.encode(errors="replace").decode()) for text in texts]
        array = pc.ascii_trim_whitespace(pa.array(texts, pa.large_string()))

        def matching(pattern: str) -> Flags:
            return np.asarray(pc.match_substring_regex(array, pattern), dtype=bool)

        is_plain = matching(_PLAIN) & ~np.asarray(
            pc.is_in(array, pa.array([*allowed.lost], array.type))
        )
        has_two_ways = is_plain & matching(_TWO_WAYS)
        numbers[is_plain] = pc.replace_substring(array.filter(is_plain), ",", ".").cast("double")
        clear = array.filter(is_plain & ~has_two_ways)
        self.decimal_marks |= {m for m in ".," if pc.any(pc.match_substring(clear, m)).as_py()}
        for code in np.flatnonzero(~is_plain & np.asarray(pc.not_equal(array, ""))).tolist():
            text = texts[code].strip()
            word = text.casefold()
            if allowed.words and (own := own_number(text, self.table.keys)) is not None:
                numbers[code], is_own[code] = own, True
            elif not word or word in allowed.lost:
                continue
            elif allowed.words and word in WORDS:
                numbers[code], is_word[code] = WORDS[word], True
            elif grouped := _GROUPED.fullmatch(text):
                self.thousands_marks.add(grouped[1])
                self.decimal_marks.add(grouped[2] or "")
                numbers[code] = float(text.replace(grouped[1], "").replace(",", "."))
            else:
                raise self._not_a_number(column, allowed, texts, code)
        return _Parsed(texts, numbers, is_word, is_own, has_two_ways)

    def _not_a_number(
        self, column: Column, allowed: Allowed, texts: list[str], code: int
    ) -> InputError:
        keys, row = self.table.keys, column.first_row(code)
        complaint = f"{column.title} {show(column.cells[code])} is not a finite number."
        words = [text.strip() for text in texts[:1000] if not is_readable(text, keys)]
        is_all_words = column.kinds == {str} and all(
            plain_number(text) is None for text in texts[:1000]
        )
        is_few = 0 < len(words) <= 10 and not re.search(r"[\d{\[]", "".join(words))
        if not (allowed.words and is_few and (is_all_words or keys.values)):
            return self.table.error(row, f"{complaint} {allowed.remedy}")
        own = {word: _LIKELY.get(word.casefold(), "NUMBER") for word in words}
        choices = {"readings; check each number": keys.line("values", own)}
        if keys.values or len(words) < len(texts) - ("" in texts):
            choices["lost readings"] = keys.line("missing", words)
        return self.table.error(row, f"{complaint} Say what your words stand for:", choices)

    def _is_decimal(self, mark: str) -> bool | None:
        """What a mark means in a number like 1,234, if the rest of the file shows it."""
        if mark in self.thousands_marks:
            return None if mark in self.decimal_marks else False
        other = "." if mark == "," else ","
        is_usual = mark == self.table.decimal_mark and other not in self.decimal_marks
        return (mark in self.decimal_marks or is_usual) or None

    def _settle_marks(self, column: Column, cells: _Parsed) -> None:
        is_decimal = {mark: self._is_decimal(mark) for mark in ".,"}
        for code in np.flatnonzero(cells.has_two_ways).tolist():
            text = cells.texts[code].strip()
            whole = text.replace(text[-4], "")
            if is_decimal[text[-4]] is None:
                raise self.table.error(
                    column.first_row(code),
                    f"{column.title} {text!r} could mean {text.replace(',', '.')} or {whole}. "
                    f"Write it as {text}0 or {whole}.",
                )
            if not is_decimal[text[-4]]:
                cells.numbers[code] = float(whole)

    def _refuse_stray_words(self, values: list[tuple[Column, _Parsed]]) -> None:
        """Among measurements, `fail` is no reading of 0 but a measurement that failed."""
        numbers = np.concatenate([[], *(cells.numbers for _, cells in values)])
        partial_credit = [number for _, number in self.table.keys.values if 0 < number < 1]
        if np.isin(numbers[~np.isnan(numbers)], [0, 1, *partial_credit]).all():
            return
        for column, cells in values:
            if cells.is_word.any():
                word, keys = cells.texts[first(cells.is_word)].strip(), self.table.keys
                self.table.refuse(
                    column,
                    cells.is_word[column.codes],
                    "is a word among numbers other than 0 and 1. Say what it stands for:",
                    {
                        "a lost reading": keys.line("missing", [word]),
                        "a number": keys.line("values", {word: int(WORDS[word.casefold()])}),
                    },
                )
