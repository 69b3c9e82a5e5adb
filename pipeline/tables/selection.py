"""The rows that `where` keeps."""

import re

import numpy as np

from pipeline.tables.cells import Flags, first, match_key, show, show_some
from pipeline.tables.header import WHERE
from pipeline.tables.keys import TableKeys
from pipeline.tables.notation import WORDS, plain_number
from pipeline.tables.table import Table


def selected(table: Table, keys: TableKeys) -> Table:
    for title, wanted in keys.where:
        if WHERE + title in table.columns and len(table):
            table = table.only(_matching(table, title, wanted))
    return table


def _matching(table: Table, title: str, wanted: tuple[str, ...]) -> Flags:
    """A value keeps the rows that spell it alike or, failing any, those that mean the same.

    So 0.7 finds 0.70, but version 3.1 is kept apart from 3.10 where the file has both.
    """
    texts, codes = table[WHERE + title].texts()
    spellings, meanings = list(map(_spelling, texts)), list(map(_meaning, texts))
    kept, near = np.zeros(len(texts), dtype=bool), np.zeros(len(texts), dtype=bool)
    for value in wanted:
        spelling, meaning = _spelling(value), _meaning(value)
        exact = np.array([each == spelling for each in spellings])
        alike = np.array([each == meaning for each in meanings])
        if not alike.any():
            raise table.error(
                0,
                f"no row from here on has {title} {show(value)}, only {show_some(texts)}. "
                "Correct `where`.",
            )
        kept |= exact if exact.any() else alike
        near |= alike
    if (left_out := (near & ~kept)[codes]).any():
        position = first(left_out)
        table.warn(
            position,
            f"rows with {title} {show(texts[codes[position]])} are left out, since `where` "
            f"spells it {show_some(wanted)}. If they belong, list both spellings.",
        )
    return kept[codes]


def _spelling(text: str) -> str:
    return " ".join(match_key(text).split())  # A no-break space looks like any other.


def _meaning(text: str) -> object:
    text = _spelling(text).casefold()
    if re.fullmatch(r"[0-9]{1,99}", text):  # A float would merge long identifiers.
        return int(text)
    number = WORDS.get(text, plain_number(text))
    return text if number is None else number
