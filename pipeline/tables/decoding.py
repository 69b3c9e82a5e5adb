"""From a path to its bytes, within the limits of size, and from bytes to text."""

import gzip
import io
import math
import zlib
from pathlib import Path

from charset_normalizer import from_bytes

from pipeline.common.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_ROWS = 3_000_000
MAX_CELLS = 20_000_000
USUAL_CODE_PAGE = "cp1252"
NAME_THE_ENCODING = "save it as UTF-8, or name its encoding, as in `encoding: cp1251`"


def check_limits(name: str, size: int = 0, rows: int = 0, cells: int = 0) -> None:
    for count, most, limit in (
        (size, MAX_BYTES, f"{MAX_BYTES / 2**20:g} MiB, unpacked"),
        (rows, MAX_ROWS, f"{MAX_ROWS:,} rows"),
        (cells, MAX_CELLS, f"{MAX_CELLS:,} cells"),
    ):
        if count > most:
            raise InputError(
                f"{name}: over the limit of {limit}. Remove what is not needed, or split the file."
            )


def read_bytes(name: str) -> bytes:
    """The file's content, unpacked if it is gzip, whatever its extension says."""
    try:
        with Path(name).expanduser().open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error.strerror}). Check the path.") from None
    if data.startswith(b"\x1f\x8b") and len(data) <= MAX_BYTES:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{name}: the gzip data is damaged. Copy the file again.") from None
    check_limits(name, size=len(data))
    return data


def decode(name: str, data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its code page was assumed, since it is not Unicode."""
    page = encoding or USUAL_CODE_PAGE
    # Judging one letter only, and leniently, turns off the library's guesses about language.
    match = from_bytes(
        data,
        cp_isolation=[page] if page.startswith("utf") else ["utf_8", "utf_16", "utf_32", page],
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        preemptive_behaviour=False,
        enable_fallback=False,
    ).best()
    if match is None or "\0" in (text := str(match)):
        raise InputError(
            f"{name}: not a text file in UTF-8, UTF-16 with a byte-order mark or {page}. If it is "
            "text, save it as UTF-8, or name a table's encoding, as in `encoding: utf-16-le`."
        )
    return text, match.encoding == USUAL_CODE_PAGE and not encoding
