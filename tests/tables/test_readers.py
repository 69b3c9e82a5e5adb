"""What the readers of items, labels and priors return, and what they refuse."""

import numpy as np
import pandas as pd
import pytest

from pipeline.common.errors import InputError, InputWarning
from pipeline.tables.keys import TableKeys
from pipeline.tables.pilots import read_pilot
from pipeline.tables.readers import read_items, read_priors

pytestmark = pytest.mark.filterwarnings("error")

ITEMS = ["007", "alpha", "NA"]


def read_labels(source, items, keys=TableKeys()):  # noqa: B008
    return read_pilot(pd.DataFrame({"item": items, "value": range(len(items))}), source, keys)[1]


def test_labels_follow_the_order_of_the_items(save):
    path = save("item,label", "NA,TRUE", "alpha,no", "007,1.0", "NA,Yes")
    labels = read_labels(path, ITEMS)
    assert labels.dtype == bool
    assert labels.tolist() == [True, False, True]
    frame = pd.DataFrame({"item": ITEMS, "label": labels})
    assert read_labels(frame, ITEMS[1:] + ITEMS[:1]).tolist() == [False, True, True]


def test_labels_of_other_items_are_ignored_with_a_warning(save):
    with pytest.warns(InputWarning, match=r"row 3: ignored .*'b' \(and 1 more\)"):
        assert read_labels(save("item,label", "a,0", "b,1", "c,1", "d,1"), [*"ad"]).tolist() == [
            0,
            1,
        ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["7,1"], "no label for item '007'. Is it '7'"),
        (["007,"], "no label for item '007'"),
        (["007,1", "007,0"], "row 3: .* opposite label in row 2"),
        (["007,2"], "row 2: label '2' is unknown"),
    ],
)
def test_wrong_labels_are_refused(save, rows, message):
    with pytest.raises(InputError, match=message):
        read_labels(save("item,label", *rows), ["007"])


def test_items_have_only_the_prior_fields_given(save):
    items = read_items(save("Var 1,item,P,plate", "0,007,1,x", ",NA,0.5,y"))
    expected = pd.DataFrame({"item": ["007", "NA"], "p": [1, 0.5], "var1": [0, np.nan]})
    pd.testing.assert_frame_equal(items, expected)


def test_items_may_have_a_cap_and_a_price(save):
    path = save("item,Max Units,dollars,cost", "a,3,0.5,high", "b,,2,low")
    assert list(read_items(path)) == ["item", "max_units"]
    items = read_items(path, TableKeys.checked({"cost": "dollars"}))
    np.testing.assert_equal(items[["max_units", "cost"]].to_numpy(), [[3, 0.5], [np.nan, 2]])
    with pytest.raises(InputError, match="no column 'price'"):
        read_items(save("item", "a"), TableKeys.checked({"cost": "price"}))


@pytest.mark.parametrize("price", ["0", "-1", "", "free", "inf"])
def test_a_price_is_a_positive_number(save, price):
    with pytest.raises(InputError, match=f"row 3: cost '{price}' is not .* price of one reading"):
        read_items(save("item,cost", "a,1", f"b,{price}"), TableKeys.checked({"cost": "cost"}))


@pytest.mark.parametrize("title", ["above", "Noise Var", "Var", "max_unit"])
def test_a_column_of_the_items_that_looks_meant_is_not_dropped(save, remedies, title):
    path = save(f"item,{title},note", "a,1,x")
    [items] = remedies(
        lambda keys: read_items(path, keys, ["above", "noise_var"]),
        f"row 1: the column '{title}' is not used",
    )
    assert list(items) == ["item"]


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
        (read_items, ["item,value,p", "a,1,0.1", "a,2,0.2"], "row 3: item 'a' is also in row 2"),
        (read_items, ["item,p", "a,#N/A"], "row 2: p '#N/A' is not a finite number"),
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


def test_a_table_of_readings_may_list_the_items(save):
    path = save("Gene,a,b", "y,1,2", "x,3,4", "y,5,6")
    keys = TableKeys.checked({"item": "Gene", "value": ["a", "b"]})
    assert read_items(path, keys)["item"].tolist() == ["y", "x"]
    with pytest.raises(InputError, match="List each item once"):
        read_items(path, TableKeys.checked({"item": "Gene"}))


@pytest.mark.parametrize("title", ["Gene", "item"])
def test_items_and_labels_may_use_the_users_name_or_ours(save, title):
    keys = TableKeys.checked({"item": "Gene", "value": "score", "label": "hit"}, {"screen": 1})
    path = save(f"{title},hit,note", "x,pass,", "y,FAIL,late")
    assert read_items(path, keys)["item"].tolist() == ["x", "y"]
    assert read_labels(path, ["y", "x"], keys).tolist() == [False, True]


def test_where_selects_labels_if_they_have_its_column(save):
    path = save("item,label,model", "a,1,small", "a,I,large", "b,C,large")
    keys = TableKeys.checked(where={"model": "large"}, values={"C": 1, "I": 0})
    assert read_labels(path, ["a", "b"], keys).tolist() == [False, True]


def test_only_labelled_items_can_be_kept(save):
    readings = save("item,value", "a,1", "b,2", "c,3", "d,4", "b,5")
    with pytest.warns(InputWarning, match="labels 2 of the 4 items .* none for 'a' .and 1 more"):
        kept, labels = read_pilot(readings, save("item,label", "d,0", "c,NA", "b,1", name="l"))
    assert (kept.items, labels.tolist()) == (["b", "d"], [True, False])
    assert (kept.index.tolist(), kept.value.tolist()) == ([0, 1, 0], [2, 4, 5])
    assert "data.csv, row 6: odd" in str(kept.error(2, "odd"))


@pytest.mark.parametrize(
    ("rows", "message"),
    [(["7,1", "b,0"], "no label for item '007'. Is it '7'"), (["z,1"], "as in the readings")],
)
def test_labels_that_lost_their_items_are_not_dropped(save, rows, message):
    readings = save("item,value", "007,1", "b,2")
    with pytest.raises(InputError, match=message):
        read_pilot(readings, save("item,label", *rows, name="labels.csv"))
