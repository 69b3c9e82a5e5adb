"""Slips in a file draw a warning, and files that only resemble them do not."""

import gzip

import numpy as np
import pandas as pd
import pytest

from pipeline.common.errors import InputError, InputWarning
from pipeline.tables.keys import TableKeys
from pipeline.tables.readings import read_readings

pytestmark = pytest.mark.filterwarnings("error")

SLIPS = {
    "row 2: the column 'value 2' .* further replicates.* .'value', 'value 2', 'Rep3'.": (
        "item,value,value 2,Rep3 | a,0.1,0.3,0.2"
    ),
    "row 2: a column without a title": "item,value, | a,0.1,0.3",
    "row 3: the column 'n' is ignored.*units: 'n'": "item,value,n | a,0.1,1 | b,0.2,3",
    "the column 'No. of wells' is ignored": "item,value,No. of wells | a,0.1,4",
    "the column 'count' is ignored": "item,value,count | a,1,30 | a,2,12",
    "row 2: units is 2 in each .* count as 4": "item,units,value | a,2,1 | a,2,0 | b,1,1",
    "row 2: the row has an sd but no units": "item,value,sd | a,0.1,0.5",
    "row 3: the column 'Round' is ignored": "item,Round,value | a,1,0.1 | a,2,0.2",
    "row 3: .* pooled over model 'x', 'y'": "item,model,successes,trials | a,x,1,9 | a,y,5,9",
}
INNOCENT = [
    ",item,value | 1,a,0.1 | 2,a,0.2",
    "item,value,replicate,unit | a,0.1,1,mg | a,0.2,2,mg",
    "item,value,n | a,0.1,1 | a,0.2,2 | b,0.3,1",
    "item,value,n | a,0.1,2 | a,0.2,2 | b,0.3,1",
    "item,stage,value,call,unit | a,1,0.1,3,5 | a,1,0.2,3,6",
    "item,value,value 2 | a,0.1,high",
    "item,value,value_z,state,frequency | a,0.1,0.5,OH,2.5 | b,0.2,0.7,TX,3",
    "item,successes,trials,count,pass1 | a,1,4,4,0.25",
    "item,stage,units,value | a,1,2,0.1 | a,2,2,0.2",
    "item,units,value | a,2,1 | a,2,2 | b,3,1 | b,4,2 | c,5,1 | c,5,2",
    "item,units,value,sd | a,2,1,0.5 | a,2,2,0.5",
    "item,value,model | a,0.1,x | a,0.2,x | b,0.3,y",
]


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_draws_one_warning(save, message):
    with pytest.warns(InputWarning, match=message) as caught:
        read_readings(save(*SLIPS[message].split(" | ")), stages=2)
    assert len(caught) == 1


@pytest.mark.parametrize("stages", [None, 2])
@pytest.mark.parametrize("table", INNOCENT)
def test_an_innocent_table_draws_none(save, table, stages):
    assert len(read_readings(save(*table.split(" | ")), stages=stages))


def test_a_column_can_be_ignored_on_purpose(save):
    keys = TableKeys.checked({"value": "T18A", "ignore": ["T18B", "n"]})
    assert len(read_readings(save("item,T18A,T18B,n", "a,1,2,3"), keys)) == 1


def test_units_beside_replicates_must_be_their_number(save):
    with pytest.warns(InputWarning, match="row 3: units is 5, but the row has 2"):
        read_readings(
            save("item,units,a,b", "x,2,1,2", "y,5,1,2"), TableKeys.checked({"value": [*"ab"]})
        )


def test_any_crossed_column_that_shifts_the_readings_is_noticed():
    rng = np.random.default_rng(0)
    arm = np.tile([0, 1], 400)
    frame = pd.DataFrame({"item": np.arange(800) // 4, "value": rng.normal(size=800), "arm": arm})
    read_readings(frame.assign(verdict=frame["value"] > 0))
    with pytest.warns(InputWarning, match="pooled over arm"):
        read_readings(frame.assign(value=frame["value"] + arm))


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


def test_a_few_equal_votes_are_no_copy(save):
    votes = [save("item,stage,value", "a,1,yes", "b,1,no", name=name) for name in "xy"]
    assert len(read_readings(votes, stages=1)) == 4


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_log_that_was_also_exported_early_is_noticed(kind, staged):
    log = two_logs(kind, 100, 4, 0, staged)[0]
    with pytest.warns(InputWarning, match="2, index 0: 300 of these 400 .* also in .*DataFrame 1"):
        read_readings([log[:300], log], stages=2)


def test_shared_rows_are_noticed_in_any_order():
    log = two_logs("precise", 4, 4, 0, staged=True)[0].sample(frac=1, random_state=0)
    with pytest.warns(InputWarning, match="6 of these 11 readings"):
        read_readings([log[:11], log[5:][::-1]], stages=1)


def test_counts_and_tallies_that_leave_readings_out_are_noticed():
    counts = pd.DataFrame({"item": ["a"], "s1": 3, "s2": 4, "s3": 40})
    with pytest.warns(InputWarning, match="'s3' is ignored, but looks like the count"):
        read_readings(counts, TableKeys.checked({"counts": {1: "s1", 2: "s2"}}))
    read_readings(counts, TableKeys.checked({"counts": {1: "s1", 2: "s2"}, "ignore": "s3"}))
    tallies = pd.DataFrame({"item": ["a", "b"], "successes": 3, "failures": [7, 3], "trials": 10})
    with pytest.warns(InputWarning, match="index 1: failures is 3, but .* are 7"):
        read_readings(tallies)
    assert read_readings(tallies[:1]).units.sum() == 10


def test_a_float32_column_is_selected_by_the_number_that_it_shows():
    frame = pd.DataFrame({"item": ["a", "b"], "value": 1.0, "T": np.float32([0.7, 0.2])})
    assert read_readings(frame, TableKeys.checked(where={"T": 0.7})).items == ["a"]
