"""From a path to its bytes, within the size limit, and from bytes to a text encoding."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_bytes

from pipeline.common.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_ROWS = 3_000_000
MAX_CELLS = 20_000_000

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# In order of preference where the bytes suit several equally well.
_WINDOWS_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "cp932", "gbk", "cp949", "cp950"),
)
# Too like the Windows pages to be detected, but known item names can identify them.
_OLDER_PAGES = ("mac_roman", "cp850", "cp437")
_SAMPLE_CELLS = 2000


class Encoding(NamedTuple):
    name: str
    guessed: bool = False


def too_large(name: str, limit: str) -> InputError:
    return InputError(
        f"{name}: over the limit of {limit}. Remove what is not needed, or split the file."
    )


def check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise too_large(name, f"{MAX_BYTES / 2**20:g} MiB, uncompressed")


def check_row_count(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise too_large(name, f"{MAX_ROWS:,} rows")


def check_cell_count(name: str, cells: int) -> None:
    if cells > MAX_CELLS:
        raise too_large(name, f"{MAX_CELLS:,} cells in the columns that are read")


def read_bytes(name: str) -> bytes:
    """The file's content, unpacked if it is gzip, whatever its extension says."""
    path = Path(name).expanduser()
    try:
        check_size(name, path.stat().st_size)
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)  # a pipe reports no size
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error.strerror}). Check the path.") from None
    check_size(name, len(data))
    if data.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(io.BytesIO(data)) as unpacked:
                data = unpacked.read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{name}: the gzip data is damaged. Copy the file again.") from None
        check_size(name, len(data))
    return data


def find_encoding(name: str, data: bytes, known_items: Collection[str]) -> Encoding:
    """An encoding that decodes all of `data`. Known item names settle a doubtful code page."""
    if data.isascii() and b"\0" not in data:  # which spares a decoded copy
        return Encoding("utf-8")
    marked = _marked_encoding(data)
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked or _is_mostly_utf8(data):
            row = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
            raise InputError(
                f"{name}, row {row}: not valid {error.encoding.upper()} text, unlike the rest. "
                "Save the file again as CSV UTF-8."
            ) from None
        if b"\0" not in data:
            return _code_page(name, data, known_items)
    else:
        if "\0" not in text:
            return Encoding(marked or "utf-8")
    raise InputError(f"{name}: not a text file, an xlsx workbook or Parquet. Save it as CSV.")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of every digit, separator and header letter.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(data: bytes) -> bool:
    """Then the file is damaged or mixed, and any code page would garble its sound part."""
    text = b" ".join(_non_ascii_cells(data)).decode(errors="replace")
    invalid = text.count("\ufffd")
    # Double-byte code pages form valid UTF-8 by chance, but less often than this.
    return sum(not letter.isascii() for letter in text) - invalid > 2 * invalid


def _code_page(name: str, data: bytes, known_items: Collection[str]) -> Encoding:
    sample = _non_ascii_cells(data)
    pages = [page for page in _WINDOWS_PAGES + _OLDER_PAGES if _decodes(data, page)]
    known = {unicodedata.normalize("NFC", item) for item in known_items}
    matches = {
        page: sum(cell.decode(page, "replace") in known for cell in sample) for page in pages
    }
    if any(matches.values()):
        return Encoding(max(pages, key=matches.__getitem__))

    # Digits and separators would drown the few letters that tell code pages apart.
    words = b" ".join(sample)
    mess = {
        codecs.lookup(page).name: match.chaos
        for match in from_bytes(words, cp_isolation=list(_WINDOWS_PAGES))
        for page in match.could_be_from_charset
    }
    if plausible := [page for page in pages if page in mess]:
        return Encoding(min(plausible, key=mess.__getitem__), guessed=True)
    if "cp1252" in pages:  # a lone ° or µ looks like mess in every page
        return Encoding("cp1252", guessed=True)
    raise InputError(f"{name}: its text encoding is not recognised. Save it as CSV UTF-8.")


def _non_ascii_cells(data: bytes) -> list[bytes]:
    cells: dict[bytes, None] = {}
    for line in io.BytesIO(data):
        if not line.isascii():
            parts = re.split(rb'[,;\t"\r\n]', line)
            cells.update((part.strip(), None) for part in parts if not part.isascii())
            if len(cells) >= _SAMPLE_CELLS:
                break
    return list(cells)[:_SAMPLE_CELLS]


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
