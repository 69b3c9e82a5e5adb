"""What a cell means: an item's name, a number or a label."""

import datetime
import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from pipeline.tables.sources import Table

# A name that only looks guarded is guarded too, so that removing one guard is always right.
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠]")
_PADDING = re.compile(r"^[\s\ufeff\u200b]+|[\s\ufeff\u200b]+$")
_PLAIN_NUMBER = re.compile(r"[+-]?(?=[.,]?[0-9])[0-9]*+([.,]?)[0-9]*(?:[eE][+-]?[0-9]+)?")
_DECIMAL_OR_THOUSANDS = re.compile(r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$", re.MULTILINE)
_BARE_NUMERALS = re.compile(r"[0-9.,eE+\-\n]*")
_GROUPED_NUMBER = re.compile(
    r"[+-]?[1-9][0-9]{0,2}([.,'’ \u00a0\u202f\u2009])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]*)?"
)
# Not NFKC, which would turn 10² into 102.
_ASCII_NUMERALS = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_NUMBER_TYPES = (float, int, Real, Decimal)
_LABELS = {"1": 1.0, "true": 1.0, "yes": 1.0, "0": 0.0, "false": 0.0, "no": 0.0, "": math.nan}


def guard(name: str) -> str:
    """The name in a form that a spreadsheet will not run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def unguard(name: str) -> str:
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def match_key(name: str) -> str:
    """Equal for names that differ only in padding, or in how an accent is stored."""
    return unicodedata.normalize("NFC", _PADDING.sub("", name))


def show(cell: object) -> str:
    """A cell, quoted and short enough for a message."""
    text = _as_text(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def _as_text(cell: object) -> str:
    # A workbook keeps the whole number 7 as 7.0.
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def parse_items(table: Table) -> tuple[list[str], NDArray[np.int64]]:
    """The distinct names in order of first appearance, and each row's position among them."""
    names: list[str] = []
    code_of_key: dict[str, int] = {}
    code_of_text: dict[str, int] = {}
    codes = []
    for position, cell in enumerate(table.columns["item"]):
        text = cell if isinstance(cell, str) else _as_text(cell)
        if text not in code_of_text:
            name = unguard(_PADDING.sub("", text))
            _check_name(table, position, cell, name)
            code_of_text[text] = code_of_key.setdefault(match_key(name), len(names))
            if code_of_text[text] == len(names):
                names.append(name)
        codes.append(code_of_text[text])
    return names, np.array(codes, dtype=np.int64)


def _check_name(table: Table, position: int, cell: object, name: str) -> None:
    if not name:
        remedy = "Fill it in."
        if table.is_frame:
            remedy = "If it is named NA, read the file with keep_default_na=False."
        raise table.error(position, f"the item has no name. {remedy}")
    if isinstance(cell, datetime.date | datetime.time) and not table.is_frame:
        raise table.error(
            position,
            f"the item is the date or time {name}, as when a spreadsheet converts SEPT2. "
            "Format the column as text and enter the name again.",
        )


def parse_labels(table: Table) -> NDArray[np.float64]:
    """1 or 0 for each row, and NaN where the label is empty."""
    labels = np.empty(len(table))
    for position, cell in enumerate(table.columns["label"]):
        text = re.sub(r"(?<=^[01])([.,]0+)?(e[+]?0+)?$", "", _tidy_number(str(cell)).casefold())
        if text not in _LABELS:
            raise table.error(
                position, f"the label {show(cell)} is unknown. Use 1/0, true/false or yes/no."
            )
        labels[position] = _LABELS[text]
    return labels


@dataclass
class _Notation:
    """What a file's unambiguous numbers show about its use of points and commas."""

    decimal_marks: set[str] = field(default_factory=set)
    thousands_marks: set[str] = field(default_factory=set)

    def read(self, text: str) -> float | None:
        """The number, or None if it could be read in two ways. ValueError if it is no number."""
        if plain := _PLAIN_NUMBER.fullmatch(text):
            if _DECIMAL_OR_THOUSANDS.fullmatch(text):
                return None
            self.decimal_marks.add(plain[1])
            return float(text.replace(",", "."))
        if grouped := _GROUPED_NUMBER.fullmatch(text):
            self.thousands_marks.add(grouped[1])
            self.decimal_marks.add(grouped[2] or "")
            return float(text.replace(grouped[1], "").replace(",", "."))
        raise ValueError(text)

    def read_all(self, cells: list[object]) -> list[float | None]:
        """As `read`, but fast, for a column of bare numerals. ValueError for any other."""
        lines = "\n".join(map(str, cells))
        if not _BARE_NUMERALS.fullmatch(lines):
            raise ValueError
        clear = _DECIMAL_OR_THOUSANDS.sub("?", lines)
        texts = clear.replace(",", ".").split("\n")
        numbers = [None if text == "?" else float(text or "nan") for text in texts]
        if len(numbers) != len(cells) or math.inf in numbers or -math.inf in numbers:
            raise ValueError
        self.decimal_marks.update(mark for mark in ".," if mark in clear)
        return numbers

    def settle(self, text: str, usual_mark: str) -> float | None:
        """A number like 1,234, if the rest of the file shows what its mark means."""
        mark, other = (",", ".") if "," in text else (".", ",")
        if mark in self.thousands_marks:
            return None if mark in self.decimal_marks else float(text.replace(mark, ""))
        if mark in self.decimal_marks or (mark == usual_mark and other not in self.decimal_marks):
            return float(text.replace(",", "."))
        return None


def parse_numbers(table: Table, columns: Sequence[str]) -> dict[str, NDArray[np.float64]]:
    """Those of `columns` that the table has, as finite floats, with NaN for empty cells."""
    notation = _Notation()
    parsed = {
        column: _parse_column(table, column, notation)
        for column in columns
        if column in table.columns
    }
    for column, numbers in parsed.items():
        for position in [position for position, number in enumerate(numbers) if number is None]:
            text = _tidy_number(str(table.columns[column][position]))
            numbers[position] = notation.settle(text, table.usual_decimal_mark)
            if numbers[position] is None:
                decimal, whole = text.replace(",", "."), re.sub("[.,]", "", text)
                raise table.error(
                    position,
                    f"{column} {text!r} could mean {decimal} or {whole}. "
                    f"Write it as {text}0 or {whole}.",
                )
    return {column: np.array(numbers, dtype=np.float64) for column, numbers in parsed.items()}


def _tidy_number(text: str) -> str:
    return (text if text.isascii() else text.translate(_ASCII_NUMERALS)).strip()


def _parse_column(table: Table, column: str, notation: _Notation) -> list[float | None]:
    if set(map(type, table.columns[column])) == {str}:
        with suppress(ValueError):
            return notation.read_all(table.columns[column])
    numbers: list[float | None] = []
    for position, cell in enumerate(table.columns[column]):
        try:
            number = _parse_number(cell, notation)
        except (ValueError, OverflowError):
            remedy = "Correct it"
            if column != "stage":
                meaning = "a lost reading" if column == "value" else "the default"
                remedy += f", or leave the cell empty for {meaning}"
            raise table.error(
                position, f"{column} {show(cell)} is not a finite number. {remedy}."
            ) from None
        numbers.append(number)
    return numbers


def _parse_number(cell: object, notation: _Notation) -> float | None:
    if isinstance(cell, str):
        text = _tidy_number(cell)
        number = notation.read(text) if text else math.nan
    elif isinstance(cell, _NUMBER_TYPES):
        number = float(cell)
    else:
        raise ValueError(cell)
    if number is not None and math.isinf(number):
        raise ValueError(cell)
    return number
