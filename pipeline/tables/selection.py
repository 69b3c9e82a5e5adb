"""The rows that count: not clutter, and kept by `where`."""

import numpy as np

from pipeline.tables.cells import (
    Flags,
    as_text,
    first,
    is_blank,
    match_key,
    show,
    show_some,
    unpadded,
)
from pipeline.tables.header import WHERE
from pipeline.tables.names import loose_key
from pipeline.tables.notation import as_reading, plain_number
from pipeline.tables.table import Table

_MOST_HEADER_ROWS = 5


def selected(table: Table) -> Table:
    table = table.take(~(_empty_rows(table) | _header_rows(table)))
    for title, wanted in table.keys.where:
        if WHERE + title in table and len(table):
            listed = _listed(table, title, wanted)
            table = table.take(~listed if title in table.keys.negated else listed)
    return table


def _empty_rows(table: Table) -> Flags:
    if table.layout.shapes[0]:
        skipped = (WHERE, *table.layout.secondary)
        columns = [
            c for role, cs in table.columns.items() if not role.startswith(skipped) for c in cs
        ]
    elif table.format in ("delimited", "workbook"):  # Among priors, any cell makes a row a test.
        columns = list(map(table.load, range(len(table.header))))
    else:
        return np.zeros(len(table), dtype=bool)
    empty = np.ones(len(table), dtype=bool)
    for column in columns:
        if empty.any():
            empty &= column.is_empty()
    if not table.layout.shapes[0] and (below := ~empty & (np.cumsum(empty) > 0)).any():
        message = "empty rows above this one are skipped. If they stand for tests, fill in a value."
        table.warn(first(below), message)
    return empty


def _header_rows(table: Table) -> Flags:
    """Files joined end to end repeat the header, and surveys have further ones under the first."""
    found = np.full(len(table), table.format in ("delimited", "workbook") and any(table.header))
    for at in [*table.used, *range(len(table.header))]:
        if found.any():
            column, title = table.used.get(at) or table.load(at), table.header[at]
            is_title = np.array([unpadded(text) == title for text in column.cell_texts()])
            found &= is_title[column.codes]
    for row in range(min(len(table) - 1, _MOST_HEADER_ROWS) if "items" in table else 0):
        cells = [column[row] for column in table.columns["items"]]
        if is_blank(cells):
            continue
        if any(as_reading(cell, table.keys) is not None for cell in cells):
            break
        others = (table.load(at) for at in range(len(table.header)) if at not in table.used)
        if any(plain_number(as_text(column[row])) is not None for column in others):
            break
        found[row] = True
    return found


def _listed(table: Table, title: str, wanted: tuple[str, ...]) -> Flags:
    """A value finds the rows that spell it alike or, failing any, those that mean the same.

    So 0.7 finds 0.70, but version 3.1 is kept apart from 3.10 where the file has both.
    """
    column = table[WHERE + title]
    texts, codes = column.texts()
    spellings, meanings = list(map(_spelling, texts)), list(map(loose_key, texts))
    found, near = np.zeros(len(texts), dtype=bool), np.zeros(len(texts), dtype=bool)
    is_negated = title in table.keys.negated
    for value in wanted:
        spelling, meaning = _spelling(value), loose_key(value)
        exact = np.array([each == spelling for each in spellings])
        alike = np.array([each == meaning for each in meanings])
        if not (alike.any() or is_negated):
            raise table.error(
                0,
                f"no row from here on has {title} {show(value)}, only {show_some(texts)}. "
                "Correct `where`.",
            )
        found |= exact if exact.any() else alike
        near |= alike
    if (near & ~found).any() and "similar_values" not in table.keys.accept:
        both = [*wanted, *(texts[code].strip() for code in np.flatnonzero(near & ~found))]
        where = {title: {"not": both} if is_negated else both}
        choices = {"the same": table.keys.line("where", where)}
        choices["another value"] = table.keys.line("accept", ["similar_values"])
        fault = f"differs only in spelling from {show_some(wanted)} in `where`. Say which is meant:"
        table.refuse(column, (near & ~found)[codes], fault, choices)
    return found[codes]


def _spelling(text: str) -> str:
    return " ".join(match_key(text).split())  # A no-break space looks like any other.
