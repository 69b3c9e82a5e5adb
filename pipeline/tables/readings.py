"""The one reader of readings, pilots and replays, in every shape and format."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError, InputWarning
from pipeline.common.progress import progress
from pipeline.tables.cells import Flags, Floats, Integers, and_more, first, show
from pipeline.tables.copies import Part, notice_copies, refuse_repeated_paths
from pipeline.tables.header import Layout
from pipeline.tables.journal import COLUMNS
from pipeline.tables.keys import TableKeys
from pipeline.tables.names import Catalogue, parse_items, suggestion, warn_of_summary_row
from pipeline.tables.notices import Review
from pipeline.tables.shapes import Entries, parse_entries, warn_of_lost
from pipeline.tables.sources import Source, read_table, source_name
from pipeline.tables.table import Place, Table

OUR_KEYS = TableKeys()


@dataclass(frozen=True, eq=False)
class Readings:
    """Entries in the order of their rows. Each stands for `units` readings of one item.

    A tally is an entry of 1s and an entry of 0s, and counts of ratings are an entry for each
    rating, so nothing is ever expanded.
    """

    items: list[str]
    index: Integers  # the position in `items`
    stage: Integers  # from 1
    value: Floats  # the mean, or NaN if it was lost
    units: Floats
    squares: Floats  # the sum of squared deviations from the mean, or NaN if no sd was given
    batch: Integers  # the same for the same name in every item and file, or -1 if it has none
    call: Integers  # from 0, and different for each call in a journal, or -1 in other tables
    _places: tuple[Place, ...] = field(repr=False)
    _origin: Integers = field(repr=False)  # the position among all the places' rows

    def __len__(self) -> int:
        return self.index.size

    def error(self, position: int, message: str) -> InputError:
        """An error that names the file and row of an entry."""
        place, row = self._locate(position)
        return place.error(row, message)

    def warn(self, position: int, message: str) -> None:
        place, row = self._locate(position)
        place.warn(row, message)

    def without_lost(self) -> "Readings":
        """The other entries, and only their items, in order of first appearance."""
        kept = ~np.isnan(self.value)
        return self._only(kept, pd.unique(self.index[kept]))

    def of_items(self, wanted: Flags) -> "Readings":
        return self._only(wanted[self.index], np.flatnonzero(wanted))

    def _only(self, kept: Flags, items: np.ndarray) -> "Readings":
        renumbered = np.zeros(len(self.items), dtype=np.int64)
        renumbered[items] = np.arange(items.size)
        return replace(
            self,
            items=[self.items[item] for item in items.tolist()],
            index=renumbered[self.index[kept]],
            stage=self.stage[kept],
            value=self.value[kept],
            units=self.units[kept],
            squares=self.squares[kept],
            batch=self.batch[kept],
            call=self.call[kept],
            _origin=self._origin[kept],
        )

    def _locate(self, position: int) -> tuple[Place, int]:
        starts = np.cumsum([0, *map(len, self._places)])
        number = int(np.searchsorted(starts, self._origin[position], side="right")) - 1
        return self._places[number], int(self._origin[position] - starts[number])


def read_readings(
    sources: Source | Sequence[Source],
    keys: TableKeys = OUR_KEYS,
    *,
    items: Sequence[str] | None = None,
    stages: int | None = None,
    may_be_empty: bool = False,
) -> Readings:
    """Read files or DataFrames. Doubts about them are reported as InputWarning.

    Args:
        items: the only items allowed. By default they are taken from the readings.
        stages: the last stage allowed. By default stages are ignored, and every entry has 1.
        may_be_empty: only warn if the sources hold no readings, as before a first stage.

    Raises:
        InputError: with the file, row, cause and remedy.
    """
    if isinstance(sources, str | os.PathLike | pd.DataFrame):
        sources = [sources]
    refuse_repeated_paths(sources)
    layout = Layout.of_readings(keys, staged=stages is not None)
    catalogue = Catalogue(() if items is None else items)
    parts: list[Part] = []
    squares, batches = [], []
    calls: list[Integers] = []
    batch_names = Catalogue()
    for number, source in enumerate(sources, start=1):
        name = source_name(source, "readings DataFrame" + f" {number}" * (len(sources) > 1))
        with progress(f"Reading {name}"):
            table = read_table(source, layout, name, catalogue.items)
            index = _item_positions(table, catalogue, may_add=items is None)
            entries, given = parse_entries(table, keys, staged=stages is not None)
            past = max((int(part.stage.max(initial=0)) for part in parts), default=0)
            stage = _stages(table, entries, given, past, stages)
            warn_of_lost(table, entries, keys)
            Review(table, keys, entries, index, staged=stages is not None).warn()
        row, value, units, _ = entries
        place = Place(table.name, table.rows[row], table.kind)
        parts.append(Part(place, index[row], stage, value, units, given is not None))
        squares.append(entries.squares)
        batches.append(_batches(table, batch_names)[row])
        made = max((int(each.max(initial=-1)) + 1 for each in calls), default=0)
        calls.append(_calls(table, row, index[row], made))
        del table

    _notice_empty(parts, may_be_empty)
    with progress("Comparing the files"):
        notice_copies(parts)
    whole, real = np.empty(0, np.int64), np.empty(0)
    index = np.concatenate([whole, *(part.item for part in parts)])
    return Readings(
        catalogue.items,
        index,
        np.concatenate([whole, *(part.stage for part in parts)]),
        np.concatenate([real, *(part.value for part in parts)]),
        np.concatenate([real, *(part.units for part in parts)]),
        np.concatenate([real, *squares]),
        np.concatenate([whole, *batches]),
        np.concatenate([whole, *calls]),
        tuple(part.place for part in parts),
        np.arange(index.size),
    )


def _batches(table: Table, known: Catalogue) -> Integers:
    if "batch" not in table.columns:
        return np.full(len(table), -1)
    names, codes = table["batch"].texts()
    is_named = np.array([bool(name.strip()) for name in names], dtype=bool)
    return np.where(is_named, known.admit(names), -1)[codes]


def _calls(table: Table, row: Integers, item: Integers, start: int) -> Integers:
    if not {*COLUMNS} <= table.columns.keys():
        return np.full(row.size, -1)
    cells = {"item": item, "stage": table["stage"].texts()[1][row]}
    frame = pd.DataFrame(cells | {"call": table["call"].texts()[1][row]})
    return start + frame.groupby(list(frame), sort=False).ngroup().to_numpy().astype(np.int64)


def _item_positions(table: Table, catalogue: Catalogue, may_add: bool) -> Integers:
    names, codes = parse_items(table)
    if may_add:
        if names:
            warn_of_summary_row(table, names, codes)
        return catalogue.admit(names)[codes]
    positions = catalogue.find(names)
    if (unknown := positions < 0).any():
        name = names[first(unknown)]
        remedy = suggestion(name, catalogue.items) or "Correct it, or add it to the items."
        raise table.error(
            first(unknown[codes]), f"unknown item {show(name)}{and_more(unknown.sum())}. {remedy}"
        )
    return positions[codes]


def _stages(
    table: Table, entries: Entries, given: Floats | None, past: int, stages: int | None
) -> Integers:
    """Each entry's stage. A table that gives none is the stage after the `past` ones."""
    if stages is None or not entries.row.size:
        return np.ones(entries.row.size, dtype=np.int64)
    if given is None:
        if past >= stages:
            raise table.error(
                entries.row[0],
                f"without a stage column this file is stage {past + 1}, but the last is {stages}. "
                "If some files belong to one stage, give them a column `stage`.",
            )
        return np.full(entries.row.size, past + 1, dtype=np.int64)
    stage = given[entries.row]
    wrong = np.zeros(len(table), dtype=bool)
    wrong[entries.row] = ~((stage >= 1) & (stage <= stages) & (stage == np.floor(stage)))
    table.refuse(
        table["stage"], wrong, f"is not a stage of the plan. Use a whole number from 1 to {stages}."
    )
    return stage.astype(np.int64)


def _notice_empty(parts: list[Part], may_be_empty: bool) -> None:
    has_any = any((~np.isnan(part.value)).any() for part in parts)
    for part in parts:
        cause = "no row below the header has one"
        if len(part.place):
            cause = f"all are lost, from {part.place.row(0)} on"
        message = (
            f"{part.place.name}: holds no readings, as {cause}. "
            "Was it saved or exported before they were entered? Then do so again."
        )
        if not (has_any or may_be_empty):
            raise InputError(message)
        if not len(part.place):
            warnings.warn(message, InputWarning, stacklevel=3)
