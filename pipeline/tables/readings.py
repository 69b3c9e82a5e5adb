"""The one reader of readings, pilots and replays, in every shape and format."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError
from pipeline.common.progress import progress
from pipeline.tables import copies, names
from pipeline.tables.cells import Flags, Floats, Integers, first, grouped, show_some
from pipeline.tables.conditions import Conditions
from pipeline.tables.header import Layout
from pipeline.tables.keys import TableKeys
from pipeline.tables.shapes import parse_entries, stacked, warn_of_lost
from pipeline.tables.slips import Review, with_units_of_next
from pipeline.tables.sources import Source, read_table
from pipeline.tables.table import Choices, Origin, Table

OUR_KEYS = TableKeys()
_CODES, _NUMBERS = ("index", "stage", "batch", "call", "arm"), ("value", "units", "squares")


@dataclass(frozen=True, eq=False)
class Readings:
    """Entries in the order of their rows. Each stands for `units` readings of one item.

    A tally is an entry of 1s and an entry of 0s, and counts of ratings are an entry for each
    rating, so nothing is ever expanded.
    """

    items: list[str]
    arms: list[str]
    keys: TableKeys
    _origins: list[Origin] = field(repr=False)
    _row: Integers = field(repr=False)  # the position among all the origins' rows
    index: Integers  # the position in `items`
    stage: Integers  # from 1
    value: Floats  # the mean, or NaN if it was lost
    units: Floats
    squares: Floats  # the sum of squared deviations from the mean, or NaN if no sd was given
    batch: Integers  # the same for the same name in every item and file, or -1 if it has none
    call: Integers  # from 0, and different for each call in a journal, or -1 in other tables
    arm: Integers  # the position in `arms`, or -1 if there are none

    def __len__(self) -> int:
        return self.index.size

    def error(self, position: int, message: str, choices: Choices = None) -> InputError:
        """An error that names the file and row of an entry, and any lines that would settle it."""
        origin, row = self._locate(position)
        return origin.error(row, message, choices)

    def warn(self, position: int, message: str) -> None:
        origin, row = self._locate(position)
        origin.warn(row, message)

    def refuse_unless_accepted(self, check: str, position: int, message: str) -> None:
        """For a sign of a slip that would change verdicts. `check` is one of `keys.CHECKS`."""
        if check not in self.keys.accept:
            choices = {"the readings are right as they are": self.keys.line("accept", [check])}
            raise self.error(position, f"{message} Otherwise, say so:", choices)

    def without_lost(self) -> "Readings":
        """The other entries, and only their items, in order of first appearance."""
        kept = ~np.isnan(self.value)
        return self._only(kept, pd.unique(self.index[kept]))

    def of_items(self, wanted: Flags) -> "Readings":
        return self._only(wanted[self.index], np.flatnonzero(wanted))

    def _only(self, kept: Flags, items: np.ndarray) -> "Readings":
        renumbered = np.zeros(len(self.items), dtype=np.int64)
        renumbered[items] = np.arange(items.size)
        arrays = {name: getattr(self, name)[kept] for name in (*_CODES, *_NUMBERS, "_row")}
        arrays["index"] = renumbered[arrays["index"]]
        return replace(self, items=[self.items[item] for item in items.tolist()], **arrays)

    def _locate(self, position: int) -> tuple[Origin, int]:
        starts = np.cumsum([0, *map(len, self._origins)])
        number = int(np.searchsorted(starts, self._row[position], side="right")) - 1
        return self._origins[number], int(self._row[position] - starts[number])


def read_readings(
    sources: Source | Sequence[Source],
    keys: TableKeys = OUR_KEYS,
    *,
    items: Sequence[str] | None = None,
    stages: int | None = None,
    arms: Sequence[str] = (),
    listed: Collection[str] = (),
    may_be_empty: bool = False,
) -> Readings:
    """Read files or DataFrames. An InputError gives the file, row, cause and remedy.

    Args:
        items: the only items allowed. By default they are taken from the readings.
        stages: the last stage allowed. By default stages are ignored, and every entry has 1.
        arms: if given, each table needs the role `arm`, and rows of other arms are left out.
        listed: without `items`, names that are known to be real, however odd they look.
        may_be_empty: only warn if the sources hold no readings, as before a first stage.
    """
    sources = [sources] if isinstance(sources, str | os.PathLike | pd.DataFrame) else sources
    _refuse_repeated_paths(sources)
    layout = Layout.of_readings(keys, staged=stages is not None, by_arm=bool(arms))
    catalogue, batches = names.Catalogue(items, listed), names.Catalogue()
    conditions = Conditions(may_split_items=items is None)
    parts = {
        name: [np.empty(0, np.int64 if name in _CODES else float)] for name in _CODES + _NUMBERS
    }
    origins, has_stages, last_stage, calls = [], [], 0, 0
    for number, source in enumerate(sources, start=1):
        name = "readings DataFrame" + f" {number}" * (len(sources) > 1)
        table = read_table(source, layout, name)
        with progress(f"Checking {table.name}"):
            table = with_units_of_next(table.take(_arms(table, arms) >= 0) if arms else table)
            table = stacked(table) if "items" in table else table
            index, arm = catalogue.of_rows(table), _arms(table, arms)
            batch, call = _batches(table, batches), _calls(table, index, calls)
            entries, given = parse_entries(table)
            stage = _stages(table, entries.row, given, last_stage, stages)
            review = Review(table, entries, index * (len(arms) + 1) + arm + 1, batch)
            conditions.refuse_pooling(review)
            review.refuse_slips()
            warn_of_lost(table, entries)
        row, *numbers = entries
        codes = index[row], stage, batch[row], call[row], arm[row]
        for arrays, array in zip(parts.values(), [*codes, *numbers], strict=True):
            arrays.append(array)
        origins.append(Origin(table.name, table.rows[row], table.format))
        has_stages.append(given is not None)
        last_stage, calls = stage.max(initial=last_stage), call.max(initial=calls - 1) + 1
        del table, review

    whole = {name: np.concatenate(arrays) for name, arrays in parts.items()}
    rows = np.arange(whole["index"].size)
    readings = Readings(catalogue.items, list(arms), keys, origins, rows, **whole)
    for origin in origins:
        cause = f"all are lost, from {origin.row(0)} on" if len(origin) else "no row has one"
        message = f"holds no readings, as {cause}. Was it saved before they were entered?"
        if np.isnan(readings.value).all() and not may_be_empty:
            raise origin.error(None, f"{message} Then save it again.")
        if not len(origin):
            origin.warn(None, f"{message} Then save it again.")
    if len(origins) > 1 and "repeated_rows" not in keys.accept:
        with progress("Comparing the files"):
            _refuse_copies(readings, has_stages)
    return readings


def _refuse_repeated_paths(sources: Sequence[Source]) -> None:
    paths = [source for source in sources if isinstance(source, str | os.PathLike)]
    real = [os.path.realpath(Path(path).expanduser()) for path in paths]
    for number, path in enumerate(paths):
        if real[number] in real[:number]:
            raise InputError(f"{os.fspath(path)}: the same file is given twice. Give it once.")


def _arms(table: Table, arms: Sequence[str]) -> Integers:
    """Each row's position among the arms, or -1."""
    if not arms:
        return np.full(len(table), -1)
    given, codes = names.parse_names(table, "arm")
    positions, alike = names.Catalogue(arms).find(given), {"", *map(names.loose_key, arms)}
    is_slip = (positions < 0) & np.array([names.loose_key(x) in alike for x in given], dtype=bool)
    wrong = (is_slip | (positions < 0).all())[codes]
    table.refuse(table["arm"], wrong, f"is not one of the arms, {show_some(arms)}. Correct it.")
    return positions[codes]


def _batches(table: Table, known: names.Catalogue) -> Integers:
    if "batch" not in table:
        return np.full(len(table), -1)
    given, codes = names.parse_names(table, "batch")
    return np.where(list(map(bool, given)), known.admit(given), -1)[codes]


def _calls(table: Table, items: Integers, start: int) -> Integers:
    if not table.is_journal:
        return np.full(len(table), -1)
    return start + grouped(items, *(table[x].codes for x in ("stage", "call", "arm") if x in table))


def _stages(
    table: Table, row: Integers, given: Floats | None, past: int, last: int | None
) -> Integers:
    """Each entry's stage. A table that gives none is the stage after the `past` ones."""
    if last is None or not row.size:
        return np.ones(row.size, dtype=np.int64)
    if given is None:
        if past >= last:
            cause = f"without a stage column this file is stage {past + 1}, but the last is {last}"
            remedy = "If some files belong to one stage, give them a column `stage`."
            raise table.error(row[0], f"{cause}. {remedy}")
        return np.full(row.size, past + 1, dtype=np.int64)
    wrong = np.zeros(len(table), dtype=bool)
    wrong[row] = ~np.isin(given[row], range(1, last + 1))
    remedy = f"Use a whole number from 1 to {last}."
    table.refuse(table["stage"], wrong, f"is not a stage of the plan. {remedy}")
    return given[row].astype(np.int64)


def _refuse_copies(readings: Readings, has_stages: list[bool]) -> None:
    origins = readings._origins
    source = np.repeat(np.arange(len(origins)), list(map(len, origins)))
    source[np.isnan(readings.value)] = -1
    item = grouped(readings.index, readings.arm, readings.batch)  # Another batch is no copy.
    value, units = (pd.factorize(x, sort=True)[0] for x in (readings.value, readings.units))
    reading = pd.factorize(value * (units.max(initial=0) + 1) + units, sort=True)[0]
    arrays = item, readings.stage, readings.value, readings.units, reading, grouped(item, reading)
    entries = {n: at for n in range(len(origins)) if (at := np.flatnonzero(source == n)).size}
    logs = {n: copies.Log._make(array[at] for array in arrays) for n, at in entries.items()}
    for old, new in combinations(logs, 2):
        by_stage = has_stages[old] and has_stages[new]
        if by_stage and not np.isin(logs[old].stage, logs[new].stage).any():
            continue
        if by_stage and (stage := copies.repeated_stage(logs[old], logs[new])):
            shared, cause = logs[new].stage == stage, f"stage {stage} has the same readings as"
        else:
            shared = copies.copied(logs[old], logs[new], by_stage)
            cause = f"{shared.sum():,} of these {shared.size:,} readings are also"
        if shared.any():
            readings.refuse_unless_accepted(
                "repeated_rows",
                entries[new][first(shared)],
                f"{cause} in {origins[old].name}, so they would count twice. If one log was "
                "exported twice, give only the later export.",
            )
