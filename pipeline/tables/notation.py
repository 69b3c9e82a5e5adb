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
from pipeline.tables.table import Column, Table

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
_IS_NUMERAL = np.isin(np.arange(256), list(b"0123456789.,eE+-\n"))
# Not NFKC, which would turn 10² into 102.
_ASCII_NUMERALS = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_NUMBER_TYPES = (float, int, Real, Decimal, np.bool_)
_BATCH = 20_000  # One odd cell sends only its own batch the slow way.


class Spec(NamedTuple):
    """What a column may hold besides numbers and empty cells."""

    remedy: str = "Correct it."
    lost: Collection[str] = ()  # words and numbers, in lower case, that are read as NaN
    words: bool = False  # yes/no, true/false and pass/fail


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

    def parse(self, columns: Sequence[tuple[Column, Spec]]) -> list[Floats]:
        """The columns as finite floats, with NaN for what is empty or lost."""
        parsed = [self._column(column, spec) for column, spec in columns]
        for (column, spec), (numbers, is_word) in zip(columns, parsed, strict=True):
            self._settle(column, numbers)
            for code in map(plain_number, spec.lost):
                if code is not None:
                    stored = np.float32(code) if column.cells.dtype == np.float32 else code
                    numbers[(numbers == stored) & ~is_word] = np.nan
            if "inf" in spec.lost or "-inf" in spec.lost:
                numbers[np.isinf(numbers)] = np.nan
            self.table.refuse(column, np.isinf(numbers), f"is not a finite number. {spec.remedy}")
        self._refuse_stray_words(columns, parsed)
        return [numbers for numbers, _ in parsed]

    def _column(self, column: Column, spec: Spec) -> tuple[Floats, Flags]:
        """The numbers, in which 1,234 is 1.234 for now, and which of them were words."""
        cells, is_word = column.cells, np.zeros(len(column.cells), dtype=bool)
        if cells.dtype != object:
            return cells.astype(np.float64), is_word
        numbers = np.empty(len(cells))
        known: dict[str, tuple[float, bool]] = {}
        for start in range(0, len(cells), _BATCH):
            batch = slice(start, start + _BATCH)
            odd = start + np.flatnonzero(~self._plain(cells[batch], numbers[batch], spec))
            read = []
            for position, cell in zip(odd.tolist(), cells[odd].tolist(), strict=True):
                try:
                    if not isinstance(cell, str):
                        read.append((_stored_number(cell), False))
                        continue
                    if cell not in known:
                        known[cell] = self._text(cell, spec)
                    read.append(known[cell])
                except (ValueError, OverflowError):
                    complaint = f"{column.title} {show(cell)} is not a finite number."
                    raise self.table.error(position, f"{complaint} {spec.remedy}") from None
            if read:
                numbers[odd], is_word[odd] = zip(*read, strict=True)
        return numbers, is_word

    def _plain(self, cells: Cells, numbers: Floats, spec: Spec) -> Flags:
        """Quickly fill in and flag the cells that are numbers already, or bare numerals."""
        texts = cells.tolist()
        kinds = set(map(type, texts))
        with suppress(ValueError, OverflowError):
            if kinds != {str}:
                plain = np.array([type(cell) in (float, int, bool) for cell in texts])
                numbers[plain] = cells[plain].astype(np.float64)
                return plain
            texts = list(map(str.strip, texts))
            letters = np.frombuffer("\n".join(texts).encode(), np.uint8)
            breaks = np.flatnonzero(letters == ord("\n"))
            if len(breaks) == len(texts) - 1:
                plain = np.ones(len(texts), dtype=bool)
                plain[np.searchsorted(breaks, np.flatnonzero(~_IS_NUMERAL[letters]))] = False
                if codes := {*spec.lost} - LOST_WORDS:
                    plain &= [text not in codes for text in texts]
                if plain.any():
                    lines = "\n".join(as_cells(texts)[plain].tolist() if not plain.all() else texts)
                    bare = lines.replace(",", ".").split("\n")
                    numbers[plain] = [float(text or "nan") for text in bare]
                    for mark in {*".,"} - self.decimal_marks:
                        if mark in lines and _CLEAR_USE_OF[mark].search(lines):
                            self.decimal_marks.add(mark)
                return plain
        return np.zeros(len(cells), dtype=bool)

    def _text(self, cell: str, spec: Spec) -> tuple[float, bool]:
        text = tidy(cell)
        word = text.casefold()
        if not text or word in spec.lost:
            return math.nan, False
        if spec.words and word in WORDS:
            return WORDS[word], True
        if plain := _PLAIN_NUMBER.fullmatch(text):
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

    def _settle(self, column: Column, numbers: Floats) -> None:
        doubtful = [mark for mark in ".," if not self._is_decimal(mark)]
        if column.cells.dtype != object or not doubtful:
            return
        could_be = np.flatnonzero((np.abs(numbers) >= 1) & (np.abs(numbers) < 1000))
        texts = [cell if isinstance(cell, str) else "" for cell in column.cells[could_be].tolist()]
        everything = tidy("".join(texts))
        if not any(mark in everything for mark in doubtful):
            return
        for position, text in zip(could_be.tolist(), map(tidy, texts), strict=True):
            if _DECIMAL_OR_THOUSANDS.fullmatch(text) and (mark := text[-4]) in doubtful:
                whole = text.replace(mark, "")
                if self._is_decimal(mark) is None:
                    raise self.table.error(
                        position,
                        f"{column.title} {text!r} could mean {text.replace(',', '.')} or {whole}. "
                        f"Write it as {text}0 or {whole}.",
                    )
                numbers[position] = float(whole)

    def _refuse_stray_words(
        self, columns: Sequence[tuple[Column, Spec]], parsed: list[tuple[Floats, Flags]]
    ) -> None:
        """Among measurements, `fail` is no reading of 0 but a measurement that failed."""
        values = [
            (column, *each)
            for (column, spec), each in zip(columns, parsed, strict=True)
            if spec.words
        ]
        if any(
            (np.abs(numbers - 0.5) != 0.5)[~np.isnan(numbers)].any() for _, numbers, _ in values
        ):
            for column, _, is_word in values:
                if is_word.any():
                    word = str(column.cells[first(is_word)]).strip()
                    self.table.refuse(
                        column,
                        is_word,
                        "is a word among numbers other than 0 and 1. Write its number or, if it "
                        f"marks a lost reading, add missing: [{word!r}].",
                    )


def _stored_number(cell: object) -> float:
    if not isinstance(cell, _NUMBER_TYPES):
        raise ValueError(cell)
    return float(cell)
