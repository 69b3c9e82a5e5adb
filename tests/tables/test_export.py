"""Written tables are safe in a spreadsheet, and read back as they were."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from pipeline.tables.export import write_csv
from pipeline.tables.readers import read_items
from pipeline.tables.readings import read_readings

PLAIN = ["007", "NA", "1e3", "SEPT2", "'tis", "crème"]
FORMULAS = ["=1+1", "+A1", "-80C", "@SUM(A1)", "'=2"]
PUNCTUATED = ["a,b", 'say "hi"', "two\nlines", "a;=b"]


def written(**columns):
    stream = io.StringIO()
    write_csv(pd.DataFrame(columns), stream)
    return stream.getvalue()


def test_plain_names_are_unchanged():
    assert written(item=PLAIN).splitlines() == ["item", *PLAIN]


@pytest.mark.parametrize("separator", ",;\t")
def test_no_cell_starts_a_formula_however_a_spreadsheet_splits_it(separator):
    text = written(item=[*FORMULAS, " =1", "\t=1", "a;=b", "a\t=b", "a,=b"], units=1)
    cells = [cell for row in csv.reader(io.StringIO(text), delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


def test_names_read_back(tmp_path):
    names = [*PLAIN, *FORMULAS, *PUNCTUATED, "=2"]
    path = tmp_path / "items.csv"
    path.write_bytes(written(item=names).encode())
    assert read_items(path)["item"].tolist() == names


@pytest.mark.parametrize("guard", ["\n'", "\n"], ids=["guard kept", "guard dropped"])
def test_guarded_names_match_their_items(tmp_path, guard):
    path = tmp_path / "readings.csv"
    path.write_text(written(item=FORMULAS, stage=1, value=-0.5).replace("\n'", guard))
    assert read_readings(path, items=FORMULAS).index.tolist() == list(range(len(FORMULAS)))


def test_number_formats():
    text = written(item=[-1, 2], units=[3.0, 0.5], value=[-1.0, np.nan], decision=[True, False])
    assert text == "item,units,value,decision\n'-1,3,-1.0,1\n2,0.5,,0\n"


def test_floats_read_back_exactly(tmp_path):
    values = [0.1 + 0.2, 1 / 3, 1.234, 5e-324, -1.7e308]
    path = tmp_path / "readings.csv"
    path.write_text(written(item="a", stage=1, value=values))
    assert read_readings(path).value.tolist() == values
