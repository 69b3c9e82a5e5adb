"""However a table was saved, it reads as the clean file does, or the message says why not."""

import datetime
import gzip
import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

from pipeline.common.errors import InputError, InputWarning
from pipeline.tables import decoding
from pipeline.tables.keys import TableKeys
from pipeline.tables.readers import read_items, read_priors
from pipeline.tables.readings import read_readings

pytestmark = pytest.mark.filterwarnings("error")

ITEMS = ["007", "NA", "1e3", "SEPT2", "crème"]
VALUES = [0.5, -1.25, 1234.5, 3.0, 1.125]
ROWS = [["item", "stage", "value"], *([item, 1, x] for item, x in zip(ITEMS, VALUES, strict=True))]
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


SAVED_FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "fence": f"```csv\n{CLEAN}```\n",
    "ctrl-z": CLEAN + "\x1a",
    **{
        encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32", "cp1252")
    },
    "combining accent": CLEAN.replace("è", "e\u0300"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "thousands": EUROPEAN.replace("1234,5", "1.234,5"),
    "minus sign": CLEAN.replace("-", "−"),
    "wide digits": CLEAN.replace("0.5", "０．５"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "header case": CLEAN.replace("item,stage,value", " Item ,STAGE,\u00a0Value"),
    "space before quotes": CLEAN.replace("crème,1", ' "crème", "1" '),
    "trailing separators": CLEAN.replace("\n", ',,""\n').replace('value,,""', "value"),
    "short rows": CLEAN.replace("value", "value,note,units"),
    "padding": CLEAN.replace(",", " , "),
    "extra columns": "".join(f'x,{line},"two\nlines"\n' for line in CLEAN.splitlines()),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": '"Plate 7; run 2, item by item\n\n' + CLEAN,
    "joined files": CLEAN.replace("SEPT2", "item,stage,value\nSEPT2"),
    "json title": '{"plate": 7}\n' + CLEAN,
    "title like parquet": "PAR1 knock-down\n" + CLEAN,
    "xlsx": workbook(data=ROWS),
    "xlsx with a pilot": workbook(pilot=[["item", "value"], ["NA", 9]], data=ROWS),
    "xlsx with margins": workbook(data=[[], [None, "Plate 7"], *([None, *row] for row in ROWS)]),
    "xlsx with other sheets": workbook(empty=[], notes=[["hello"]], hidden=ROWS[:2], data=ROWS),
    "xlsx with numbers as text": workbook(data=[list(map(str, row)) for row in ROWS]),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_read_alike(save, form):
    readings = read_readings([save(SAVED_FORMS[form])], items=ITEMS, stages=1)
    assert readings.index.tolist() == list(range(len(ITEMS)))
    assert readings.value.tolist() == VALUES


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *[
            ("cp1250", "č"),
            ("cp1251", "проба"),
            ("cp932", "試料"),
            ("gbk", "试料"),
            ("cp874", "ไทย"),
        ],
        *[("mac_roman", "crème"), ("cp850", "crème"), ("utf-16-le", "a"), ("utf-16-be", "é")],
    ],
)
def test_another_encoding_needs_its_key(save, encoding, name):
    text = f"item,value\n{name},2\n"
    with pytest.raises(InputError, match="`encoding: "):
        read_readings(save(text.encode(encoding)), items=[name])
    keys = TableKeys.checked(encoding=encoding)
    for saved in [encoding] if encoding.startswith("utf") else [encoding, "utf-8", "utf-16"]:
        assert read_readings(save(text.encode(saved)), keys).items == [name]


def test_names_in_an_assumed_code_page_are_shown(save):
    path = save("item\nb\nseñor\n".encode("cp1252"))
    with pytest.warns(InputWarning, match="row 3: .* read as cp1252, which gives 'señor'"):
        read_items(path)
    assert read_items(path, TableKeys.checked(encoding="cp1252"))["item"].tolist() == ["b", "señor"]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("item,value\na,1.234\n", [1.234]),
        ("item;value\na;1,234\n", [1.234]),
        ("item;value\na;1.234\na;0.5\n", [1.234, 0.5]),
        ("item\tvalue\na\t1,234\na\t0,5\n", [1.234, 0.5]),
        ("item;value\na;1.234\na;2.000,5\n", [1234, 2000.5]),
        ('item,value\na,"1,234"\na,"1,000,000"\n', [1234, 1e6]),
    ],
)
def test_the_file_settles_what_a_mark_means(save, content, values):
    assert read_readings(save(content)).value.tolist() == values


def test_a_single_column_keeps_its_commas(save):
    assert read_priors(save("Priors\np\n0,1\n0,25\n"))["p"].tolist() == [0.1, 0.25]
    assert read_items(save("item\nLee, Ann\n"))["item"].tolist() == ["Lee, Ann"]


def test_a_title_that_names_a_column_is_not_the_header(save):
    assert read_items(save("Item\nitem,p\na,0.5\n")).to_dict("list") == {"item": ["a"], "p": [0.5]}


def test_whole_numbers_in_a_workbook_are_names_without_a_decimal_point(save):
    assert read_items(save(workbook(data=[["item"], [7], [2.5]])))["item"].tolist() == ["7", "2.5"]


HEADER = ["item", "value"]
REFUSED = {
    "row 2: value '1,234' could mean 1.234 or 1234": "item\tvalue\na\t1,234\n",
    "row 2: value '1.234' could mean": "item;value\na;1.234\n",
    "row 3: value '1.234' could mean": "item\tvalue\na\t0,5\na\t1.234\n",
    "row 2: value '2.345' could mean": "item;value\na; 2.345\n",
    "row 2: 3 cells under a header of 2": "item,value\na,1,5\n",
    "row 3: the row ends before the column 'value'": "item,value\na,1\nb;2\n",
    "row 2: .* quotation mark": 'item,value,note\na,1,"open\nb,2,\n',
    "row 6: value 'x'": 'Title\n\nitem,value,note\na,1,"two\nlines"\nb,x,\n',
    "row 2: no column 'value' among 'item', 'score'": "Title\nitem;score\na;1\n",
    "row 1: the column 'value' appears twice": "item,value,Value\na,1,2\n",
    "no header": "",
    "(?s)among 'ï»¿item'.*name its encoding": b"\xef\xbb\xbfitem,value\n\xe9,1\n",
    "row 3: cannot be split": 'item,value,note\na,1,\nb,1,"open\nc,2,\nd,3,"x"\n',
    "row 2: .* a plate map": "OD 600\n,1,2,3\nA,0.1,0.2,0.3\nB,0.2,0.1,0.4\n",
    "row 1: .* a plate map": workbook(data=[[None, 1, 2, 3], [*"A567"], [*"B890"]]),
    "row 1: .* bare matrix": "0.1,0.2,0.3\n0.4,0.5,0.6\n",
    "row 1: .* give `header: false`": "w1\tpage\tYES\nw2\tpage\tYES\n",
    "turned on its side": "item,a,b\nvalue,1,2\n",
    "JSON under a comment": '// run 7\n[{"item": "a", "value": 1}]',
    "not a text file": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)),
    "gzip data is damaged": gzip.compress(CLEAN.encode())[:-12],
    "not a readable xlsx": workbook(data=ROWS)[:-100],
    "sheets 'one' and 'two' both": workbook(one=ROWS, two=ROWS),
    "sheet 'data', row 4: value 'x'": workbook(data=[[], [], [None, *HEADER], [None, "a", "x"]]),
    "row 2: value '#DIV/0!'": workbook(data=[HEADER, ["a", "#DIV/0!"]]),
    "row 2: value '=B3'": workbook(data=[HEADER, ["a", "=B3"], ["a", 1]]),
    "row 2: the item is the date": workbook(data=[HEADER, [datetime.date(2024, 9, 2), 1]]),
    "column XFD and row 2002": workbook(data=[HEADER, *[[]] * 2000, {"XFD": "stray"}]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_cause(save, message):
    path = save(REFUSED[message])
    with pytest.raises(InputError, match=message) as refusal:
        read_readings(path)
    assert str(refusal.value).startswith(str(path))


def test_an_unreadable_path_is_an_input_error(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InputError, match="cannot be read"):
            read_items(path)


@pytest.mark.parametrize("packing", ["plain", "gzip", "xlsx"])
def test_the_size_limit_applies_after_unpacking(save, monkeypatch, packing):
    monkeypatch.setattr(decoding, "MAX_BYTES", 2**16)
    content = b"item\n" + b"a" * 2**17
    if packing == "gzip":
        content = gzip.compress(content)
    elif packing == "xlsx":
        stream = io.BytesIO()
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/worksheets/sheet1.xml", content)
        content = stream.getvalue()
    with pytest.raises(InputError, match=r"over the limit of .* MiB"):
        read_items(save(content))


def test_the_row_limit(save, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_ROWS", 2)
    assert len(read_items(save("item\na\nb\n"))) == 2
    with pytest.raises(InputError, match="over the limit of 2 rows"):
        read_items(save("item\na\nb\nc\n"))


def test_a_frame_is_read_like_a_file_and_left_unchanged():
    frame = pd.DataFrame({" Item": [7, 8], "VALUE": ["1,5", 2], "note": None}, index=[5, 3])
    before = frame.copy()
    readings = read_readings(frame)
    assert (readings.items, readings.value.tolist()) == (["7", "8"], [1.5, 2.0])
    pd.testing.assert_frame_equal(frame, before)


def test_a_frame_may_be_indexed_by_item():
    frame = pd.DataFrame({"item": ["a"], "p": [0.5]})
    pd.testing.assert_frame_equal(read_items(frame.set_index("item")), frame)


def test_a_frames_errors_give_its_index():
    frame = pd.DataFrame({"item": ["a", None], "value": [1, 2]}, index=[10, 20])
    with pytest.raises(InputError, match=r"DataFrame, index 20: .*keep_default_na"):
        read_readings(frame)


def with_cell(xml):
    """A workbook of items whose cell B2, under p, is written as given."""
    stream = io.BytesIO()
    original = zipfile.ZipFile(io.BytesIO(workbook(data=[["item", "p"], ["a", 0.5], ["b", 1]])))
    with zipfile.ZipFile(stream, "w") as archive:
        for name in original.namelist():
            archive.writestr(name, re.sub(rb'<c r="B2".*?</c>', xml.encode(), original.read(name)))
    return stream.getvalue()


@pytest.mark.parametrize(
    ("xml", "shown"),
    [
        ('<c t="e" r="B2"><v>#REF!</v></c>', "#REF!"),
        ("<c s='0' t = 'e'\nr='B2'>\n <f>1/0</f>\n <v>#DIV/0!</v>\n</c>", "#DIV/0!"),
        ('<c t="e"><v xml:space="preserve">#N/A</v></c>', "#N/A"),
        ('<c r="B2" t="e"/>', "#ERROR"),
        ('<c t="n" r="B2"><f t="shared" si="0"/></c>', "="),
    ],
)
def test_a_failed_cell_never_becomes_the_default(save, xml, shown):
    with pytest.raises(InputError, match=f"row 2: p '{shown}' is not a finite number"):
        read_items(save(with_cell(xml)))


@pytest.mark.parametrize(
    ("xml", "p"),
    [('<c r="B2"><f>1/4</f><v>0.25</v></c>', 0.25), ('<c t="str" r="B2"><f>""</f><v/></c>', -1)],
)
def test_a_formula_gives_its_saved_result(save, xml, p):
    assert read_items(save(with_cell(xml)))["p"].fillna(-1).tolist() == [p, 1]


@pytest.mark.parametrize("clutter", ["", "item,value,note", 'a,1,"two\r\nlines"', "a,1"])
def test_rows_keep_their_numbers_far_down_a_file(save, clutter):
    lines = ["item,value,note", *["a,1,"] * 1500, clutter, *["a,1,"] * 1500, "a,oops,"]
    text = "\r\n".join(lines)
    with pytest.raises(InputError, match=f"row {len(text.splitlines())}: value 'oops'"):
        read_readings(save(text))


@pytest.mark.parametrize("quote", ["", '"'])
def test_names_that_all_look_like_numbers_stay_text(save, quote):
    names = ["007", "7", "7.0", "1e3"]
    text = "item,value\n" + "".join(f"{quote}{name}{quote},1\n" for name in names * 20)
    assert read_readings(save(text)).items == names


def test_a_short_row_cannot_make_up_for_a_long_one(save):
    with pytest.raises(InputError, match="row 2: the row ends before"):
        read_readings(save("item,value\n1\n2,3,4\n"))
