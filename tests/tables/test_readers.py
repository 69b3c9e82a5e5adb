"""What each reader returns, and what it refuses."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import InputError, InputWarning
from pipeline.tables.readers import (
    read_items,
    read_labels,
    read_priors,
    read_readings,
    read_replicates,
)

pytestmark = pytest.mark.filterwarnings("error")

ITEMS = ["007", "alpha", "NA"]
DATA = Path(__file__).parents[3] / "shared" / "data"


@pytest.fixture
def save(tmp_path):
    def save(*lines, name="data.csv"):
        path = tmp_path / name
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return path

    return save


def test_readings_from_several_sources_are_joined(save):
    first = save("item,stage,value,units", "NA,1,0.5,2.5", "007,1,1,", "alpha,1,,0")
    second = pd.DataFrame({"item": ["alpha"], "stage": [2.0], "value": [3]})
    expected = pd.DataFrame(
        {
            "item": ["NA", "007", "alpha"],
            "index": [2, 0, 1],
            "stage": [1, 1, 2],
            "value": [0.5, 1.0, 3.0],
            "units": [2.5, 1.0, 1.0],
        }
    )
    pd.testing.assert_frame_equal(read_readings([first, second], ITEMS, 2), expected)


def test_no_readings_give_an_empty_frame_of_the_usual_types(save):
    usual = read_readings([save("item,stage,value", "NA,1,2")], ITEMS, 1)
    headers = [save("item,stage,value", name=name) for name in "ab"]
    for sources in ([], headers):
        pd.testing.assert_frame_equal(read_readings(sources, ITEMS, 1), usual.iloc[:0])


def test_lost_readings_are_kept_and_counted_once(save):
    path = save("item,stage,value", "NA,1,2", "NA,2,", "007,2, ")
    with pytest.warns(InputWarning, match="row 3: .* 2 lost readings") as caught:
        readings = read_readings([path], ITEMS, 2)
    assert len(caught) == 1
    assert readings["stage"].tolist() == [1, 2, 2]
    assert readings["value"].isna().tolist() == [False, True, True]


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
            for value in ("high", "inf", "nan", "NA", "1e999", "1_0", "<5", "1.2.3", "5%", "-")
        ),
        ("NA,1,1,0", "units '0' is not above 0"),
        ("NA,1,1,-2", "units '-2' is not above 0"),
    ],
)
def test_a_wrong_reading_is_refused_with_its_row(save, row, message):
    with pytest.raises(InputError, match=f"data.csv, row 3: {message}"):
        read_readings([save("item,stage,value,units", "NA,1,1,1", row)], ITEMS, 2)


def test_the_same_readings_twice_are_refused(save, tmp_path):
    path = save("item,stage,value", "NA,1,2", "007,1,3")
    with pytest.raises(InputError, match="given twice"):
        read_readings([path, f"{tmp_path}/./data.csv"], ITEMS, 2)

    packed = tmp_path / "copy.gz"
    packed.write_bytes(gzip.compress(path.read_bytes()))
    extended = save("item;stage;value", "007;1;3,0", "NA;2;1", "NA;1;2", name="more.csv")
    for copy in (packed, extended):
        with pytest.raises(InputError, match=r"stage 1 has the same readings as in .*data\.csv"):
            read_readings([path, copy], ITEMS, 2)


def test_equal_values_in_different_stages_are_no_copy(save):
    paths = [save("item,stage,value", f"NA,{stage},1", name=stage) for stage in "12"]
    assert len(read_readings(paths, ITEMS, 2)) == 2


def test_replicates_drop_lost_readings(save):
    with pytest.warns(InputWarning, match="row 3: .* 1 lost reading"):
        replicates = read_replicates(save("item,value,units", "b,1,1", "a,,1", "b,2,"))
    assert replicates.to_dict("list") == {"item": ["b", "b"], "value": [1.0, 2.0]}


def test_labels_follow_the_order_of_the_items(save):
    path = save("item,label", "NA,TRUE", "alpha,no", "007,1.0", "NA,Yes")
    labels = read_labels(path, ITEMS)
    assert labels.dtype == bool
    assert labels.tolist() == [True, False, True]
    frame = pd.DataFrame({"item": ITEMS, "label": labels})
    assert read_labels(frame, ITEMS[1:] + ITEMS[:1]).tolist() == [False, True, True]


def test_labels_of_other_items_are_ignored_with_a_warning(save):
    with pytest.warns(InputWarning, match=r"row 3: ignored .*'b' \(and 1 more\)"):
        assert read_labels(save("item,label", "a,0", "b,1", "c,1"), ["a"]).tolist() == [False]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["7,1"], "no label for item '007'. Is it '7'"),
        (["007,"], "row 2: no label for item '007'"),
        (["007,1", "007,0"], "row 3: .* opposite label in row 2"),
        (["007,2"], "row 2: the label '2' is unknown"),
    ],
)
def test_wrong_labels_are_refused(save, rows, message):
    with pytest.raises(InputError, match=message):
        read_labels(save("item,label", *rows), ["007"])


def test_items_have_only_the_prior_fields_given(save):
    items = read_items(save("Var 1,item,P,plate", "0,007,1,x", ",NA,0.5,y"))
    expected = pd.DataFrame({"item": ["007", "NA"], "p": [1, 0.5], "var1": [0, np.nan]})
    pd.testing.assert_frame_equal(items, expected)


@pytest.mark.parametrize("reader", [read_items, read_replicates])
def test_a_row_of_totals_is_pointed_out(save, reader):
    with pytest.warns(InputWarning, match="row 4: 'Total' is read as an item"):
        reader(save("item,value", "a,1", "b,2", "Total,3"))


def test_priors_keep_a_row_for_each_test(save):
    expected = pd.DataFrame({"p": [0.1, np.nan, 0.1]})
    pd.testing.assert_frame_equal(read_priors(save("id,p", "1,0.1", "2,", "3,0.1")), expected)
    pd.testing.assert_frame_equal(read_priors(expected), expected)


def test_an_empty_row_among_priors_is_pointed_out(save):
    with pytest.warns(InputWarning, match="row 4: empty rows above"):
        assert read_priors(save("p", "0.1", "", "0.2"))["p"].tolist() == [0.1, 0.2]


@pytest.mark.parametrize(
    ("reader", "lines", "message"),
    [
        (read_replicates, ["item,value,units", "a,1,3"], "row 2: units '3' is not 1"),
        (read_replicates, ["item,value", "a,"], "holds no readings"),
        (read_items, ["item", "a", "b", "b "], "row 4: item 'b' is also in row 3"),
        (read_items, ["item"], "holds no items"),
        (read_items, ["item,p", "a,1.5"], "row 2: p '1.5' is not a probability"),
        (read_priors, ["var0", "-1"], "row 2: var0 '-1' is negative"),
        (read_priors, ["mu1", "inf"], "row 2: mu1 'inf' is not a finite number"),
        (read_priors, ["item", "a"], "at least one of p, mu0"),
        (read_priors, ["p"], "holds no priors"),
    ],
)
def test_other_refusals(save, reader, lines, message):
    with pytest.raises(InputError, match=message):
        reader(save(*lines))


@pytest.mark.skipif(not DATA.is_dir(), reason="needs the public measurements in ../shared/data")
@pytest.mark.parametrize(
    ("readings", "labels", "shape"),
    [
        ("sentiment-readings.csv", "sentiment-labels.csv", (500, 20)),
        ("captions-readings.csv.gz", "captions-labels.csv", (2930, 300)),
    ],
)
def test_public_measurements(readings, labels, shape):
    counts = read_replicates(DATA / readings)["item"].value_counts()
    assert (len(counts), *counts.unique()) == shape
    assert read_labels(DATA / labels, counts.index.tolist()).sum() == (
        pd.read_csv(DATA / labels)["label"].sum()
    )
