"""Whatever the bytes are, the readers give what Python's own parsers would, or an InputError."""

import csv
import io
import json
import os
import random
import zipfile
from contextlib import suppress

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.common.errors import InputError
from pipeline.experiment.plan_file import read_plan
from pipeline.tables.decoding import decode
from pipeline.tables.delimited import from_delimited
from pipeline.tables.header import Layout
from pipeline.tables.keys import KEYS, TableKeys
from pipeline.tables.readers import read_items, read_priors
from pipeline.tables.readings import read_readings

pytestmark = [
    pytest.mark.filterwarnings("ignore::pipeline.common.errors.InputWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 150))
FRAME = pd.DataFrame(
    {"item": [*"aabbcc"], "stage": 1, "value": [0.5, 1, 2, 1.234, 0, 7], "Q": [*"121212"]}
)
PIECES = [*",;\t|\"'\n\r {}[]:0-.e\\é\ufeff\x00\x1a", '""', "1e999", "NaN", "null", "true", "Total"]
PIECES += ["item", "value", "units", "sd", "batch", "model", "n", "p", "call", "\\ud800", "1,234"]
KEY_SETS = [
    {},
    {"header": False, "columns": {"item": 1, "value": [3, 4]}},
    {"columns": {"items": ["value", "Q"]}, "values": {"true": 3}, "records": "rows"},
    {"columns": {"item": ["item", "Q"], "batch": "Q"}, "where": {"stage": 1}, "missing": [0]},
    {"columns": {"successes": "stage", "trials": "Q"}, "encoding": "cp932"},
]


def mutated(data, rng):
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(data) + 1)
        end = start + rng.choice([0, 0, 1, 1, 4, 12, 10**6])
        added = rng.choice(
            [b"", rng.choice(PIECES).encode(), rng.randbytes(1), data[start // 2 : start]]
        )
        data = data[:start] + added + data[end:]
    return data


def workbook_with_a_mutated_sheet(rng):
    FRAME.to_excel(sound := io.BytesIO(), index=False)
    with zipfile.ZipFile(sound) as book, zipfile.ZipFile(stream := io.BytesIO(), "w") as copy:
        for name in book.namelist():
            copy.writestr(
                name, mutated(book.read(name), rng) if "sheet1" in name else book.read(name)
            )
    return stream.getvalue()


SAMPLES = {
    "csv": FRAME.to_csv(index=False).encode(),
    "quoted": FRAME.to_csv(index=False, sep=";", quoting=csv.QUOTE_ALL).encode(),
    "journal": FRAME.drop(columns="Q").assign(units=1, call="q:0+1").to_csv(index=False).encode(),
    "jsonl": FRAME.to_json(orient="records", lines=True).encode(),
    "json": json.dumps({"rows": FRAME.assign(value=[[1, 2]] * 6).to_dict("records")}).encode(),
    "parquet": FRAME.to_parquet(),
}


@pytest.mark.parametrize("form", [*SAMPLES, "xlsx"])
def test_a_damaged_table_raises_only_input_error(save, form):
    rng = random.Random(form)
    for _ in range(ROUNDS // 5 if form == "xlsx" else ROUNDS):
        data = workbook_with_a_mutated_sheet(rng) if form == "xlsx" else mutated(SAMPLES[form], rng)
        path, keys = save(data), TableKeys.checked(**rng.choice(KEY_SETS))
        with suppress(InputError):
            read_readings([path, FRAME][: rng.randint(1, 2)], keys, stages=2)
        with suppress(InputError):
            read_items(path, keys) if rng.random() < 0.7 else read_priors(path)


def test_a_damaged_plan_or_flag_raises_only_input_error(save):
    rng = random.Random(0)
    plan = b"items: [a, no]\ncolumns: &a {item: [1, b], counts: {1: x, 2: y}}\n"
    plan += b"where:\n  m: {not: *a}\n"
    plan += b"values: {C: 1}\nheader: no\nencoding: cp1251\naccept: [scale]\n"
    for _ in range(3 * ROUNDS):
        with suppress(InputError):
            given = read_plan(save(mutated(plan, rng)), ["items", "pilot", *KEYS])
            TableKeys.checked(**{key: given.get(key) for key in KEYS})
        flag = mutated(rng.choice([b"item=a,value=[b, c]", b"{C: 1, I: [0]}"]), rng)
        with suppress(InputError):
            TableKeys.from_flags(**{rng.choice(KEYS): flag.decode(errors="ignore")})


def test_aliases_cannot_make_a_short_plan_vast(save):
    levels = [f"&a{i} [{', '.join([f'*a{i - 1}'] * 9)}]" for i in range(1, 12)]
    with pytest.raises(InputError, match="aliases"):
        read_plan(save(f"items: [&a0 x, {', '.join(levels)}]"), ["items", "pilot"])


@settings(max_examples=ROUNDS)
@given(
    rows=st.lists(
        st.lists(st.text('a ,;"\n\r\ufeffé', max_size=4), min_size=1, max_size=3), max_size=6
    ),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_cells_and_row_numbers_agree_with_the_csv_module(rows, quoting):
    csv.writer(stream := io.StringIO(), quoting=quoting).writerows([["item", "b", "c"], *rows])
    table = from_delimited("", stream.getvalue().encode(), Layout((("item",),)))
    reader = csv.reader(io.StringIO(stream.getvalue(), newline=""))
    ends = [reader.line_num for _ in reader]
    assert table.rows.tolist() == [end + 1 for end in ends[:-1]]
    columns = [table.load(at) for at in range(3)]
    found = [[column[row] for column in columns] for row in range(len(table))]
    assert found == [[*row, "", ""][:3] for row in rows]


@settings(max_examples=ROUNDS)
@given(text=st.text(st.characters(codec="utf-8", exclude_characters="\0\ufeff"), min_size=1))
def test_unicode_is_never_taken_for_a_code_page(text):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert decode("", text.encode(encoding), "cp1251")[0] == text
