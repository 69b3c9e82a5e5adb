"""Read and check tables of items, labels and priors. Each reader takes a path or a DataFrame.

Problems raise InputError with the file, row and cause; doubts are reported as InputWarning.
"""

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError, InputWarning
from pipeline.common.progress import progress
from pipeline.tables.cells import Flags, Floats, Integers, and_more, first, show
from pipeline.tables.header import PRIOR_FIELDS, Layout
from pipeline.tables.keys import TableKeys
from pipeline.tables.names import (
    Catalogue,
    loose_key,
    parse_items,
    suggestion,
    warn_of_summary_row,
)
from pipeline.tables.notation import LOST_WORDS, WORDS, Notation, Spec, tidy
from pipeline.tables.readings import OUR_KEYS, Readings
from pipeline.tables.sources import Source, read_table, source_name
from pipeline.tables.table import Table

__all__ = ["PRIOR_FIELDS", "Source", "keep_labelled", "read_items", "read_labels", "read_priors"]

_LABELS = WORDS | {"1": 1.0, "0": 0.0} | dict.fromkeys(["", *LOST_WORDS], math.nan)


def read_items(source: Source, keys: TableKeys = OUR_KEYS) -> pd.DataFrame:
    """A unique `item` column and the prior fields present, where NaN means the default.

    A table of readings may serve too, and only there may an item repeat.
    """
    table = _read(source, Layout((("item",),), PRIOR_FIELDS, keys=keys), "items")
    if not len(table):
        raise InputError(f"{table.name}: holds no items. Add a row for each.")
    names, codes = parse_items(table)
    priors = _parse_prior_fields(table)
    holds_readings = Layout.of_readings(keys, staged=False).rank(table.header)
    if len(names) < len(table) and (priors or not holds_readings):
        position = first(codes != np.arange(len(table)))
        raise table.error(
            position,
            f"item {show(names[codes[position]])} is also in {table.row(codes[position])}. "
            "List each item once.",
        )
    warn_of_summary_row(table, names, codes)
    return pd.DataFrame({"item": names, **priors})


def read_priors(source: Source) -> pd.DataFrame:
    """The prior fields present, a row for each test, where NaN means the default."""
    table = _read(source, Layout(((),), PRIOR_FIELDS), "priors")
    if not len(table):
        raise InputError(f"{table.name}: holds no priors. Add a row for each test.")
    return pd.DataFrame(_parse_prior_fields(table))


def read_labels(source: Source, items: Sequence[str], keys: TableKeys = OUR_KEYS) -> Flags:
    """Whether each of `items` is an alternative. Each needs a label; other labels are ignored."""
    labels = _Labels(source, items, keys)
    if not labels.known.all():
        raise labels.absence("Label every item that has readings.")
    labels.warn_of_unused()
    return labels.is_alternative


def keep_labelled(
    readings: Readings, source: Source, keys: TableKeys = OUR_KEYS
) -> tuple[Readings, Flags]:
    """The readings of the items that have a label, and whether each of those is an alternative."""
    labels = _Labels(source, readings.items, keys)
    unlabelled = [readings.items[item] for item in np.flatnonzero(~labels.known)]
    if not labels.known.any():
        raise labels.absence("Name the items as the readings do.")
    # A label that lost its item through a changed spelling is a slip, not a choice.
    orphans = set(map(loose_key, labels.unused))
    for item in unlabelled:
        if loose_key(item) in orphans:
            remedy = suggestion(item, labels.unused)
            raise InputError(f"{labels.table.name}: no label for item {show(item)}. {remedy}")
    labels.warn_of_unused()
    if unlabelled:
        warnings.warn(
            f"{labels.table.name}: labels {labels.known.sum():,} of the {labels.known.size:,} "
            f"items with readings, so only those are used. It has none for "
            f"{show(unlabelled[0])}{and_more(len(unlabelled))}.",
            InputWarning,
            stacklevel=2,
        )
    return readings.of_items(labels.known), labels.is_alternative[labels.known]


class _Labels:
    def __init__(self, source: Source, items: Sequence[str], keys: TableKeys) -> None:
        self.items = items
        self.table = table = _read(source, Layout((("item", "label"),), keys=keys), "labels", items)
        names, codes = parse_items(table)
        given = _parse_labels(table)
        self.index: Integers = Catalogue(items).find(names)[codes]
        self.unused = [names[code] for code in np.unique(codes[self.index < 0])]

        rows = np.flatnonzero((self.index >= 0) & ~np.isnan(given))
        labelled, firsts = np.unique(self.index[rows], return_index=True)
        labelled_at = np.full(len(items), -1)
        labelled_at[labelled] = rows[firsts]
        if (opposed := given[rows] != given[labelled_at[self.index[rows]]]).any():
            position = rows[first(opposed)]
            raise table.error(
                position,
                f"item {show(names[codes[position]])} has the opposite label in "
                f"{table.row(labelled_at[self.index[position]])}. Keep one of them.",
            )
        self.known: Flags = labelled_at >= 0
        self.is_alternative = np.zeros(len(items), dtype=bool)
        self.is_alternative[labelled] = given[rows[firsts]] == 1

    def absence(self, remedy: str) -> InputError:
        item = first(~self.known)
        cause = f"no label for item {show(self.items[item])}{and_more((~self.known).sum())}."
        if (listed := self.index == item).any():
            return self.table.error(first(listed), f"{cause} Fill it in.")
        remedy = suggestion(self.items[item], self.unused) or remedy
        return InputError(f"{self.table.name}: {cause} {remedy}")

    def warn_of_unused(self) -> None:
        if self.unused:
            self.table.warn(
                first(self.index < 0),
                f"ignored the labels of items without readings: {show(self.unused[0])}"
                f"{and_more(len(self.unused))}.",
            )


def _read(source: Source, layout: Layout, kind: str, items: Sequence[str] = ()) -> Table:
    name = source_name(source, f"{kind} DataFrame")
    with progress(f"Reading {name}"):
        return read_table(source, layout, name, items)


def _parse_labels(table: Table) -> Floats:
    """1 or 0 for each row, and NaN where the label is empty."""
    texts, codes = table["label"].texts()
    words = [re.sub(r"(?<=^[01])([.,]0+)?(e[+]?0+)?$", "", tidy(text).casefold()) for text in texts]
    if (unknown := np.array([word not in _LABELS for word in words], dtype=bool)).any():
        raise table.error(
            first(unknown[codes]),
            f"the label {show(texts[first(unknown)])} is unknown. "
            "Use 1/0, true/false, yes/no or pass/fail.",
        )
    return np.array([_LABELS[word] for word in words], dtype=np.float64)[codes]


def _parse_prior_fields(table: Table) -> dict[str, Floats]:
    given = [field for field in PRIOR_FIELDS if field in table.columns]
    spec = Spec("Correct it, or leave the cell empty for the default.")
    parsed = Notation(table).parse([(table[field], spec) for field in given])
    fields = dict(zip(given, parsed, strict=True))
    for field, values in fields.items():
        if field == "p":
            wrong = (values < 0) | (values > 1)
            table.refuse(table[field], wrong, "is not a probability. Use 0 to 1.")
        elif field.startswith("var"):
            table.refuse(table[field], values < 0, "is negative. A variance is 0 or more.")
    return fields
