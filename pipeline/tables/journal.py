"""The readings file that `run` appends to, whose last line a crash may have cut short."""

import codecs
import warnings

from pipeline.common.errors import InputWarning

COLUMNS = ("item", "stage", "value", "units", "call")
HEADER = ",".join(COLUMNS).encode()


def is_journal(data: bytes) -> bool:
    return data[:64].removeprefix(codecs.BOM_UTF8).startswith((HEADER + b"\n", HEADER + b"\r\n"))


def whole_rows(data: bytes) -> bytes:
    """Up to the last line break that is not inside a quoted name."""
    end = data.rfind(b"\n") + 1
    if data.count(b'"', 0, end) % 2 == 0:
        return data[:end]
    # Only a name is ever quoted, and it opens its row. Quotes within it come in pairs.
    start, quotes = end, 0
    while (quote := data.rfind(b'"', 0, start)) >= 0:
        start, quotes = quote, quotes + 1
        if quotes % 2 and data[start - 1 : start] != b'"':
            break
    return data[:start] if data[start - 1 : start] == b"\n" else data


def without_torn_row(name: str, data: bytes) -> bytes:
    """Any other file is left as it is, since most programs may end one without a line break."""
    if not is_journal(data) or len(whole := whole_rows(data)) == len(data):
        return data
    warnings.warn(
        f"{name}: the last row is cut short, and is left out. `run` measures it again.",
        InputWarning,
        stacklevel=2,
    )
    return whole
