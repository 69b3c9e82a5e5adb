"""A column that holds each distinct cell once, so that checking it costs little."""

from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.tables.cells import Cells, Flags, Floats, Integers, as_text, first, numbered, tidy

LISTS = {list, tuple, np.ndarray}


@dataclass(frozen=True, eq=False)
class Column:
    cells: Cells  # in order of first use; lists, and cells of mixed types, may repeat
    codes: Integers  # the position of each row's cell
    title: str = ""  # as messages show it

    @classmethod
    def of(cls, given: "list[Any] | pd.Series[Any]") -> Self:
        if isinstance(given, pd.Series):
            if isinstance(given.dtype, np.dtype) and given.dtype.kind in "biuf":
                codes, numbers = pd.factorize(given.to_numpy(), use_na_sentinel=False)
                return cls(numbers, codes)
            if isinstance(given.dtype, pd.StringDtype | pd.CategoricalDtype):
                codes, distinct = pd.factorize(given, use_na_sentinel=False)
                return cls(distinct.to_numpy(object, na_value=""), codes)
            given = given.astype(object).where(given.notna(), None).tolist()
        kinds, codes = set(map(type, given)), np.arange(len(given))
        if kinds == {float}:
            return cls.of(pd.Series(np.array(given)))
        if bool not in kinds or not kinds & {int, float}:  # True equals 1, but is another name.
            with suppress(TypeError):  # A list has no hash.
                given, codes = numbered(given)
        return cls(np.fromiter(("" if x is None else x for x in given), object, len(given)), codes)

    def __getitem__(self, position: int) -> object:
        return self.cells[self.codes[position]]

    def first_row(self, code: int) -> int:
        return first(self.codes == code)

    def take(self, rows: Flags | Integers) -> "Column":
        codes, used = pd.factorize(self.codes[rows])
        return Column(self.cells[used], codes, self.title)

    def is_empty(self) -> Flags:
        numbers, texts = self.numerals
        return np.asarray(np.isnan(numbers) & np.asarray(pc.equal(texts, "")))[self.codes]

    @cached_property
    def kinds(self) -> set[type]:
        return set(map(type, self.cells if self.cells.dtype == object else self.cells[:1]))

    @cached_property
    def numerals(self) -> tuple[Floats, Any]:
        """Each cell's number if it is stored as one, and its text if not, as a pyarrow array."""
        if self.cells.dtype != object:
            return self.cells.astype(float), pa.repeat("", self.cells.size)
        numbers, texts = np.full(self.cells.size, np.nan), self.cells.tolist()
        if self._is_ascii:
            return numbers, pc.ascii_trim_whitespace(pa.array(texts))
        numeric = {kind for kind in self.kinds if issubclass(kind, Real | Decimal | np.bool_)}
        for at, cell in enumerate(texts):
            if type(cell) in numeric and not (type(cell) is int and abs(cell) > 1e308):
                numbers[at], texts[at] = cell, ""
            else:
                texts[at] = "[]" if type(cell) in LISTS else tidy(as_text(cell))
        return numbers, pa.array(texts, pa.string())

    def texts(self) -> tuple[list[str], Integers]:
        """The distinct texts in order of first appearance, and each row's position among them."""
        texts, merged = numbered(self.cell_texts())
        return texts, merged[self.codes]

    def cell_texts(self) -> list[str]:
        return list(self.cells if self._is_ascii else map(as_text, self.cells))

    @cached_property
    def _is_ascii(self) -> bool:
        return self.kinds == {str} and "".join(self.cells).isascii()
