"""Replicates without stages, and their labels if they have any: a pilot, or a replay's data."""

from collections.abc import Collection, Sequence

import numpy as np

from pipeline.common.errors import InputError
from pipeline.tables.cells import Flags, Floats, and_more, first, show
from pipeline.tables.header import Layout
from pipeline.tables.keys import TableKeys
from pipeline.tables.names import Catalogue, loose_key, parse_items, suggestion
from pipeline.tables.notation import LOST_WORDS, parse_numbers
from pipeline.tables.readings import OUR_KEYS, Readings, read_readings
from pipeline.tables.sources import Source, read_table
from pipeline.tables.table import Table


def read_pilot(
    readings: Source,
    labels: Source | None = None,
    keys: TableKeys = OUR_KEYS,
    listed: Collection[str] = (),
    arms: Sequence[str] = (),
) -> tuple[Readings, Flags | None]:
    """The readings that were not lost. With labels, only those of the labelled items."""
    found = read_readings(readings, keys, listed=listed, arms=arms).without_lost()
    if labels is None:
        return found, None
    table = read_table(labels, Layout((("item", "label"),), keys=keys), "labels DataFrame")
    label = _labels_of(found.items, table)
    known = label[~np.isnan(label)] == 1
    if known.all() or not known.any():
        raise InputError("the labels hold one class only; both 0 and 1 are needed")
    return found.of_items(~np.isnan(label)), known


def _labels_of(items: list[str], table: Table) -> Floats:
    """1 or 0 for each item, and NaN if it has no label."""
    names, codes = parse_items(table)
    given, index = _parse_labels(table), Catalogue(items).find(names)[codes]
    rows = np.flatnonzero((index >= 0) & ~np.isnan(given))
    first_row = np.full(len(items), len(table))
    np.minimum.at(first_row, index[rows], rows)
    label: Floats = np.append(given, np.nan)[first_row]
    for row in rows[given[rows] != label[index[rows]]]:
        other = table.row(first_row[index[row]])
        message = f"item {show(names[codes[row]])} has the opposite label in {other}. Keep one."
        raise table.error(row, message)

    unused = [names[code] for code in np.unique(codes[index < 0])]
    unlabelled = [items[item] for item in np.flatnonzero(np.isnan(label))]
    orphans = set(map(loose_key, unused))
    for item in unlabelled:
        # A label that lost its item through a changed spelling is a slip, not a choice.
        if loose_key(item) in orphans or not rows.size:
            remedy = suggestion(item, unused) or "Label the items, named as in the readings."
            raise InputError(f"{table.name}: no label for item {show(item)}. {remedy}")
    if unused:
        which = f"{show(unused[0])}{and_more(len(unused))}"
        table.warn(first(index < 0), f"ignored the labels of items without readings: {which}.")
    if unlabelled:
        table.warn(
            None,
            f"labels {len(items) - len(unlabelled):,} of the {len(items):,} items with readings, "
            f"so only those are used. It has none for {show(unlabelled[0])}"
            f"{and_more(len(unlabelled))}.",
        )
    return label


def _parse_labels(table: Table) -> Floats:
    remedy = "Use 1/0, true/false, yes/no or pass/fail, or list your words under `values`."
    [labels] = parse_numbers(table, [table["label"]], remedy, LOST_WORDS, words=True)
    table.refuse(table["label"], np.abs(labels * (1 - labels)) > 0, f"is unknown. {remedy}")
    return labels
