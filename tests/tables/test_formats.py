"""JSON and Parquet, and the same readings in every shape and format."""

import gzip
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from pipeline.common.errors import InputError, InputWarning
from pipeline.tables import decoding
from pipeline.tables.keys import TableKeys
from pipeline.tables.readings import read_readings

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["p/007", "p/NA", "q/crème", 'q/a,"b"', "r/1e3"]
FORMATS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "european": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "gzip": lambda frame, path: frame.to_csv(path, sep="\t", compression="gzip"),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "jsonl": lambda frame, path: path.write_text(
        "".join(json.dumps(record) + "\n" for record in frame.to_dict("records"))
    ),
    "json": lambda frame, path: path.write_text(json.dumps(frame.to_dict("records"), indent=1)),
    "nested": lambda frame, path: path.write_text(
        json.dumps({"run": {"rows": frame.to_dict("records")}})
    ),
    "cp1252": lambda frame, path: frame.to_csv(path, sep="|", encoding="cp1252", quoting=1),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


def shapes(long):
    """The readings as (tables, keys), in each shape that can hold them."""
    yield [long], {}
    yield [stage.drop(columns="stage") for _, stage in long.groupby("stage")], {}
    halves = long["item"].str.split("/", expand=True).set_axis(["Plate", "Well"], axis=1)
    own = halves.assign(Round=long["stage"], OD=long["value"], Run="good")
    columns = {"item": ["Plate", "Well"], "stage": "Round", "value": "OD"}
    yield (
        [pd.concat([own.assign(Run="bad", OD=9.0), own])],
        {"columns": columns, "where": {"Run": "good"}},
    )

    groups = long.groupby(["item", "stage"])["value"]
    place = groups.cumcount()
    wide = long.assign(row=place // 3, rep=place % 3).pivot(
        index=["item", "stage", "row"], columns="rep", values="value"
    )
    wide = wide.reindex(columns=range(3)).set_axis([*"abc"], axis=1).droplevel("row")
    yield [wide.reset_index()], {"columns": {"value": [*"abc"]}}
    across = long.reset_index().pivot(index=["index", "stage"], columns="item", values="value")
    yield [across.reset_index("stage")], {"columns": {"items": [*across]}}
    yield (
        [long.assign(value=long["value"].map("grade {}".format))],
        {"values": {f"Grade {x}": x for x in long["value"]}},
    )
    yield [groups.agg(value="mean", units="size", sd="std").reset_index()], {}

    ratings = sorted({0.0, 1.0, *long["value"]})
    counts = groups.value_counts().unstack(fill_value=0).reindex(columns=ratings, fill_value=0)
    titles = [f"rated {rating}" for rating in ratings]
    yield (
        [counts.set_axis(titles, axis=1).reset_index()],
        {"columns": {"counts": dict(zip(ratings, titles, strict=True))}},
    )
    if ratings == [0, 1]:
        yield [long.assign(value=long["value"].map({1: "Pass", 0: "fail"}))], {}
        yield [long.astype({"value": bool})], {}
        yield [groups.agg(successes="sum", trials="size").reset_index()], {}
        yield [counts.set_axis(["failures", "successes"], axis=1).reset_index()], {}


def evidence(readings):
    """All that a verdict depends on: units, sums and sums of squares, by item and stage."""
    cell = 2 * readings.index + readings.stage - 1
    sums = readings.units * readings.value
    terms = (readings.units, sums, readings.squares + sums * readings.value)
    return [np.bincount(cell, term, 2 * len(NAMES)) for term in terms]


@st.composite
def experiments(draw, values):
    stage = st.lists(st.tuples(st.sampled_from(NAMES), values), min_size=1, max_size=12)
    rows = [(item, number, x) for number in (1, 2) for item, x in draw(stage)]
    return pd.DataFrame(rows, columns=["item", "stage", "value"])


@pytest.mark.parametrize("values", [[0.0, 1.0], [1.0, 2.0, 5.0], [-0.375, 1.125, 2e-7, 1234.5]])
@settings(max_examples=4, phases=[Phase.generate])  # Shrinking would write files for minutes.
@given(data=st.data())
def test_every_shape_and_format_gives_the_same_evidence(tmp_path_factory, values, data):
    long = data.draw(experiments(st.sampled_from(values)))
    expected = np.zeros((3, len(NAMES), 2))
    for item, stage, value in long.itertuples(index=False):
        expected[:, NAMES.index(item), stage - 1] += 1, value, value**2
    folder = tmp_path_factory.mktemp("shapes")
    for tables, keys in shapes(long):
        for form in [*FORMATS, "frame"]:
            sources = tables
            if form != "frame":
                sources = [folder / f"{number}.xlsx" for number in range(len(tables))]
                for table, path in zip(tables, sources, strict=True):
                    FORMATS[form](table, path)
            readings = read_readings(
                sources, TableKeys.checked(**keys, records="run.rows"), items=NAMES, stages=2
            )
            np.testing.assert_allclose(evidence(readings), expected.reshape(3, -1), 1e-12, 1e-12)


@given(long=experiments(st.sampled_from([0.0, 1.125, -2e-7])), separator=st.sampled_from(",;\t|"))
@settings(max_examples=10, phases=[Phase.generate])
def test_tables_without_a_header_and_lists_of_replicates(tmp_path_factory, long, separator):
    path = tmp_path_factory.mktemp("more") / "data.xlsx"
    expected = evidence(read_readings(long, items=NAMES, stages=2))

    def check(source, **keys):
        readings = read_readings(source, TableKeys.checked(**keys), items=NAMES, stages=2)
        np.testing.assert_allclose(evidence(readings), expected, 1e-12, 1e-12)

    by_number = {"header": False, "columns": {"item": 1, "stage": 2, "value": 3}}
    long.to_csv(path, sep=separator, header=False, index=False, float_format="%.9f")
    check(path, **by_number)
    long.to_excel(path, header=False, index=False)
    check(path, **by_number)
    check(long.set_axis(range(3), axis=1), **by_number)
    for form in ("json", "jsonl", "parquet"):
        FORMATS[form](long.groupby(["item", "stage"]).agg(list).reset_index(), path)
        check(path)


HARNESS = [
    {"doc": {"id": 7, "text": "a\u2028b"}, "resps": [["x"]], "scores": [True, False]},
    {"doc": {"id": 8, "text": None}, "resps": [], "scores": [True]},
]


@pytest.mark.parametrize("form", ["jsonl", "gzip", "parquet", "frame"])
def test_nested_keys_are_columns_and_a_list_holds_replicates(save, form):
    text = "\n\n".join(json.dumps(record, ensure_ascii=False) for record in HARNESS)
    source = save(gzip.compress(text.encode()) if form == "gzip" else text)
    if form == "parquet":
        parquet.write_table(pa.Table.from_pylist(HARNESS), source, row_group_size=1)
    elif form == "frame":
        source = pd.json_normalize(HARNESS)
    readings = read_readings(source, TableKeys.checked({"item": "doc.id", "value": "scores"}))
    assert readings.items == ["7", "8"]
    assert (readings.index.tolist(), readings.value.tolist()) == ([0, 0, 1], [1, 0, 1])


def test_a_key_may_first_appear_far_down(save):
    lines = ['{"item": "a", "value": 1}'] * 2500 + ['{"value": 2, "item": "b", "units": 4}']
    assert read_readings(save(*lines)).units[-2:].tolist() == [1, 4]


def test_null_and_absent_values_are_lost(save):
    records = [{"item": "a", "value": 1}, {"item": "a", "value": None}, {"item": "b"}]
    path = save(*map(json.dumps, records))
    parquet.write_table(pa.Table.from_pylist(records), other := path.with_suffix(".parquet"))
    for source in (path, other):
        with pytest.warns(InputWarning, match="row 2: .* first of 2 lost"):
            np.testing.assert_equal(read_readings(source).value, [1, np.nan, np.nan])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"item": "a", "val', "row 4: not valid JSON .* cut off"),
        ("[1, 2]", "row 4: not a JSON object"),
        ('{"item": "a", "value": {"x": 1}}', "row 4: value .*'x': 1.* is not a finite"),
        ('{"item": "a", "value": Infinity}', "row 4: value 'inf' is not a finite number"),
        ('{"item": "a", "value": [1, "x"]}', "row 4: value 'x' is not a finite number"),
        pytest.param('{"a":' * 10**5 + "1" + "}" * 10**5, "row 4: .* too deeply", id="deep"),
        pytest.param('{"item": "a", "value": 1' + "0" * 400 + "}", "row 4: value", id="huge"),
        ('{"value": 1}', "row 4: the item has no name"),
    ],
)
def test_a_wrong_line_is_refused_with_its_number(save, line, message):
    with pytest.raises(InputError, match=message):
        read_readings(save('{"item": "a", "value": 1}', "", '{"item": "a", "value": 2}', line))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"item": "a", "value": 1}, {"item": "a", "value": "x"}]', "record 2: value 'x'"),
        ('[\n{"item": "a", "value": 1},\n{"item": "a", "val', "row 3: not valid JSON"),
        ('[\n{"item": "a", "value": 1},\n]', "row [23]: not valid JSON"),
        ("[[1, 2], [3, 4]]", "record 1: not a JSON object"),
        ('{"a": [1, 2], "b": [3]}', "one JSON object, .* an object for each row"),
        ("[]", "holds no rows"),
        pytest.param("[" * 10**6, "too deeply", id="deep"),
    ],
)
def test_a_wrong_document_is_refused(save, text, message):
    with pytest.raises(InputError, match=message):
        read_readings(save(text))


@pytest.mark.parametrize("records", [None, "result"])
def test_the_records_of_a_document_are_pointed_out(save, remedies, records):
    path = save(json.dumps({"tags": ["x"], "all": {"results": [{"item": "a", "value": [1, 2]}]}}))
    read = lambda keys: read_readings(path, keys).value.tolist()  # noqa: E731
    assert remedies(read, "Say where the rows are", records=records) == [[1, 2]]


def test_one_object_is_one_row(save):
    assert read_readings(save('{"item": "a", "value": [1, 2]}')).value.tolist() == [1, 2]


@pytest.mark.parametrize("form", ["csv", "jsonl", "json", "parquet", "frame"])
@pytest.mark.parametrize(
    "names", [[2**62, 2**62 + 1], ["007", "7", "2024-09-02", "2024-9-2", "null"]]
)
def test_names_are_not_converted(tmp_path, form, names):
    source = frame = pd.DataFrame({"item": names, "value": 1})
    if form != "frame":
        FORMATS[form](frame, source := tmp_path / "data")
    assert read_readings(source).items == list(map(str, names))


def test_parquet_with_categories_and_several_row_groups(tmp_path):
    items = pd.Categorical([*"cbcab"], categories=[*"zabc"])
    frame = pd.DataFrame(
        {"item": items, "value": range(5), "batch": [b"x", None, b"y", b"x", None]}
    )
    frame.to_parquet(path := tmp_path / "data", row_group_size=2)
    readings = read_readings(path)
    assert (readings.items, readings.index.tolist()) == ([*"cba"], [0, 1, 0, 2, 1])
    assert (readings.batch < 0).tolist() == [False, True, False, False, True]


def test_a_parquet_date_past_the_calendar_is_explained(tmp_path):
    table = pa.table({"item": pa.array([2**30], pa.date32()), "value": [1]})
    parquet.write_table(table, tmp_path / "data")
    with pytest.raises(InputError, match="not a readable Parquet file"):
        read_readings(tmp_path / "data")


def test_damaged_parquet_is_explained(save):
    content = pd.DataFrame({"item": ["a"], "value": [1]}).to_parquet()
    with pytest.raises(InputError, match="not a readable Parquet file"):
        read_readings(save(content[:-20]))


@pytest.mark.parametrize("form", ["csv", "jsonl", "json", "parquet"])
@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("MAX_ROWS", 999, "999 rows"),
        ("MAX_CELLS", 1999, "1,999 cells"),
        ("MAX_BYTES", 2**16, "MiB"),
    ],
)
def test_the_limits_hold(tmp_path, monkeypatch, form, limit, value, message):
    path = tmp_path / "data"
    FORMATS[form](pd.DataFrame({"item": [f"{i:0200}" for i in range(1000)], "value": 1}), path)
    assert form != "parquet" or path.stat().st_size < 2**16  # so it is over only once unpacked
    monkeypatch.setattr(decoding, limit, value)
    with pytest.raises(InputError, match=f"over the limit of .*{message}"):
        read_readings(path)
