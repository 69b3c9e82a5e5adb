"""The rows of an xlsx workbook's sheets, numbered as a spreadsheet shows them."""

import html
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from pipeline.errors import InputError
from pipeline.tables.decoding import check_size

# The library holds a sheet as one dense rectangle, so a stray far-off cell can fill the memory.
MAX_CELLS = 20_000_000

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ADDRESS = rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)(\d+)"'
_FILLED_CELL = re.compile(_ADDRESS + rb"[^>/]*>(?!</)")
_ERROR_CELL = re.compile(_ADDRESS + rb'[^>/]*t="e"[^>/]*>(?:<f[^>]*>(?:[^<]*</f>)?)?<v>([^<]*)')
_UNCALCULATED_CELL = re.compile(
    _ADDRESS + rb'(?![^>]*t="str")[^>/]*><f[^>]*>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>'
)
_DAMAGE = (CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError, KeyError)

Rows = Iterator[tuple[int, list[object]]]


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def visible_sheets(name: str, data: bytes) -> Iterator[tuple[str, Rows]]:
    """Each visible worksheet's title and numbered rows."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(name, sum(member.file_size for member in archive.infolist()))
            members = _worksheet_members(archive)
            workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
            for sheet in workbook.sheets_metadata:
                if sheet.visible == SheetVisibleEnum.Visible and sheet.name in members:
                    xml = archive.read(members[sheet.name])
                    _check_extent(f"{name}, sheet {sheet.name!r}", xml)
                    failed = _failed_formulas(xml)
                    del xml
                    yield sheet.name, _rows(workbook.get_sheet_by_name(sheet.name), failed)
    except _DAMAGE:
        raise InputError(
            f"{name}: not a readable xlsx workbook (damaged, protected by a password, or "
            "another format). Save it as xlsx or CSV, without a password."
        ) from None


def _worksheet_members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where in the archive each worksheet is, by title."""
    targets = {
        link.attrib["Id"]: link.attrib["Target"].removeprefix("/").removeprefix("xl/")
        for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        if link.attrib["Type"].endswith("/worksheet")
    }
    return {
        sheet.attrib["name"]: f"xl/{targets[link]}"
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for attribute, link in sheet.items()
        if attribute.endswith("}id") and link in targets
    }


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _check_extent(place: str, xml: bytes) -> None:
    columns, last_row = {b"A"}, b"0"
    for cell in _FILLED_CELL.finditer(xml):  # rows are stored in order
        letters, last_row = cell.groups()
        columns.add(letters)
    last_column = max(columns, key=_column_number)
    if _column_number(last_column) * int(last_row) > MAX_CELLS:
        raise InputError(
            f"{place}: reaches column {last_column.decode()} and row {int(last_row)}, over the "
            f"limit of {MAX_CELLS:,} cells. Delete stray cells, or save the table as CSV."
        )


def _failed_formulas(xml: bytes) -> dict[int, dict[int, str]]:
    """Errors such as #DIV/0! and formulas saved without a result, by row and column.

    The library reports both as empty cells, which would pass for lost readings or defaults.
    """
    failed: dict[int, dict[int, str]] = {}
    for hint, pattern, prefix in ((b't="e"', _ERROR_CELL, ""), (b"</f>", _UNCALCULATED_CELL, "=")):
        if hint in xml:
            for letters, row, text in pattern.findall(xml):
                shown = prefix + html.unescape(text.decode(errors="replace"))
                failed.setdefault(int(row), {})[_column_number(letters) - 1] = shown
    return failed


def _rows(sheet: CalamineSheet, failed: dict[int, dict[int, str]]) -> Rows:
    if sheet.start is None:
        return
    # iter_rows starts at the sheet's first row, but at its first used column.
    margin: list[object] = [""] * sheet.start[1]
    for number, cells in enumerate(sheet.iter_rows(), start=1):
        yield number, _overlay([*margin, *cells], failed.pop(number, {}))
    for number, texts in failed.items():
        yield number, _overlay([], texts)


def _overlay(cells: list[object], texts: dict[int, str]) -> list[object]:
    for column, text in texts.items():
        cells.extend([""] * (column + 1 - len(cells)))
        cells[column] = text
    return cells
