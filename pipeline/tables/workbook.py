"""The sheet of an xlsx workbook that holds the table, with rows numbered as a spreadsheet does."""

import io
import re
import zipfile
import zlib

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from pipeline.common.errors import InputError
from pipeline.tables.cells import is_blank
from pipeline.tables.column import Column
from pipeline.tables.decoding import MAX_CELLS, check_limits
from pipeline.tables.guessing import missing_header
from pipeline.tables.header import HEADER_ROWS, Layout, Row, find_header, titles_of
from pipeline.tables.table import Table

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_DAMAGE = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError)
_ADDRESS = rb""" r=["']([A-Z]{%d,})(\d+)["'][^>]*+(?<!/)>(?!\s*</)"""  # of a filled cell
_SIGNS_OF_FAILURE = (b'"e"', b"'e'", b"<f", b":f")  # an error, or a formula
_CELL = re.compile(rb"<((?:\w+:)?)c(\s[^>]*?)?(?:/>|>((?:(?!<\1c[\s>]).)*?)</\1c>)", re.DOTALL)
_TYPE = re.compile(rb"""\st\s*=\s*["'](\w*)["']""")
_RESULT, _FORMULA = (re.compile(rb"<(?:\w+:)?%b\b[^>]*>([^<]*)" % tag) for tag in (b"v", b"f"))


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OFFICE))


def from_workbook(name: str, data: bytes, layout: Layout) -> Table:
    sheets = _visible_sheets(name, data)
    tables = {
        title: _table(f"{name}, sheet {title!r}", rows, start, layout)
        for title, rows in sheets.items()
        if (start := find_header(rows[:HEADER_ROWS], layout)) is not None
        or (rows and not layout.keys.header)
    }
    if not tables:
        title, rows = max(sheets.items(), key=lambda sheet: len(sheet[1]), default=("", []))
        raise missing_header(f"{name}, sheet {title!r}", rows[:HEADER_ROWS], layout)
    ranks = {title: (layout.rank(table.header), len(table) > 0) for title, table in tables.items()}
    best, *others = (title for title in tables if ranks[title] == max(ranks.values()))
    if others and len(tables[best]):
        raise InputError(
            f"{name}: the sheets {best!r} and {others[0]!r} both hold such a table. "
            "Save each as its own file, or hide the one that is not wanted."
        )
    return tables[best]


def _table(name: str, rows: list[Row], start: int | None, layout: Layout) -> Table:
    header = [""] * len(rows[0]) if start is None else titles_of(rows[start])
    above = 0 if start is None else start + 1
    body = rows[above:]
    while body and is_blank(body[-1]):
        body.pop()

    def load(position: int) -> Column:
        return Column.of([row[position] for row in body])

    numbers = np.arange(len(body)) + above + 1
    return Table(name, numbers, "workbook", header, load, layout, max(above, 1))


def _visible_sheets(name: str, data: bytes) -> dict[str, list[Row]]:
    try:
        book = CalamineWorkbook.from_filelike(_prepared(name, data))
        return {
            sheet.name: list(book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False))
            for sheet in book.sheets_metadata
            if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
        }
    except InputError:
        raise
    except (*_DAMAGE, KeyError, OSError):
        raise InputError(
            f"{name}: not a readable xlsx workbook (damaged, protected by a password, or "
            "another format). Save it as xlsx or CSV, without a password."
        ) from None


def _prepared(name: str, data: bytes) -> io.BytesIO:
    """The workbook, within the limits, and with the cells that the library would drop as text."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as given, zipfile.ZipFile(stream, "w") as copy:
        check_limits(name, size=sum(member.file_size for member in given.infolist()))
        given.getinfo("xl/workbook.xml")  # The library reads ods too, and drops its errors.
        for member in dict.fromkeys(given.namelist()):
            xml = given.read(member)
            if b"sheetData" in xml:
                _check_extent(name, xml)
                if any(sign in xml for sign in _SIGNS_OF_FAILURE):
                    xml = _CELL.sub(_failure_as_text, xml)
            copy.writestr(member, xml)
    stream.seek(0)
    return stream


def _check_extent(name: str, xml: bytes) -> None:
    """The library holds a sheet as a full rectangle, so one far-off cell can fill the memory."""
    # Columns A to Z cannot take a sheet far past the limit.
    wide = {letters for letters, _ in re.findall(_ADDRESS % 2, xml)}
    if wide:
        column = max(wide, key=lambda letters: (len(letters), letters))
        width = sum(26**place * (letter - 64) for place, letter in enumerate(column[::-1]))
        height = max(int(cell[2]) for cell in re.finditer(_ADDRESS % 1, xml))
        if width * height > MAX_CELLS:
            raise InputError(
                f"{name}: a sheet reaches column {column.decode()} and row {height}, over the "
                f"limit of {MAX_CELLS:,} cells. Delete stray cells, or save the table as CSV."
            )


def _failure_as_text(cell: re.Match[bytes]) -> bytes:
    """As an empty cell, #DIV/0! or a formula with no saved result would pass for a lost reading."""
    prefix, attributes, content = cell.groups(b"")
    kind = found[1] if (found := _TYPE.search(attributes)) else b"n"
    shown = found[1].strip() if (found := _RESULT.search(content)) else b""
    if kind == b"e":
        shown = shown or b"#ERROR"
    elif not shown and kind not in (b"str", b"inlineStr") and (found := _FORMULA.search(content)):
        shown = b"=" + found[1].strip()
    else:
        return cell[0]
    tag = b'%bc%b t="str"' % (prefix, _TYPE.sub(b"", attributes))
    return b"<%b><%bv>%b</%bv></%bc>" % (tag, prefix, shown, prefix, prefix)
