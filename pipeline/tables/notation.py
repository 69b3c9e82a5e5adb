"""Cells as numbers, in the notation that the file itself shows."""

import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np

from pipeline.tables.cells import Cells, Flags, Floats, as_cells, first, show
from pipeline.tables.column import Column
from pipeline.tables.table import Table

WORDS = {"yes": 1.0, "true": 1.0, "pass": 1.0, "no": 0.0, "false": 0.0, "fail": 0.0}
LOST_WORDS = frozenset({"na", "n/a", "nan", "null", "#n/a"})

_PLAIN_NUMBER = re.compile(r"[+-]?(?=[.,]?[0-9])[0-9]*+([.,]?)[0-9]*(?:[eE][+-]?[0-9]+)?")
_TWO_WAYS = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"  # 1,234
_DECIMAL_OR_THOUSANDS = re.compile(_TWO_WAYS)
_CLEAR_USE_OF = {
    mark: re.compile(rf"^(?!{_TWO_WAYS}$)[^\n{mark}]*+[{mark}]", re.MULTILINE) for mark in ".,"
}
_GROUPED_NUMBER = re.compile(
    r"[+-]?[1-9][0-9]{0,2}([.,'’ \u00a0\u202f\u2009])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]*)?"
)
_NUMERALS = b"0123456789.,eE+-\n"
_IS_NUMERAL = np.isin(np.arange(256), list(_NUMERALS))
# Not NFKC, which would turn 10² into 102.
_ASCII_NUMERALS = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_NUMBER_TYPES = (float, int, Real, Decimal, np.bool_)
_BATCH = 20_000  # One odd cell sends only its own batch the slow way.


class Spec(NamedTuple):
    """What a column may hold besides numbers and empty cells."""

    remedy: str = "Correct it."
    lost: Collection[str] = ()  # words and numbers, in lower case, that are read as NaN
    words: bool = False  # yes/no, true/false and pass/fail


class _Parsed(NamedTuple):
    column: Column
    spec: Spec
    numbers: Floats  # for the column's stored cells
    is_word: Flags


def tidy(text: str) -> str:
    return (text if text.isascii() else text.translate(_ASCII_NUMERALS)).strip()


def plain_number(text: str) -> float | None:
    """The number in a text that stands alone, where a comma is taken as decimal."""
    text = tidy(text)
    return float(text.replace(",", ".")) if _PLAIN_NUMBER.fullmatch(text) else None


@dataclass
class Notation:
    """What a file's unambiguous numbers show about its use of points and commas."""

    table: Table
    decimal_marks: set[str] = field(default_factory=set)
    thousands_marks: set[str] = field(default_factory=set)
    _seen_marks: set[str] = field(default_factory=set)

    def parse(self, columns: Sequence[tuple[Column, Spec]]) -> list[Floats]:
        """The columns as finite floats, with NaN for what is empty or lost."""
        parsed = [self._stored(column, spec) for column, spec in columns]
        for each in parsed:
            self._settle(each)
            column, spec, numbers, is_word = each
            for code in spec.lost:
                number = float(code) if code in ("inf", "-inf") else plain_number(code)
                if number is not None:
                    held = np.float32(number) if column.kinds == {np.float32} else number
                    numbers[(numbers == held) & ~is_word] = np.nan
            infinite = np.isinf(numbers)[column.codes]
            self.table.refuse(column, infinite, f"is not a finite number. {spec.remedy}")
        self._refuse_stray_words([each for each in parsed if each.spec.words])
        return [each.numbers[each.column.codes] for each in parsed]

    def _stored(self, column: Column, spec: Spec) -> _Parsed:
        """For now, 1,234 is read as 1.234."""
        cells, is_word = column.stored, np.zeros(len(column.stored), dtype=bool)
        with suppress(OverflowError):
            if cells.dtype != object or column.kinds <= {float, int, bool}:
                return _Parsed(column, spec, cells.astype(np.float64), is_word)
        numbers, plain = np.empty(len(cells)), np.zeros(len(cells), dtype=bool)
        for start in range(0, len(cells), _BATCH):
            batch = slice(start, start + _BATCH)
            with suppress(ValueError, OverflowError):
                read = self._bare_numerals if column.kinds == {str} else _native_numbers
                flags, found = read(cells[batch], spec)
                numbers[batch][flags], plain[batch] = found, flags
        others = []
        for code in np.flatnonzero(~plain).tolist():
            cell = cells[code]
            try:
                others.append(self._text(cell, spec) if isinstance(cell, str) else _number(cell))
            except (ValueError, OverflowError):
                complaint = f"{column.title} {show(cell)} is not a finite number. {spec.remedy}"
                raise self.table.error(column.first_row(code), complaint) from None
        if others:
            numbers[~plain], is_word[~plain] = zip(*others, strict=True)
        return _Parsed(column, spec, numbers, is_word)

    def _bare_numerals(self, cells: Cells, spec: Spec) -> tuple[Flags, Floats]:
        """As `_text`, but fast, for the cells that it flags. ValueError if it cannot tell."""
        texts = cells.tolist()
        lines = "\n".join(texts)
        if lines.count("\n") != len(texts) - 1:
            raise ValueError
        bare = np.ones(len(texts), dtype=bool)
        if lines.encode().translate(None, _NUMERALS) or not all(texts):
            texts = list(map(str.strip, texts))
            lines = "\n".join(texts)
            letters = np.frombuffer(lines.encode(), np.uint8)
            breaks = np.flatnonzero(letters == ord("\n"))
            bare = as_cells(texts) != ""
            bare[np.searchsorted(breaks, np.flatnonzero(~_IS_NUMERAL[letters]))] = False
        if codes := {*spec.lost} - LOST_WORDS:
            bare &= ~np.fromiter(map(codes.__contains__, texts), bool, len(texts))
        if not bare.all():
            texts = as_cells(texts)[bare].tolist()
            lines = "\n".join(texts)
        if "," in lines:
            texts = lines.replace(",", ".").split("\n")
        numbers = np.fromiter(map(float, texts), np.float64, len(texts))
        for mark in {*".,"} - self.decimal_marks:
            if mark in lines:
                self._seen_marks.add(mark)
                if _CLEAR_USE_OF[mark].search(lines):
                    self.decimal_marks.add(mark)
        return bare, numbers

    def _text(self, cell: str, spec: Spec) -> tuple[float, bool]:
        text = tidy(cell)
        word = text.casefold()
        if not text or word in spec.lost:
            return math.nan, False
        if spec.words and word in WORDS:
            return WORDS[word], True
        if plain := _PLAIN_NUMBER.fullmatch(text):
            self._seen_marks.add(plain[1])
            if not _DECIMAL_OR_THOUSANDS.fullmatch(text):
                self.decimal_marks.add(plain[1])
            return float(text.replace(",", ".")), False
        if grouped := _GROUPED_NUMBER.fullmatch(text):
            self.thousands_marks.add(grouped[1])
            self.decimal_marks.add(grouped[2] or "")
            return float(text.replace(grouped[1], "").replace(",", ".")), False
        raise ValueError(text)

    def _is_decimal(self, mark: str) -> bool | None:
        """What a mark means in a number like 1,234, if the rest of the file shows it."""
        if mark in self.thousands_marks:
            return None if mark in self.decimal_marks else False
        other = "." if mark == "," else ","
        is_usual = mark == self.table.usual_decimal_mark and other not in self.decimal_marks
        return (mark in self.decimal_marks or is_usual) or None

    def _settle(self, parsed: _Parsed) -> None:
        column, _, numbers, _ = parsed
        marks = self._seen_marks | self.decimal_marks
        doubtful = [mark for mark in ".," if mark in marks and not self._is_decimal(mark)]
        if not doubtful:
            return
        for code in np.flatnonzero((np.abs(numbers) >= 1) & (np.abs(numbers) < 1000)).tolist():
            text = tidy(cell) if isinstance(cell := column.stored[code], str) else ""
            if _DECIMAL_OR_THOUSANDS.fullmatch(text) and (mark := text[-4]) in doubtful:
                whole = text.replace(mark, "")
                if self._is_decimal(mark) is None:
                    raise self.table.error(
                        column.first_row(code),
                        f"{column.title} {text!r} could mean {text.replace(',', '.')} or {whole}. "
                        f"Write it as {text}0 or {whole}.",
                    )
                numbers[code] = float(whole)

    def _refuse_stray_words(self, values: list[_Parsed]) -> None:
        """Among measurements, `fail` is no reading of 0 but a measurement that failed."""
        for column, _, _, is_word in values:
            if is_word.any() and not all(_is_yes_or_no(each.numbers) for each in values):
                word = column.stored[first(is_word)].strip()
                self.table.refuse(
                    column,
                    is_word[column.codes],
                    "is a word among numbers other than 0 and 1. Write its number or, if it "
                    f"marks a lost reading, add missing: [{word!r}].",
                )


def _is_yes_or_no(numbers: Floats) -> bool:
    return bool((np.isnan(numbers) | (numbers == 0) | (numbers == 1)).all())


def _native_numbers(cells: Cells, _: Spec) -> tuple[Flags, Floats]:
    native = np.array([type(cell) in (float, int, bool) for cell in cells.tolist()])
    return native, cells[native].astype(np.float64)


def _number(cell: object) -> tuple[float, bool]:
    if not isinstance(cell, _NUMBER_TYPES):
        raise ValueError(cell)
    return float(cell), False
