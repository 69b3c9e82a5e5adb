"""The one reader of readings, pilots and replays, in every shape and format."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError
from pipeline.common.progress import progress
from pipeline.tables import names
from pipeline.tables.cells import Flags, Floats, Integers, grouped, show_some
from pipeline.tables.conditions import Conditions
from pipeline.tables.copies import copies
from pipeline.tables.header import Layout
from pipeline.tables.keys import TableKeys
from pipeline.tables.notation import parse_numbers
from pipeline.tables.shapes import parse_entries, stacked, warn_of_lost
from pipeline.tables.slips import Review, with_units_of_next
from pipeline.tables.sources import Source, read_table
from pipeline.tables.table import Choices, Origin, Table

OUR_KEYS = TableKeys()
_ARRAYS = ("_source", "index", "stage", "batch", "call", "arm", "_row", "value", "units", "squares")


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
    _source: Integers = field(repr=False)  # the position in `_origins`
    _row: Integers = field(repr=False)  # the position among that origin's rows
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
        origin: Origin = self._origins[self._source[position]]
        return origin.error(self._row[position], message, choices)

    def warn(self, position: int, message: str) -> None:
        self._origins[self._source[position]].warn(self._row[position], message)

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
        arrays = {name: getattr(self, name)[kept] for name in _ARRAYS}
        arrays["index"] = renumbered[arrays["index"]]
        return replace(self, items=[self.items[item] for item in items.tolist()], **arrays)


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
    parts = [[np.empty(0, np.int64)] * 7 + [np.empty(0)] * 3]  # `_ARRAYS`, for each source
    origins, has_stages, last_stage, calls = [], [], 0, 0
    for number, source in enumerate(sources, start=1):
        name = "readings DataFrame" + f" {number}" * (len(sources) > 1)
        table = read_table(source, layout, name)
        with progress(f"Checking {table.name}"):
            table = with_units_of_next(table.take(_arms(table, arms) >= 0) if arms else table)
            table = stacked(table) if "items" in table else table
            index, arm = catalogue.of_rows(table), _arms(table, arms)
            batch, call = _batches(table, batches), _calls(table, index, calls)
            entries = parse_entries(table)
            stage = _stages(table, row := entries.row, last_stage, stages)
            review = Review(table, entries, index * (len(arms) + 1) + arm + 1, batch)
            conditions.refuse_pooling(review)
            review.refuse_slips()
            warn_of_lost(table, entries)
        codes = np.full(row.size, number - 1), index[row], stage, batch[row], call[row], arm[row]
        parts.append([*codes, *entries])
        origins.append(Origin(table.name, table.rows, table.format))
        has_stages.append("stage" in table and layout.is_staged)
        last_stage, calls = stage.max(initial=last_stage), call.max(initial=calls - 1) + 1
        del table, review

    arrays = dict(zip(_ARRAYS, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    readings = Readings(catalogue.items, list(arms), keys, origins, **arrays)
    for origin, part in zip(origins, parts[1:], strict=True):
        rows = part[_ARRAYS.index("_row")]
        cause = f"all are lost, from {origin.row(rows[0])} on" if rows.size else "no row has one"
        message = f"holds no readings, as {cause}. Was it saved before they were entered?"
        if np.isnan(readings.value).all() and not may_be_empty:
            raise origin.error(None, f"{message} Then save it again.")
        if not rows.size:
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
    texts, codes = table["call"].texts()  # By name, since rows come in the order of the answers.
    name = np.argsort(np.argsort(np.array(texts, object)))[codes]
    group = grouped(items, *(table[role].codes for role in ("stage", "arm") if role in table))
    return start + np.unique(name * (group.max(initial=0) + 1) + group, return_inverse=True)[1]


def _stages(table: Table, row: Integers, past: int, last: int | None) -> Integers:
    """Each entry's stage. A table that gives none is the stage after the `past` ones."""
    if last is None or not row.size:
        return np.ones(row.size, dtype=np.int64)
    if "stage" not in table:
        if past >= last:
            cause = f"without a stage column this file is stage {past + 1}, but the last is {last}"
            remedy = "If some files belong to one stage, give them a column `stage`."
            raise table.error(row[0], f"{cause}. {remedy}")
        return np.full(row.size, past + 1, dtype=np.int64)
    [given], wrong = parse_numbers(table, [table["stage"]]), np.zeros(len(table), dtype=bool)
    wrong[row] = ~np.isin(given[row], range(1, last + 1))
    remedy = f"Use a whole number from 1 to {last}."
    table.refuse(table["stage"], wrong, f"is not a stage of the plan. {remedy}")
    return given[row].astype(np.int64)


def _refuse_copies(readings: Readings, has_stages: list[bool]) -> None:
    entries = {name: getattr(readings, name) for name in ("stage", "value", "units")}
    item = grouped(readings.index, readings.arm, readings.batch)  # Another batch is no copy.
    frame = pd.DataFrame(entries).assign(item=item, source=readings._source)
    for position, original, sign in copies(frame, has_stages):
        readings.refuse_unless_accepted(
            "repeated_rows",
            position,
            f"{sign} in {readings._origins[readings._source[original]].name}, so they would count "
            "twice. If one log was exported twice, give only the later export.",
        )
