"""What the reader of readings returns for each shape, and what it refuses."""

import time

import numpy as np
import pandas as pd
import pytest

from pipeline.common import progress
from pipeline.common.errors import InputError, InputWarning
from pipeline.tables import sources
from pipeline.tables.keys import TableKeys
from pipeline.tables.readings import read_readings

pytestmark = pytest.mark.filterwarnings("error")

ITEMS = ["007", "alpha", "NA"]
LOST = np.nan
SIDE_BY_SIDE = TableKeys.checked({"value": ["a", "b", "c"]})
RATINGS = TableKeys.checked({"counts": {1: "poor", 2: "fair", 5: "good"}})


def assert_entries(readings, *expected):
    """Each entry as (item, value, units)."""
    names = [readings.items[index] for index in readings.index]
    np.testing.assert_equal(list(zip(names, readings.value, readings.units, strict=True)), expected)


def test_readings_from_several_sources_are_joined(save):
    first = save("item,stage,value,units", "NA,1,0.5,2.5", "007,1,1,", "alpha,1,,0")
    second = pd.DataFrame({"item": ["alpha"], "stage": [2.0], "value": [3]}, index=["x"])
    readings = read_readings([first, second], items=ITEMS, stages=2)
    assert_entries(readings, ("NA", 0.5, 2.5), ("007", 1, 1), ("alpha", 3, 1))
    assert (readings.items, readings.stage.tolist()) == (ITEMS, [1, 1, 2])
    assert str(readings.error(1, "odd")) == f"{first}, row 3: odd"
    with pytest.warns(InputWarning, match="^readings DataFrame 2, index x: odd"):
        readings.warn(2, "odd")


def test_a_file_without_stages_follows_those_before_it(save):
    log = save("item,stage,value", "NA,1,0.1", "NA,2,0.2", name="log")
    filled = [save("item,units,value", f"NA,2,{x}", "007,0,", name=x) for x in "34"]
    assert read_readings(filled, stages=2).stage.tolist() == [1, 2]
    assert read_readings([log, *filled], stages=4).stage.tolist() == [1, 2, 3, 4]
    with pytest.raises(InputError, match=r"4, row 2: .* is stage 4, but the last is 3"):
        read_readings([log, *filled], stages=3)


def test_a_pilot_ignores_its_stages(save):
    readings = read_readings(save("item,stage,value", "a,first,1", "a,0,2", ",9,"))
    assert readings.stage.tolist() == [1, 1]


def test_lost_readings_are_kept_and_counted_once(save):
    marks = ["", " ", "NA", "n/a", "NaN", "NULL", "#N/A", "-999.0", "nd", "-"]
    path = save("item,value", "a,", "b,2", *(f"c,{mark}" for mark in marks), "a,3")
    with pytest.warns(InputWarning, match="row 2: .* first of 11 lost readings") as caught:
        readings = read_readings(path, TableKeys.checked(missing=[-999, "ND", "-"]))
    assert (len(caught), len(readings), readings.items) == (1, 13, ["a", "b", "c"])
    assert readings.without_lost().items == ["b", "a"]
    assert_entries(readings.without_lost(), ("b", 2, 1), ("a", 3, 1))


def test_a_code_is_found_in_single_precision():
    frame = pd.DataFrame({"item": "a", "value": np.float32([1, -99.9])})
    with pytest.warns(InputWarning, match="1 lost reading"):
        read_readings(frame, TableKeys.checked(missing=-99.9))


def test_words_are_values(save):
    words = ["yes", "No", "TRUE", "false", " Pass", "FAIL", "1", "0"]
    readings = read_readings(save("item,value", *(f"a,{word}" for word in words)))
    assert readings.value.tolist() == [1, 0] * 4


def test_replicates_side_by_side_may_be_ragged(save):
    path = save("item,a,b,c", "x,1,2,3", "y,4", "x,5,6,")
    expected = zip("xxxyxx", range(1, 7), [1] * 6, strict=True)
    assert_entries(read_readings(path, SIDE_BY_SIDE), *expected)


def test_a_gap_among_replicates_was_lost(save):
    path = save("item,units,a,b,c", "x,3,1,,3", "y,1,,,", "z,0,,,", "w,2,4,NA,")
    with pytest.warns(InputWarning, match="row 2: .* first of 3 lost"):
        readings = read_readings(path, SIDE_BY_SIDE)
    np.testing.assert_equal(readings.value, [1, LOST, 3, LOST, 4, LOST])
    assert (readings.index.tolist(), set(readings.units)) == ([0, 0, 0, 1, 3, 3], {1})


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("successes,trials", ["3,10000000000", "0,4", "0,0"]),
        ("successes,failures", ["3,9999999997", "0,4", "0,0"]),
        ("trials,failures", ["1e10,9999999997", "4,4", "0,"]),
    ],
)
def test_a_tally_is_never_expanded(save, header, rows):
    readings = read_readings(save(f"item,{header}", *map(",".join, zip("abc", rows, strict=True))))
    assert_entries(readings, ("a", 1, 3), ("a", 0, 9_999_999_997), ("b", 0, 4))
    assert not readings.squares.any()


def test_counts_of_ratings(save):
    with pytest.warns(InputWarning, match="row 3: the value is 'NA': 1 lost"):
        readings = read_readings(save("item,good,fair,poor", "a,7,,2", "b,NA,1,0"), RATINGS)
    assert_entries(readings, ("a", 1, 2), ("a", 5, 7), ("b", 2, 1), ("b", LOST, 1))


def test_a_summary_gives_the_squares_within_it(save):
    path = save("item,value,units,sd", "a,1,5,0.5", "b,2,1,NA", "c,3,4,", "d,4,3,0")
    np.testing.assert_equal(read_readings(path).squares, [1, 0, np.nan, 0])


def test_an_sd_that_is_no_number_can_be_left_out(save, remedies):
    path = save("item,value,units,sd", "a,1,5,small")
    [readings] = remedies(lambda keys: read_readings(path, keys), "row 2: sd 'small'")
    assert_entries(readings, ("a", 1, 5))


def test_an_item_may_be_named_by_two_columns(save):
    keys = TableKeys.checked({"item": ["plate", "well"]})
    path = save("well,plate,value", "A1,1,5", "A1,2,6", " A1,1,7")
    assert_entries(read_readings(path, keys), ("1/A1", 5, 1), ("2/A1", 6, 1), ("1/A1", 7, 1))
    with pytest.raises(InputError, match="row 3: two different items would both be named 'a/b/c'"):
        read_readings(save("plate,well,value", "a/b,c,1", "a,b/c,2"), keys)


@pytest.mark.parametrize(
    ("where", "values"),
    [
        ({"model": "big"}, [1, 2]),
        ({"model": ["big", "tiny"], "heat": 0.7}, [1, 3]),
        ({"ok": True}, [2, 3]),
    ],
)
def test_where_keeps_rows_before_any_is_checked(save, where, values):
    rows = ["a,1,big,0.70,no", "b,2,big,1,YES", "c,3,tiny,0.70,YES", ",oops,other,1,no"]
    readings = read_readings(
        save("item,value,model,heat,ok", *rows), TableKeys.checked(where=where)
    )
    assert readings.value.tolist() == values


def test_where_refuses_a_second_spelling_and_an_unknown_one(save, remedies):
    path = save("item,value,version", "a,1,3.1", "a,2,3.10")
    assert remedies(
        lambda keys: read_readings(path, keys).value.tolist(),
        "row 3: version '3.10' differs only in spelling",
        where={"version": 3.1},
    ) == [[1, 2], [1]]
    with pytest.raises(InputError, match=r"has version '4', only '3.1', '3.10'"):
        read_readings(path, TableKeys.checked(where={"version": 4}))


def test_our_own_files_are_read_whatever_the_keys_say(save):
    columns = {"item": "Gene", "stage": "Round", "successes": "k", "trials": "n"}
    keys = TableKeys.checked(columns, {"model": "big"})
    journal = save("item,stage,value,units,call", "a,1,0.5,1,7", "a,1,0.7,1,7", name="journal")
    filled = save("item,units,value", "a,2,0.1")
    assert read_readings([journal, filled], keys, stages=2).stage.tolist() == [1, 1, 2]


@pytest.mark.parametrize("role", ["value", "stage", "units"])
def test_a_misspelt_key_does_not_fall_back_on_our_name(save, role):
    path = save("item,stage,value,units,better", "a,1,1,1,2")
    with pytest.raises(InputError, match=f"(?s)no column 'beter'.*columns: {{{role}: "):
        read_readings(path, TableKeys.checked({role: "beter"}), stages=2)


def test_the_users_names_come_before_ours(save):
    keys = TableKeys.checked({"item": "stage", "value": "units"})
    assert_entries(read_readings(save("item,stage,units", "x,a,3"), keys, stages=1), ("a", 3, 1))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("7,1,1,1", "unknown item '7'. Is it '007'"),
        ("Alpah,1,1,1", "unknown item 'Alpah'. Is it 'alpha'"),
        ("zzz,1,1,1", "unknown item 'zzz'. Correct it"),
        (",1,1,1", "the item has no name"),
        *((f"NA,{stage},1,1", f"stage '{stage}' .* 1 to 2") for stage in ("0", "3", "1.5", "")),
        *(
            (f"NA,1,{value},1", f"value '{value}' is not a finite number")
            for value in ("high", "inf", "1e999", "1_0", "<5", "1.2.3", "5%", "-")
        ),
        ("NA,1,1,NA", "units 'NA' is not a finite number"),
        ("NA,1,1,0", "units '0' is not above 0"),
        ("NA,1,1,-2", "units '-2' is not above 0"),
    ],
)
def test_a_wrong_reading_is_refused_with_its_row(save, row, message):
    with pytest.raises(InputError, match=f"data.csv, row 3: {message}"):
        read_readings([save("item,stage,value,units", "NA,1,1,1", row)], items=ITEMS, stages=2)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["item,value", "a,0.53", "a,fail"], r"(?s)row 3: value 'fail' is a word .* \[fail\]"),
        (["item,successes,trials", "a,10,3"], "row 2: successes '10' is more than trials"),
        (["item,successes,trials", "a,0.3,10"], "row 2: successes '0.3' is not a count"),
        (["item,successes,trials", "a,3,"], "row 2: trials '' is not a count"),
        (["item,successes,failures", "a,,3"], "row 2: successes '' is not a count"),
        (["item,successes,failures", "a,3,-1"], "row 2: failures '-1' is not a count"),
        (["item,value,units,sd", "a,1,3,-2"], "row 2: sd '-2' is negative"),
        (["item,value"], "data.csv: holds no readings"),
    ],
)
def test_other_refusals(save, lines, message):
    with pytest.raises(InputError, match=message):
        read_readings(save(*lines))


def test_an_empty_file_is_only_pointed_out_where_it_could_be_meant(save):
    empty, full = save("item,value"), save("item,value", "a,1", name="full")
    assert len(read_readings([], stages=1)) == 0
    with pytest.warns(InputWarning, match="data.csv: holds no readings"):
        assert len(read_readings(empty, stages=1, may_be_empty=True)) == 0
    with pytest.warns(InputWarning, match="data.csv: holds no readings"):
        assert len(read_readings([empty, full], stages=1)) == 1
    with pytest.warns(InputWarning), pytest.raises(InputError, match="all are lost"):
        read_readings(save("item,units,value", "a,2,"), stages=1)


def test_slow_reading_shows_progress(save, monkeypatch):
    said, parse = [], sources.selected

    def slowly(*arguments, **options):
        deadline = time.monotonic() + 30
        while not any("2 rows" in line for line in said) and time.monotonic() < deadline:
            time.sleep(0.01)
        return parse(*arguments, **options)

    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    monkeypatch.setattr(progress, "say", said.append)
    monkeypatch.setattr(sources, "selected", slowly)
    read_readings(path := save("item,value", "a,1", "a,2"))
    assert any(line.startswith(f"Reading {path}: 2 rows (") for line in said)


def test_a_code_for_a_lost_value_may_be_a_number_of_units(save):
    readings = read_readings(save("item,value,units", "a,1,99"), TableKeys.checked(missing=99))
    assert_entries(readings, ("a", 1, 99))


def test_where_sees_through_a_no_break_space(save):
    path = save("item,value,cell", "a,1,HAP\u00a01", "a,2,HAP 1")
    assert len(read_readings(path, TableKeys.checked(where={"cell": "HAP 1"}))) == 2


def test_a_ragged_row_must_reach_its_first_replicate(save):
    with pytest.raises(InputError, match="row 3: the row ends before the column 'a'"):
        read_readings(save("item,a,b,c", "x,1", "y;1;2"), SIDE_BY_SIDE)


def test_batches_are_matched_by_name_across_items_and_files():
    one = pd.DataFrame({"item": ["a", "b", "a"], "value": [1, 2, 3], "Batch": ["x", "y", ""]})
    two = pd.DataFrame({"item": ["b", "a"], "value": [4, 5], "batch": ["z", "y"]})
    three = pd.DataFrame({"item": ["a"], "value": [6]})
    x, y, none, z, y_again, absent = read_readings([one, two, three]).batch
    assert len({x, y, z} - {-1}) == 3
    assert (none, y_again, absent) == (-1, y, -1)


def test_each_call_in_a_journal_has_its_own_number(tmp_path):
    journal = tmp_path / "journal.csv"
    journal.write_text(
        "item,stage,value,units,call\na,1,1,1,q1:0+2\na,1,0,1,q1:0+2\nb,1,0,1,q1:0+2\n"
        "a,1,1,1,q1:2+1\na,2,1,1,q1:0+2\n"
    )
    other = pd.DataFrame({"item": ["a"], "value": [1], "call": ["het"]})
    readings = read_readings([journal, other], TableKeys.checked({"batch": "call"}))
    assert readings.call.tolist() == [0, 0, 1, 3, 2, -1]
    assert readings.batch.tolist() == [-1] * 5 + [0]


@pytest.mark.parametrize(
    "keys",
    [
        {"header": False, "columns": {"item": 3, "value": 1}},
        {"columns": {"items": ["Q1", "Q2"], "batch": "call"}, "records": "results"},
        {"values": {1: 0, 2: 1}, "encoding": "utf-16-le", "columns": {"ignore": "units"}},
    ],
)
def test_a_journal_is_read_whatever_the_keys_say_and_however_long_a_name(save, keys):
    name = 'é, "quoted"\n' + "x" * 140_000
    quoted = '"' + name.replace('"', '""') + '"'
    path = save("item,stage,value,units,call", f"{quoted},1,1,60,q:0+60", "b,1,2,1,q:0+1")
    readings = read_readings(path, TableKeys.checked(**keys), items=[name, "b"], stages=1)
    assert_entries(readings, (name, 1, 60), ("b", 2, 1))


def test_the_users_words_stand_for_numbers(save):
    keys = TableKeys.checked(values={"C": 1, "I": 0, "Partly": 0.5, "-1": 0, "no": 1})
    cells = ["C", " c", "I", "PARTLY", "-1.0", "1", "no", "yes"]
    readings = read_readings(save("item,value", *(f"a,{cell}" for cell in cells)), keys)
    assert readings.value.tolist() == [1, 1, 0, 0.5, 0, 1, 1, 1]
    swapped = TableKeys.checked(values={1: 2, 2: 1, "true": 7})
    assert read_readings(pd.DataFrame({"item": "a", "value": [1, 2]}), swapped).value.tolist() == [
        2,
        1,
    ]
    assert (
        read_readings(
            pd.DataFrame({"item": "a", "value": [True]}), TableKeys.checked(values={"true": 0})
        ).value
        == 0
    )


def test_unknown_words_are_offered_values_and_never_to_be_dropped(save, remedies):
    path = save("item,value", "a,I", "a,C", "b,C")
    read = lambda keys: read_readings(path, keys).value.tolist()  # noqa: E731
    assert remedies(read, "row 2: value 'I' is not a finite number") == [[0, 1, 1]]


@pytest.mark.parametrize("headers", [0, 1, 2])
def test_a_column_an_item_under_further_headers(save, headers):
    above = ["Who,How good?,How new?,How odd?,Day", 'id,"{""a"": 1}",b,c,d'][:headers]
    path = save("Rater,Q1,Q2,Q3,batch", *above, "r1,4,,,mon", "r2,5,2,,tue", "r3,,NA,,tue")
    with pytest.warns(InputWarning, match=f"row {headers + 4}: the value is 'NA': the first of 2"):
        readings = read_readings(path, TableKeys.checked({"items": ["Q1", "Q2", "Q3"]}))
    assert_entries(
        readings, ("Q1", 4, 1), ("Q1", 5, 1), ("Q2", 2, 1), ("Q2", LOST, 1), ("Q3", LOST, 1)
    )
    assert readings.batch[:3].tolist() == [0, 1, 1]


def test_an_empty_row_may_stand_among_further_headers(save):
    path = save("id,Q1,Q2", ",,", "Who,How good?,How new?", "r1,4,2")
    assert read_readings(path, TableKeys.checked({"items": ["Q1", "Q2"]})).value.tolist() == [4, 2]


@pytest.mark.parametrize("row", ["r1,good,4,", "r1,good,bad,37"])
def test_a_first_respondent_does_not_pass_for_a_header(save, row):
    with pytest.raises(InputError, match="row 2: the answer 'good' is not a finite number"):
        read_readings(
            save("id,Q1,Q2,age", row, "r2,1,2,"), TableKeys.checked({"items": ["Q1", "Q2"]})
        )


def test_without_a_header_our_own_files_keep_theirs(save):
    keys = TableKeys.checked({"item": 2, "value": [3, 4]}, {1: "kept"}, header=False)
    votes = save("kept;a;0,5", "other;a;9", "kept;b;1,5;2", "kept;b;3", name="votes")
    readings = read_readings([votes, save("item,units,value", "a,2,7")], keys)
    assert_entries(readings, ("a", 0.5, 1), ("b", 1.5, 1), ("b", 2, 1), ("b", 3, 1), ("a", 7, 2))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["a,1", "b,2", "c,1,5"], "row 3: 3 cells where other rows have 2"),
        (["a,1", "b,x"], "row 2: column 2 'x' is not"),
        (["a", "b"], "no column '2'. .* from 1 to 1"),
    ],
)
def test_without_a_header_errors_count_from_the_first_row(save, rows, message):
    with pytest.raises(InputError, match=message):
        read_readings(save(*rows), TableKeys.checked({"item": 1, "value": 2}, header=False))


def test_a_part_of_a_name_may_be_empty_unless_cells_were_merged(save):
    keys = TableKeys.checked({"item": ["plate", "well"]})
    assert read_readings(save("plate,well,value", "1,A,5", "1,,6", ",A,7"), keys).items == [
        "1/A",
        "1/",
        "/A",
    ]
    with pytest.raises(InputError, match="row 2: the item has no name"):
        read_readings(save("plate,well,value", ",,5"), keys)
    with pytest.raises(InputError, match="row 3: plate '' is empty below a filled cell"):
        read_readings(save("plate,well,value", "1,A,5", ",B,6", "2,A,7", ",B,8"), keys)


def test_arms_are_told_apart_and_others_left_out(save):
    path = save("item,model,value", "a,old,1", "a,third,x", "a,new,3", "b,new,4")
    filled = save("item,arm,units,value", "a,old,2,5", "a,new,2,6", name="next")
    keys = TableKeys.checked({"arm": "model"})
    readings = read_readings([path, filled], keys, arms=["new", "old"], stages=2)
    assert (readings.arms, readings.arm.tolist()) == (["new", "old"], [1, 0, 0, 1, 0])
    assert readings.of_items(np.array([False, True])).arm.tolist() == [0]
    with pytest.raises(InputError, match="pooled over arm"):
        read_readings(filled, keys)
    with pytest.raises(InputError, match="row 2: model 'old' is not one of the arms"):
        read_readings(path, keys, arms=["new", "Old"])
    with pytest.raises(InputError, match="no column 'model'"):
        read_readings(save("item,value", "a,1"), keys, arms=["new", "old"])


def test_a_batch_may_have_two_columns_and_share_one_with_the_name(save):
    keys = TableKeys.checked({"item": ["plate", "well"], "batch": ["day", "plate"]})
    path = save("day,plate,well,value", "1,1,A,1", "1,1,B,2", "2,1,A,3", "1,2,A,4")
    assert read_readings(path, keys).batch.tolist() == [0, 0, 1, 2]
