"""Tables of items and of priors. Each reader takes a path or a DataFrame."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError
from pipeline.tables.cells import Floats, first, show
from pipeline.tables.header import PRIOR_FIELDS, Layout, column_name
from pipeline.tables.keys import TableKeys
from pipeline.tables.names import check_new_items, parse_items, refuse_similar
from pipeline.tables.notation import parse_numbers
from pipeline.tables.readings import OUR_KEYS
from pipeline.tables.sources import Source, read_table
from pipeline.tables.table import Table
from pipeline.tables.titles import resembles

_FIELDS = (*PRIOR_FIELDS, "max_units", "cost")


def read_items(
    source: Source, keys: TableKeys = OUR_KEYS, plan_keys: Collection[str] = ()
) -> pd.DataFrame:
    """A unique `item` column, and any prior fields, `max_units` and `cost`. NaN means the default.

    A table of readings may serve too, and only there may an item repeat. A column that is not
    used is refused if it has the name of one of `plan_keys`.
    """
    table = read_table(source, Layout((("item",),), _FIELDS, keys=keys), "items DataFrame")
    if not len(table):
        raise InputError(f"{table.name}: holds no items. Add a row for each.")
    names, codes = parse_items(table)
    fields, repeats = _parse_fields(table), len(names) < len(table)
    if repeats and (fields or not Layout.of_readings(keys, staged=False).rank(table.header)):
        row = first(codes != np.arange(len(table)))
        twice = f"item {show(names[codes[row]])} is also in {table.row(codes[row])}"
        raise table.error(row, f"{twice}. List each item once.")
    check_new_items(table, names, codes)
    if repeats:  # These are readings, so nobody has checked their names, and a seed is their own.
        refuse_similar(table, names, codes)
        plan_keys = {*plan_keys} - {"seed"}
    _refuse_unused_fields(table, plan_keys)
    return pd.DataFrame({"item": names, **fields})


def read_priors(source: Source) -> pd.DataFrame:
    """The prior fields present, a row for each test, where NaN means the default."""
    table = read_table(source, Layout(((),), PRIOR_FIELDS), "priors DataFrame")
    if not len(table):
        raise InputError(f"{table.name}: holds no priors. Add a row for each test.")
    _refuse_unused_fields(table, ())
    return pd.DataFrame(_parse_fields(table))


def _parse_fields(table: Table) -> dict[str, Floats]:
    parsed = {}
    for field in (field for field in _FIELDS if field in table):
        remedy = "Correct it, or leave the cell empty for the default."
        remedy = "Give the price of one reading." if field == "cost" else remedy
        parsed[field] = values = parse_numbers(table, [column := table[field]], remedy)[0]
        if field == "p":
            table.refuse(column, (values < 0) | (values > 1), "is not a probability. Use 0 to 1.")
        elif field == "cost":
            table.refuse(column, ~(values > 0), f"is not above 0. {remedy}")
        elif not field.startswith("mu"):
            table.refuse(column, values < 0, "is negative. Use 0 or more.")
    return parsed


def _refuse_unused_fields(table: Table, plan_keys: Collection[str]) -> None:
    """A column that was meant to take effect would give way to the default unnoticed."""
    absent = {column_name(f): f for f in table.layout.optional if f not in table and f != "cost"}
    named = {column_name(title) for _, titles in table.keys.columns for title in titles}
    for title in (t for t in map(table.title, table.ignored()) if column_name(t) not in named):
        if close := resembles(title, list(absent)):
            remedy = f"To use it, name it {absent[close]!r}. Otherwise remove it"
        elif column_name(title) in map(column_name, plan_keys):
            remedy = "That key has one value for all items, which the plan gives. Remove the column"
        else:
            continue
        line = f", or say so:\n  {table.keys.line_ignoring(title)}" if plan_keys else "."
        raise InputError(f"{table.header_place}: the column {title!r} is not used. {remedy}{line}")
