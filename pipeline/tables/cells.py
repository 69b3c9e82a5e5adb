"""Single cells: their text, and how a message shows them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from itertools import count
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# Either objects, of which an empty one is "", or numbers, of which an empty one is NaN.
Cells: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[np.bool_]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]

# A name that only looks guarded is guarded too, so that removing one guard is always right.
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠]")
_PADDING = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\ufeff\u200b"
# Not NFKC, which would turn 10² into 102.
_NUMERALS = str.maketrans("−－＋．，０１２３４５６７８９\u00a0\u202f\u2009", "--+.,0123456789   ")


def guard(name: str) -> str:
    """The name in a form that a spreadsheet will not run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def unguard(name: str) -> str:
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def unpadded(text: str) -> str:
    return text.strip(_PADDING)


def tidy(text: str) -> str:
    return (text if text.isascii() else text.translate(_NUMERALS)).strip()


def match_key(name: str) -> str:
    """Equal for names that differ only in padding, or in how an accent is stored."""
    return unicodedata.normalize("NFC", name.strip(_PADDING))


def as_text(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        # A workbook keeps the whole number 7 as 7.0.
        return str(cell).removesuffix(".0") if cell == cell else ""
    if isinstance(cell, bytes):  # Some writers of Parquet do not mark text as text.
        return cell.decode(errors="backslashreplace")
    # JSON can hold half of a character, which could not be printed.
    return "" if cell is None else str(cell).encode(errors="replace").decode()


def show(cell: object) -> str:
    """A cell, quoted and short enough for a message."""
    text = as_text(cell)
    return repr(text if len(text) <= 60 else f"{text[:27]}...{text[-30:]}")


def show_some(cells: Iterable[object], most: int = 6) -> str:
    listed = list(cells)
    rest = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(map(show, listed[:most])) + rest


def and_more(total: int | np.integer) -> str:
    return f" (and {total - 1:,} more)" if total > 1 else ""


def first(flags: Flags) -> int:
    return int(flags.argmax())


def is_blank(row: Iterable[object]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in row)


def numbered(keys: list[Any]) -> tuple[list[Any], Integers]:
    """The distinct keys in order of first appearance, and each one's position among them."""
    code_of: dict[Any, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(code_of.__getitem__, keys), np.int64, len(keys))
    return list(code_of), codes


def grouped(*codes: Integers) -> Integers:
    """Numbers the distinct combinations of codes, each of which is -1 or more."""
    groups = np.zeros(len(codes[0]), dtype=np.int64)
    for each in codes:
        groups = pd.factorize(groups * (each.max(initial=0) + 2) + each + 1)[0].astype(np.int64)
    return groups
