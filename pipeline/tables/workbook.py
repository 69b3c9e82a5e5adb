"""The rows of an xlsx workbook's sheets, numbered as a spreadsheet shows them."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.parsers import expat

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from pipeline.common.errors import InputError
from pipeline.tables.decoding import MAX_CELLS, check_size

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(
    rb"""<(?:\w+:)?c\s(?:[^>]*?\s)??r\s*=\s*["']([A-Z]+)(\d+)["'][^>]*+(?<!/)>(?!\s*</)"""
)
_ERROR_OR_FORMULA = re.compile(rb"""t\s*=\s*["']e["']|[<:]f[\s/>]""")
_ADDRESS = re.compile(r"([A-Z]+)(\d+)")
_DAMAGE = (
    CalamineError,
    zipfile.BadZipFile,
    zlib.error,
    ElementTree.ParseError,
    expat.ExpatError,
    KeyError,
)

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
                    failed = _FailedCells().found_in(xml)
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
    """The library holds a sheet as a dense rectangle, so one far-off cell can fill the memory."""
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


class _FailedCells:
    """Errors such as #DIV/0! and formulas saved without a result.

    The library reports both as empty cells, which would pass for lost readings or defaults.
    """

    def __init__(self) -> None:
        self._failed: dict[int, dict[int, str]] = {}
        self._row = self._column = 0
        self._type = self._inside = ""
        self._parts: dict[str, str] = {}

    def found_in(self, xml: bytes) -> dict[int, dict[int, str]]:
        """Their texts, by row from 1 and column from 0."""
        if _ERROR_OR_FORMULA.search(xml):
            parser = expat.ParserCreate()
            parser.StartElementHandler = self._start
            parser.CharacterDataHandler = self._text
            parser.EndElementHandler = self._end
            parser.Parse(xml, True)
        return self._failed

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        # A row or a cell without an address follows the one before it.
        self._inside = tag = tag.rpartition(":")[2]
        if tag == "row":
            number = attributes.get("r", "")
            self._row, self._column = int(number) if number.isdecimal() else self._row + 1, 0
        elif tag == "c":
            self._column += 1
            if address := _ADDRESS.fullmatch(attributes.get("r", "")):
                self._row, self._column = int(address[2]), _column_number(address[1].encode())
            self._type, self._parts = attributes.get("t", "n"), {}
        else:
            self._parts[tag] = ""

    def _text(self, text: str) -> None:
        if self._inside in self._parts:
            self._parts[self._inside] += text

    def _end(self, tag: str) -> None:
        self._inside = ""
        if tag.rpartition(":")[2] != "c":
            return
        shown = self._parts.get("v", "").strip()
        if self._type == "e":
            shown = shown or "#ERROR"
        elif "f" in self._parts and not shown and self._type not in ("str", "inlineStr"):
            shown = f"={self._parts['f']}"
        else:
            return
        self._failed.setdefault(self._row, {})[self._column - 1] = shown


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
