"""Slips are refused with lines that settle them, and files that only resemble them are read."""

import gzip

import numpy as np
import pandas as pd
import pytest

from pipeline.common.errors import InputError, InputWarning
from pipeline.tables.keys import TableKeys
from pipeline.tables.readers import read_items
from pipeline.tables.readings import read_readings

pytestmark = pytest.mark.filterwarnings("error")

# The message, the table, and its numbers of items, stages and readings under each line offered.
SLIPS = [
    (
        "row 2: .* 'value 2' .* replicates",
        "item,value,value 2,Rep3 | a,1,3,2",
        (1, 1, 3),
        (1, 1, 1),
    ),
    ("row 2: .* '3' .* replicates", "item,value, | a,0.1,0.3", (1, 1, 2), (1, 1, 1)),
    ("row 3: .* 'n' is not used", "item,value,n | a,0.1,1 | b,0.2,3", (2, 1, 4), (2, 1, 2)),
    ("'No. of wells' is not used", "item,value,No. of wells | a,0.1,4", (1, 1, 4), (1, 1, 1)),
    ("'Unit' is not used", "item,value,Unit | a,2,3", (1, 1, 3), (1, 1, 1)),
    ("'count' is not used", "item,value,count | a,1,30 | a,2,12", (1, 1, 42), (1, 1, 2)),
    ("row 2: units is 2 in each", "item,units,value | a,2,1 | a,2,0 | b,1,1", (2, 1, 3), (2, 1, 5)),
    ("row 2: sd '0.5' has no units", "item,value,sd | a,0.1,0.5", (1, 1, 1)),
    ("row 3: .* 'Round' is not", "item,Round,value | a,1,0.1 | a,2,0.2", (1, 2, 2), (1, 1, 2)),
    ("'failures' .* 7", "item,successes,failures,trials | a,3,3,10", (1, 1, 6), (1, 1, 10)),
    ("row 4: 'Total' would be", "item,value | a,1 | b,2 | Total,3", (2, 1, 2), (3, 1, 3)),
    ("row 3: 'Alpha' and 'ALPHA'", "item,value | Alpha,1 | ALPHA,2", (2, 1, 2)),
    ("row 3: 'a b' and 'a.xa0b'", "item,value | a b,1 | a\u00a0b,2", (2, 1, 2)),
    ("row 3: 'A1' and '.uff21.uff11'", "item,value | A1,1 | Ａ１,2", (2, 1, 2)),
    ("row 3: 'Inc' and 'Inc.'", "item,value | Inc,1 | Inc.,2", (2, 1, 2)),
    ("row 3: '.xe9' and '.xc3.xa9'", "item,value | é,1 | Ã©,2", (2, 1, 2)),
    ("row 7: the first 5 rows", "item,value" + " | a,1 | a,2 | b,3 | b,4 | b,5" * 2, (2, 1, 10)),
    (
        "row 3: .* pooled over model 'x', 'y'",
        "item,model,successes,trials | a,x,1,9 | a,y,5,9",
        *[(1, 1, 9), (2, 1, 18), (1, 1, 18)],
    ),
]
INNOCENT = [
    ",item,value | 1,a,0.1 | 2,a,0.2",
    "item,value,replicate,unit | a,0.1,1,mg | a,0.2,2,mg",
    "item,value,n | a,0.1,1 | a,0.2,2 | b,0.3,1",
    "item,value,n | a,0.1,2 | a,0.2,2 | b,0.3,1",
    "item,value,model_output,run_id | a,0.1,yes,1 | a,0.2,no,2",
    "item,value | total,1 | b,2 | total,3",
    "item,value" + " | a,1 | a,0 | b,1 | b,1 | c,0" * 2,
    "item,value,run | " + " | ".join(f"{i % 5},{i % 5},{i // 5}" for i in range(10)),
    "item,value,value 2 | a,0.1,high",
    "item,value,value_z,state,frequency | a,0.1,0.5,OH,2.5 | b,0.2,0.7,TX,3",
    "item,successes,failures,trials | a,3,7,10",
    "item,successes,trials,count,pass1 | a,1,4,4,0.25",
    "item,stage,units,value | a,1,2,0.1 | a,2,2,0.2",
    "item,units,value | a,2,1 | a,2,2 | b,3,1 | b,4,2 | c,5,1 | c,5,2",
    "item,units,value | a,2,1 | a,1,2",
    "item,units,value,sd | a,2,1,0.5 | a,2,2,0.5",
    "item,value,model | a,0.1,x | a,0.2,x | b,0.3,y",
]


@pytest.mark.parametrize("slip", SLIPS, ids=[slip[0] for slip in SLIPS])
def test_a_slip_is_refused_with_lines_that_settle_it(save, remedies, slip):
    message, table, *expected = slip
    path = save(*table.split(" | "))
    found = remedies(lambda keys: read_readings(path, keys, stages=2), message)
    assert [(len(x.items), x.stage.max(), x.units.sum()) for x in found] == expected


def test_the_lines_keep_what_the_plan_already_says(save, remedies):
    path = save("Gene,OD,n,x,site", "a,1,2,0,here", "a,2,2,0,here", "a,9,2,0,there")
    columns = {"item": "Gene", "value": "OD", "units": "n", "ignore": "x"}
    found = remedies(
        lambda k: read_readings(path, k), "copied", columns=columns, where={"site": "here"}
    )
    assert [each.units.sum() for each in found] == [2, 4]


def test_ignoring_units_does_not_reach_a_filled_in_next(save):
    copied = save("item,units,value", "a,2,1", "a,2,0", name="first")
    keys = TableKeys.checked({"ignore": "units"})
    with pytest.warns(InputWarning, match="data.csv, row 2: units is used in spite of `ignore`"):
        readings = read_readings([copied, save("item,units,value", "a,5,0.3")], keys, stages=2)
    assert readings.units.tolist() == [1, 1, 5]


def test_a_list_of_items_settles_odd_names(save, remedies):
    path = save("item,value", "Alpha,1", "ALPHA,2", "Alpha,3", "Total,6")
    names = ["Alpha", "ALPHA", "Total"]
    assert (
        read_readings(path, items=names).items == read_readings(path, listed=names).items == names
    )
    assert len(read_items(pd.DataFrame({"item": names[:2]}))) == 2
    [kept] = remedies(
        lambda keys: read_readings(path, keys, items=names[:2]), "unknown item 'Total'"
    )
    assert kept.value.tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="'Total' would be read as an item"):
        read_items(path)
    with pytest.raises(InputError, match="'Alpha' and 'ALPHA'"):  # Readings are no such list.
        read_items(path, TableKeys.checked(accept="summary_row"))


def test_names_are_compared_across_files():
    with pytest.raises(InputError, match="DataFrame 2, index 0: 'Alpha' and 'alpha'"):
        read_readings([pd.DataFrame({"item": [name], "value": 1}) for name in ("Alpha", "alpha")])


@pytest.mark.parametrize("stages", [None, 2])
@pytest.mark.parametrize("table", INNOCENT)
def test_an_innocent_table_draws_none(save, table, stages):
    assert len(read_readings(save(*table.split(" | ")), stages=stages))


def test_a_column_can_be_ignored_on_purpose(save):
    keys = TableKeys.checked({"value": "T18A", "ignore": ["T18B", "n"]})
    assert len(read_readings(save("item,T18A,T18B,n", "a,1,2,3"), keys)) == 1


def test_units_beside_replicates_may_differ_a_little_from_their_number(save, remedies):
    keys = {"columns": {"value": [*"ab"]}}
    with pytest.warns(InputWarning, match="row 3: units is 3, but the row has 2"):
        read_readings(save("item,units,a,b", "x,2,1,2", "y,3,1,2"), TableKeys.checked(**keys))
    path = save("item,units,a,b", "x,10,1,2")
    assert len(*remedies(lambda keys: read_readings(path, keys), "If they are means", **keys)) == 2


def crossed(levels, shift, seed=0, items=30):
    rng = np.random.default_rng(seed)
    item, level = np.divmod(np.arange(items * levels), levels)
    value = rng.normal(size=items)[item] + shift * (level % 2) + rng.normal(size=item.size)
    return pd.DataFrame({"item": item, "value": value, "level": level})


@pytest.mark.parametrize("levels", [2, 21, 200])
def test_any_crossed_column_that_shifts_the_readings_is_a_condition(levels):
    others = {f"field {number}": "x" for number in range(40)}
    frame = crossed(levels, 2).assign(**others).sample(frac=0.95, random_state=0)
    frame["setup"] = frame.pop("level")
    with pytest.raises(InputError, match="pooled over setup"):
        read_readings(frame)


@pytest.mark.parametrize("title", ["rater", "WorkerId", "random_seed", "run_number", "meta.epoch"])
def test_raters_seeds_and_runs_are_pooled_however_they_differ(title):
    assert len(read_readings(crossed(5, 3).rename(columns={"level": title}))) == 150


def test_a_crowds_votes_without_a_header_are_pooled():
    keys = TableKeys.checked({"item": 1, "value": 2}, header=False)
    assert len(read_readings(crossed(5, 3).set_axis(range(3), axis=1), keys)) == 150


@pytest.mark.parametrize("items", [3, 30, 300])
def test_columns_that_shift_nothing_or_follow_from_the_reading_are_no_conditions(items):
    for seed in range(8):
        frame = crossed(4, 0, seed, items)
        frame = frame.assign(verdict=frame["value"] > 0, size=frame["value"].round())
        assert len(read_readings(frame)) == 4 * items


def test_files_of_different_models_are_not_pooled():
    frames = [pd.DataFrame({"item": [*"ab"], "value": 1, "Model": model}) for model in "xy"]
    with pytest.raises(InputError, match=r"DataFrame 2, index 0: .* pooled over Model 'x', 'y'"):
        read_readings(frames)
    assert len(read_readings([frames[0][:1], frames[1][1:]])) == 2


def test_the_same_readings_twice_are_refused(save, tmp_path):
    path = save("item,stage,value", "NA,1,2", "007,1,3")
    with pytest.raises(InputError, match="given twice"):
        read_readings([path, f"{tmp_path}/./data.csv"], stages=2)

    packed = save(gzip.compress(path.read_bytes()), name="copy.gz")
    extended = save("item;stage;value", "007;1;3,0", "NA;2;1", "NA;1;2", name="more.csv")
    for copy in (packed, extended):
        with pytest.raises(InputError, match=r"stage 1 has the same readings as in .*data\.csv"):
            read_readings([path, copy], stages=2)


KINDS = {
    "yes/no": lambda rng, level: rng.random(level.size) < level**3,
    "ratings": lambda rng, level: np.clip(np.round(rng.normal(1 + 4 * level, 0.4)), 1, 5),
    "scores": lambda rng, level: np.round(rng.normal(100 * level, 1)),
    "rounded": lambda rng, level: np.round(rng.normal(level), 1),
    "precise": lambda rng, level: rng.normal(level),
}


def two_logs(kind, items, each, seed, staged):
    rng = np.random.default_rng(seed)
    item, level = np.repeat(np.arange(items), each), np.repeat(rng.random(items), each)
    stage = {"stage": 1} if staged else {}
    return [pd.DataFrame({"item": item, "value": KINDS[kind](rng, level), **stage}) for _ in "ab"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("items", "each"), [(8, 2), (300, 1), (300, 3), (20, 50)])
def test_readings_that_agree_by_nature_are_no_copy(kind, items, each):
    for seed in range(6):
        logs = two_logs(kind, items, each, seed, staged=seed % 2)
        assert len(read_readings(logs, stages=2)) == 2 * items * each


def test_tallies_of_items_that_always_pass_are_no_copy():
    rng = np.random.default_rng(0)
    rate = np.minimum(rng.uniform(0, 1.4, 500), 1)
    logs = [
        {"item": range(500), "successes": rng.binomial(1000, rate), "trials": 1000} for _ in "ab"
    ]
    assert read_readings([*map(pd.DataFrame, logs)], stages=2).units.sum() == 10**6


def test_a_few_equal_votes_are_no_copy(save):
    votes = [save("item,stage,value", "a,1,yes", "b,1,no", name=name) for name in "xy"]
    assert len(read_readings(votes, stages=1)) == 4


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_log_that_was_also_exported_early_is_refused(kind, staged, remedies):
    log = two_logs(kind, 100, 4, 0, staged)[0]
    message = "2, index 0: 300 of these 400 .* also in .*DataFrame 1"
    assert (
        len(*remedies(lambda keys: read_readings([log[:300], log], keys, stages=2), message)) == 700
    )
    assert len(read_readings([log.assign(batch=1), log.assign(batch=2)], stages=2)) == 800


def test_shared_rows_are_found_in_any_order():
    log = two_logs("precise", 4, 4, 0, staged=True)[0].sample(frac=1, random_state=0)
    with pytest.raises(InputError, match="6 of these 11 readings"):
        read_readings([log[:11], log[5:][::-1]], stages=1)


def test_the_count_of_a_further_rating_is_not_dropped():
    counts = pd.DataFrame({"item": ["a"], "s1": 3, "s2": 4, "s3": 40})
    with pytest.raises(InputError, match="'s3' is not used, but looks like the count"):
        read_readings(counts, TableKeys.checked({"counts": {1: "s1", 2: "s2"}}))
    read_readings(counts, TableKeys.checked({"counts": {1: "s1", 2: "s2"}, "ignore": "s3"}))


def test_a_float32_column_is_selected_by_the_number_that_it_shows():
    frame = pd.DataFrame({"item": ["a", "b"], "value": 1.0, "T": np.float32([0.7, 0.2])})
    assert read_readings(frame, TableKeys.checked(where={"T": 0.7})).items == ["a"]


def test_a_journals_arms_are_not_pooled(save, remedies):
    path = save("item,stage,value,units,call,arm", "a,1,1,1,q:0+1,new", "a,1,0,1,q:0+1,old")
    assert remedies(lambda keys: read_readings(path, keys).value.tolist(), "over arm") == [[1]]


def test_ignoring_units_does_not_reach_a_filled_in_next_with_arms(save):
    path = save("item,arm,units,value", "a,new,5,0.3", "a,old,4,0.1")
    with pytest.warns(InputWarning, match="units is used in spite of `ignore`"):
        readings = read_readings(path, TableKeys.checked({"ignore": "units"}), arms=["new", "old"])
    assert readings.units.tolist() == [5, 4]
