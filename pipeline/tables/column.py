"""A column that holds each repeated cell once, so that checking it costs little."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, Self

import numpy as np
import pandas as pd

from pipeline.tables.cells import Cells, Flags, Integers, as_cells, as_text, first, numbered

_BATCH = 10_000


@dataclass(frozen=True, eq=False)
class Column:
    title: str
    stored: Cells  # in order of first use; equal cells are mostly, but not always, stored once
    codes: Integers  # where each row's cell is stored

    @classmethod
    def of(cls, title: str, cells: Cells) -> Self:
        return cls(title, cells, np.arange(len(cells)))

    def __getitem__(self, position: int) -> object:
        return self.stored[self.codes[position]]

    def first_row(self, code: int) -> int:
        return first(self.codes == code)

    def only(self, kept: Flags) -> "Column":
        codes, used = pd.factorize(self.codes[kept])
        return Column(self.title, self.stored[used], codes.astype(np.int64))

    def empty(self, among: Flags) -> Flags:
        """Which of the rows `among` have an empty cell."""
        asked = np.zeros(len(self.stored), dtype=bool)
        asked[self.codes[among]] = True
        cells = self.stored[asked]
        if cells.dtype == object:
            asked[asked] = [
                not (cell if isinstance(cell, str) else as_text(cell)).strip()
                for cell in cells.tolist()
            ]
        else:
            asked[asked] = np.isnan(cells)
        return among & asked[self.codes]

    @cached_property
    def kinds(self) -> set[type]:
        if self.stored.dtype != object:
            return {self.stored.dtype.type}
        return set(map(type, self.stored.tolist()))

    def texts(self) -> tuple[list[str], Integers]:
        """The distinct texts in order of first appearance, and each row's position among them."""
        cells, codes = self.stored.tolist(), self.codes
        if self.stored.dtype != object:
            merged, distinct = pd.factorize(self.stored, use_na_sentinel=False)
            codes = merged[codes]
            # As a Python float, a float32's 0.7 would be 0.699999988079071.
            cells = list(distinct) if distinct.dtype == np.float32 else distinct.tolist()
        texts, merged = numbered(cells if self.kinds == {str} else list(map(as_text, cells)))
        return texts, merged[codes]


class ColumnBuilder:
    """Takes a column's cells a block at a time, with None for an empty one."""

    def __init__(self, title: str, most_shared: int, is_exact: bool = True) -> None:
        """Sharing stops after `most_shared` distinct cells. Unless exact, 1.0 may stand for 1."""
        self._title, self._most_shared, self._is_exact = title, most_shared, is_exact
        self._code_of: dict[Any, int] = defaultdict(count().__next__)
        self._codes: list[Integers] = []
        self._unshared: list[Cells] = []

    @property
    def has_many(self) -> bool:
        return len(self._code_of) > self._most_shared or bool(self._unshared)

    def add(self, cells: list[Any] | Cells | Column) -> None:
        if isinstance(cells, Column):
            shared = [self._code_of[text] for text in cells.stored.tolist()]
            self._codes.append(np.array(shared, dtype=np.int64)[cells.codes])
            return
        if isinstance(cells, np.ndarray):  # of numbers
            if self._is_exact:
                self._unshared.append(cells)
                return
            cells = cells.tolist()
        for start in range(0, len(cells), _BATCH):
            self._add_objects(cells[start : start + _BATCH])

    def _add_objects(self, cells: list[Any]) -> None:
        kinds = set(map(type, cells))
        if type(None) in kinds:
            cells = ["" if cell is None else cell for cell in cells]
        # As keys, 1, 1.0 and True are one, and so are 0.0 and -0.0.
        shareable = {str, int, type(None), *(() if self._is_exact else (float, bool))}
        if self.has_many or not kinds <= shareable:
            self._unshared.append(as_cells(cells))
        else:
            codes = map(self._code_of.__getitem__, cells)
            self._codes.append(np.fromiter(codes, np.int64, len(cells)))

    def built(self) -> Column:
        shared = [as_cells(list(self._code_of))] if self._codes or not self._unshared else []
        stored = np.concatenate([*shared, *self._unshared])
        codes = np.concatenate([*self._codes, np.arange(len(self._code_of), len(stored))])
        return Column(self._title, stored, codes)
