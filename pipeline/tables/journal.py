"""The readings file that `run` appends to. A crash may cut it short, and a merge repeat it."""

import codecs
import io
import warnings

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError, InputWarning
from pipeline.tables.cells import Flags, show

COLUMNS = ("item", "stage", "value", "units", "call")
HEADER = ",".join(COLUMNS).encode()
HEADER_WITH_ARM = HEADER + b",arm"
#: A cell of the column `call`: digests of the question and of the function's name, the call's
#: first unit and how many it has, and for a failed try, its number. Older rows name no function.
CALL = (
    r"^(?P<question>q\w+)(?:-(?P<function>f\w+))?"
    r":(?P<first>\d+)\+(?P<size>\d+)(?:!(?P<failure>\d+))?$"
)


def is_journal(data: bytes) -> bool:
    header, end, _ = data[:64].removeprefix(codecs.BOM_UTF8).partition(b"\n")
    return bool(end) and header.removesuffix(b"\r") in (HEADER, HEADER_WITH_ARM)


def whole_rows(data: bytes) -> bytes:
    """Up to the last line break that is not inside a quoted name."""
    end = data.rfind(b"\n") + 1
    if data.count(b'"', 0, end) % 2 == 0:
        return data[:end]
    # Only an item's name can span lines, and it opens its row. Quotes within it come in pairs.
    start, quotes = end, 0
    while (quote := data.rfind(b'"', 0, start)) >= 0:
        start, quotes = quote, quotes + 1
        if quotes % 2 and data[start - 1 : start] != b'"':
            break
    return data[:start] if data[start - 1 : start] == b"\n" else data


def without_torn_row(name: str, data: bytes) -> bytes:
    """A journal's whole rows, each once. Other files may well end without a line break."""
    if not is_journal(data):
        return data
    if len(whole := whole_rows(data)) < len(data):
        message = f"{name}: the last row is cut short, and is left out. `run` measures it again."
        warnings.warn(message, InputWarning, stacklevel=2)
    try:
        rows = parse_rows(whole)
    except ValueError:  # The reader will name the row.
        return whole
    if not (repeated := repeated_rows(name, rows)).any():
        return whole
    message = f"{name}: {repeated.sum():,} rows are copies of others, and are left out."
    warnings.warn(message, InputWarning, stacklevel=2)
    return rows[~repeated].to_csv(index=False, lineterminator="\r\n").encode()


def parse_rows(data: bytes) -> pd.DataFrame:
    """A journal's cells as text. Raises ValueError if it is not UTF-8, or a row is too long."""
    cells = pd.read_csv(io.BytesIO(data), header=None, dtype=str, na_filter=False)
    cells.columns = cells.iloc[0].tolist()
    return cells[cells["call"] != "call"]  # Joined files have a header each.


def repeated_rows(name: str, rows: pd.DataFrame) -> Flags:
    """Marks the rows that are copies, in a frame of a journal's cells as text.

    A call's rows may well be equal, but their units add up to the size in its name. If they add up
    to three times that, and each row comes in threes, then the call was copied twice.

    Raises:
        InputError: if a call has too many rows, and they are not whole copies.
    """
    codes, names = pd.factorize(rows["call"])
    size = pd.Series(names, dtype=str).str.extract(CALL)["size"].astype(float).to_numpy()[codes]
    units = pd.to_numeric(rows["units"], errors="coerce")
    calls = [rows[name] for name in ("item", "stage", "call", "arm") if name in rows]
    total = units.groupby(calls, sort=False).transform("sum")
    copies = total.to_numpy() / size
    repeated = np.zeros(len(rows), dtype=bool)
    if not (is_over := copies > 1).any():
        return repeated
    equal, copies = rows[is_over].groupby(list(rows.columns), sort=False), copies[is_over]
    kept = equal["call"].transform("size").to_numpy() / copies
    if (unclear := (copies % 1 > 0) | (kept % 1 > 0)).any():
        item, stage, _, _, call = rows[is_over].iloc[int(np.argmax(unclear))][list(COLUMNS)]
        raise InputError(
            f"{name}: the call {call} for {show(item)} in stage {stage} has more readings than it "
            "asked for, and they are not copies of each other. Was the journal merged with "
            "another? Use one of the originals, or keep only one set of that call's rows."
        )
    repeated[is_over] = equal.cumcount().to_numpy() >= kept
    return repeated
