"""A column that holds each distinct cell once, so that checking it costs little."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.tables.cells import Cells, Flags, Integers, as_cells, as_text, first, numbered


@dataclass(frozen=True, eq=False)
class Column:
    cells: Cells  # in order of first use; lists, and cells of mixed types, may repeat
    codes: Integers  # the position of each row's cell
    title: str = ""  # as messages show it

    @classmethod
    def of(cls, given: list[Any] | Cells) -> Self:
        """From an array of numbers, or from any objects, with None for an empty cell."""
        if isinstance(given, np.ndarray):
            codes, numbers = pd.factorize(given, use_na_sentinel=False)
            return cls(numbers, codes.astype(np.int64))
        kinds = set(map(type, given))
        if kinds == {float}:
            return cls.of(np.array(given))
        codes = np.arange(len(given))
        if bool not in kinds or not kinds & {int, float}:  # True equals 1, but is another name.
            with suppress(TypeError):  # A list has no hash.
                given, codes = numbered(given)
        return cls(as_cells(["" if cell is None else cell for cell in given]), codes)

    @classmethod
    def of_arrow(cls, array: Any) -> "Column":
        """From a pyarrow ChunkedArray."""
        kind = array.type
        is_whole = pa.types.is_integer(kind) or pa.types.is_boolean(kind)
        if pa.types.is_floating(kind) or (is_whole and not array.null_count):
            return cls.of(np.asarray(array.to_numpy()))
        if not (pa.types.is_dictionary(kind) or kind in (pa.string(), pa.large_string())):
            return cls.of(array.to_pylist())
        coded = array.dictionary_encode().combine_chunks()
        cells = coded.dictionary.to_numpy(zero_copy_only=False)
        if coded.dictionary.type == pa.binary():  # Some writers do not mark text as text.
            cells = as_cells([cell.decode() for cell in cells])
        codes = coded.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        if not (array.null_count or pa.types.is_dictionary(kind)):
            return cls(cells, codes)
        return cls(np.append(cells.astype(object), ""), codes).take(np.arange(len(codes)))

    def __getitem__(self, position: int) -> object:
        return self.cells[self.codes[position]]

    def first_row(self, code: int) -> int:
        return first(self.codes == code)

    def take(self, rows: Flags | Integers) -> "Column":
        codes, used = pd.factorize(self.codes[rows])
        return Column(self.cells[used], codes.astype(np.int64), self.title)

    def is_empty(self) -> Flags:
        if self.cells.dtype != object:
            return np.asarray(np.isnan(self.cells))[self.codes]
        empty = [
            not cell.strip() if isinstance(cell, str) else isinstance(cell, float) and cell != cell
            for cell in self.cells.tolist()
        ]
        return np.array(empty, dtype=bool)[self.codes]

    @cached_property
    def kinds(self) -> set[type]:
        return set(map(type, self.cells if self.cells.dtype == object else self.cells[:1]))

    def texts(self) -> tuple[list[str], Integers]:
        """The distinct texts in order of first appearance, and each row's position among them."""
        cells = self.cells.tolist() if self.kinds == {str} else list(map(as_text, self.cells))
        texts, merged = numbered(cells)
        return texts, merged[self.codes]
