"""Read and check the user's tables. Each reader takes a path or a DataFrame.

Problems raise InputError with the file, row and cause; doubts are reported as InputWarning.
"""

import difflib
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.tables.cells import (
    match_key,
    parse_items,
    parse_labels,
    parse_numbers,
    show,
    unguard,
)
from pipeline.tables.header import Layout
from pipeline.tables.sources import Source, Table, read_table

__all__ = [
    "PRIOR_FIELDS",
    "Source",
    "read_items",
    "read_labels",
    "read_priors",
    "read_readings",
    "read_replicates",
]

PRIOR_FIELDS = ("p", "mu0", "mu1", "var0", "var1")

_SUMMARY_NAMES = {"total", "totals", "grand total", "sum", "mean", "average"}
_READINGS = Layout(("item", "stage", "value"), ("units",))
_REPLICATES = Layout(("item", "value"), ("units",))
_LABELS = Layout(("item", "label"))
_ITEMS = Layout(("item",), PRIOR_FIELDS)
_PRIORS = Layout((), PRIOR_FIELDS)
_READING_TYPES: dict[str, type] = {
    "item": str,
    "index": np.int64,
    "stage": np.int64,
    "value": float,
    "units": float,
}


def read_readings(sources: Sequence[Source], items: Sequence[str], stages: int) -> pd.DataFrame:
    """All readings, as `item`, `index` (its position in `items`), `stage`, `value` and `units`.

    A lost reading keeps its row, with the value NaN.
    """
    if isinstance(sources, str | os.PathLike | pd.DataFrame):
        sources = [sources]
    _refuse_repeated_paths(sources)
    frames = []
    seen: dict[bytes, str] = {}
    for number, source in enumerate(sources, start=1):
        frame_name = f"readings DataFrame {number}" if len(sources) > 1 else "readings DataFrame"
        table = read_table(source, _READINGS, frame_name, items)
        frame = _parse_readings(table, items, stages)
        if len(sources) > 1:
            _refuse_repeated_stages(table, frame, seen)
        frames.append(frame)
    if not frames:
        frames = [pd.DataFrame(columns=list(_READING_TYPES))]
    return pd.concat(frames, ignore_index=True).astype(_READING_TYPES)


def read_replicates(source: Source) -> pd.DataFrame:
    """Pilot readings as `item` and `value`, a row for each replicate that was not lost."""
    table = read_table(source, _REPLICATES, "replicates DataFrame")
    names, codes = parse_items(table)
    numbers = parse_numbers(table, ("value", "units"))
    kept = ~np.isnan(numbers["value"])
    if "units" in numbers:
        several = kept & ~np.isnan(numbers["units"]) & (numbers["units"] != 1)
        _refuse(table, "units", several, "is not 1. Give each replicate a row of its own.")
    if not kept.any():
        raise InputError(f"{table.name}: holds no readings. Add a row for each replicate.")
    _warn_of_lost(table, ~kept)
    _warn_of_summary_row(table, names, codes)
    item = np.array(names, dtype=object)[codes[kept]]
    return pd.DataFrame({"item": item, "value": numbers["value"][kept]})


def read_labels(source: Source, items: Sequence[str]) -> NDArray[np.bool_]:
    """Whether each of `items` is an alternative. Each needs a label; other labels are ignored."""
    table = read_table(source, _LABELS, "labels DataFrame", items)
    names, codes = parse_items(table)
    given = parse_labels(table)
    index = _positions(names, items)[codes]

    labelled_at = np.full(len(items), -1)
    for position in np.flatnonzero((index >= 0) & ~np.isnan(given)).tolist():
        earlier = labelled_at[index[position]]
        if earlier >= 0 and given[earlier] != given[position]:
            raise table.error(
                position,
                f"item {show(names[codes[position]])} has the opposite label in "
                f"{table.row(earlier)}. Keep one of them.",
            )
        labelled_at[index[position]] = position

    unused = [names[code] for code in np.unique(codes[index < 0])]
    if (unlabelled := np.flatnonzero(labelled_at < 0)).size:
        item = items[unlabelled[0]]
        cause = f"no label for item {show(item)}{_and_more(unlabelled.size)}."
        if (listed := index == unlabelled[0]).any():
            raise table.error(_first(listed), f"{cause} Fill it in.")
        remedy = _suggestion(item, unused) or "Label every item that has readings."
        raise InputError(f"{table.name}: {cause} {remedy}")
    if unused:
        table.warn(
            _first(index < 0),
            f"ignored the labels of items without readings: {show(unused[0])}"
            f"{_and_more(len(unused))}.",
        )
    labels: NDArray[np.bool_] = given[labelled_at] == 1
    return labels


def read_items(source: Source) -> pd.DataFrame:
    """A unique `item` column and the prior fields present, where NaN means the default."""
    table = read_table(source, _ITEMS, "items DataFrame")
    if not len(table):
        raise InputError(f"{table.name}: holds no items. Add a row for each.")
    names, codes = parse_items(table)
    if len(names) < len(table):
        position = _first(codes != np.arange(len(table)))
        raise table.error(
            position,
            f"item {show(names[codes[position]])} is also in {table.row(codes[position])}. "
            "List each item once.",
        )
    _warn_of_summary_row(table, names, codes)
    return pd.DataFrame({"item": names, **_parse_prior_fields(table)})


def read_priors(source: Source) -> pd.DataFrame:
    """The prior fields present, a row for each test, where NaN means the default."""
    table = read_table(source, _PRIORS, "priors DataFrame")
    if not len(table):
        raise InputError(f"{table.name}: holds no priors. Add a row for each test.")
    return pd.DataFrame(_parse_prior_fields(table))


def _parse_prior_fields(table: Table) -> dict[str, NDArray[np.float64]]:
    fields = parse_numbers(table, PRIOR_FIELDS)
    for field, values in fields.items():
        if field == "p":
            _refuse(table, field, (values < 0) | (values > 1), "is not a probability. Use 0 to 1.")
        elif field.startswith("var"):
            _refuse(table, field, values < 0, "is negative. A variance is 0 or more.")
    return fields


def _parse_readings(table: Table, items: Sequence[str], stages: int) -> pd.DataFrame:
    """One source's readings, indexed by their position in the table."""
    names, codes = parse_items(table)
    positions = _positions(names, items)
    index = positions[codes]
    if (index < 0).any():
        position = _first(index < 0)
        name = names[codes[position]]
        remedy = _suggestion(name, items) or "Correct it, or add it to the items."
        more = _and_more(np.count_nonzero(positions < 0))
        raise table.error(position, f"unknown item {show(name)}{more}. {remedy}")

    numbers = parse_numbers(table, ("stage", "value", "units"))
    stage, value = numbers["stage"], numbers["value"]
    units = np.nan_to_num(numbers.get("units", np.ones(len(table))), nan=1.0)
    # A filled-in allocation may still list the items that were given nothing.
    measured = ~((units == 0) & np.isnan(value))
    valid_stage = (stage >= 1) & (stage <= stages) & (stage == np.floor(stage))
    _refuse(
        table,
        "stage",
        measured & ~valid_stage,
        f"is not a stage of the plan. Use a whole number from 1 to {stages}.",
    )
    _refuse(
        table,
        "units",
        measured & (units <= 0),
        "is not above 0. Give the number of units that the value is a mean over.",
    )
    _warn_of_lost(table, measured & np.isnan(value))
    item = np.array(items, dtype=object)[index]
    columns = {"item": item, "index": index, "stage": stage, "value": value, "units": units}
    return pd.DataFrame(columns).iloc[np.flatnonzero(measured)]


def _refuse_repeated_paths(sources: Sequence[Source]) -> None:
    seen = set()
    for source in sources:
        if isinstance(source, str | os.PathLike):
            path = os.path.realpath(Path(source).expanduser())
            if path in seen:
                raise InputError(
                    f"{os.fspath(source)}: the same file is given twice. Give it once."
                )
            seen.add(path)


def _refuse_repeated_stages(table: Table, frame: pd.DataFrame, seen: dict[bytes, str]) -> None:
    """Comparing stages, not bytes, also catches a copy that was sorted, converted or extended."""
    for _, readings in frame.groupby("stage"):
        rows = pd.util.hash_pandas_object(readings.drop(columns="item"), index=False)
        digest = hashlib.sha256(np.sort(rows.to_numpy()).tobytes()).digest()
        if digest in seen:
            raise table.error(
                readings.index[0],
                f"stage {readings['stage'].iloc[0]:g} has the same readings as in {seen[digest]}, "
                "so they would count twice. Give them once, or in one file if both are real.",
            )
        seen[digest] = table.name


def _positions(names: Sequence[str], items: Sequence[str]) -> NDArray[np.int64]:
    """Where each name is in `items`, or -1."""
    # An item whose own name starts like a guard loses that too once the real guard is dropped.
    lookup = {match_key(unguard(item)): position for position, item in enumerate(items)}
    lookup |= {match_key(item): position for position, item in enumerate(items)}
    return np.array([lookup.get(match_key(name), -1) for name in names], dtype=np.int64)


def _suggestion(name: str, candidates: Sequence[str]) -> str | None:
    if (number := _as_number(name)) is not None:
        for candidate in candidates:
            if _as_number(candidate) == number:
                return (
                    f"Is it {show(candidate)}? Spreadsheets rewrite names that look like "
                    "numbers: format the column as text."
                )
    folded = {candidate.casefold(): candidate for candidate in candidates}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f"Is it {show(folded[close[0]])}? Spell it the same in both files." if close else None


def _as_number(name: str) -> float | None:
    try:
        return float(name.replace(",", "."))
    except ValueError:
        return None


def _refuse(table: Table, column: str, wrong: NDArray[np.bool_], complaint: str) -> None:
    if wrong.any():
        position = _first(wrong)
        raise table.error(position, f"{column} {show(table.columns[column][position])} {complaint}")


def _warn_of_lost(table: Table, lost: NDArray[np.bool_]) -> None:
    if count := np.count_nonzero(lost):
        counted = "1 lost reading" if count == 1 else f"the first of {count} lost readings"
        table.warn(_first(lost), f"the value is empty: {counted}.")


def _warn_of_summary_row(table: Table, names: list[str], codes: NDArray[np.int64]) -> None:
    """For the files that define the items, where no list can expose a last row of totals."""
    name = names[codes[-1]]
    if name.casefold().rstrip(":") in _SUMMARY_NAMES and codes[-1] not in codes[:-1]:
        message = f"{show(name)} is read as an item. If it sums up the rows above, remove it."
        table.warn(len(table) - 1, message)


def _first(flags: NDArray[np.bool_]) -> int:
    return int(flags.argmax())


def _and_more(count: int | np.integer) -> str:
    return f" (and {count - 1} more)" if count > 1 else ""
