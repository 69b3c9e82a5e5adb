import json
import pickle
import subprocess
import sys

import pytest

from pipeline.common.errors import InputError
from pipeline.tables.keys import TableKeys


def test_settings_hold_the_keys_whatever_their_order_or_type():
    keys = TableKeys.checked(
        {"counts": {2.5: "good", 1: 1}, "item": ["a", "b"]}, {"t": 0.7, "ok": True}, [-999.0, None]
    )
    assert keys == TableKeys.checked(
        {"item": ("a", "b"), "counts": {"1": "1", "2.5": "good"}},
        {"ok": "true", "t": "0.7"},
        "-999",
    )
    assert TableKeys.checked(**json.loads(json.dumps(keys.settings))) == keys
    assert pickle.loads(pickle.dumps(keys)) == keys
    assert (TableKeys.checked(), TableKeys().settings) == (TableKeys(), {})


@pytest.mark.parametrize(
    "flag",
    [
        "{item: 007, value: [no, OD 600]}",
        "columns: {item: '007', value: [no, OD 600]}",
        "item=007,value=[no, OD 600]",
        ["item=007", "value=no,OD 600"],
    ],
)
def test_flags_are_written_either_way(flag):
    assert TableKeys.from_flags(flag, "model=a-8b", ["-999,#DIV/0!", "[ND]"]).settings == {
        "columns": {"item": "007", "value": ["no", "OD 600"]},
        "where": {"model": "a-8b"},
        "missing": ["-999", "#DIV/0!", "ND"],
    }


@pytest.mark.parametrize("flag", ["GENE", "{item: [a}", ["item=a", "item=b"]])
def test_a_wrong_flag_is_refused(flag):
    with pytest.raises(InputError, match="--columns"):
        TableKeys.from_flags(flag)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"columns": {"valeu": "a"}}, "did you mean 'data.columns.value'"),
        ({"columns": ["a"]}, "data.columns must hold the keys"),
        ({"columns": {"item": None}}, "data.columns.item must be a name"),
        ({"columns": {"successes": True}}, "put the word in quotes"),
        ({"columns": {"stage": ["a", "b"]}}, "must name one column"),
        ({"columns": {"value": ["a", "a"]}}, "names 'a' twice"),
        ({"columns": {"value": "a", "trials": "b"}}, "gives value and trials"),
        ({"columns": {"value": ["a", "b"], "units": "n"}}, "units goes only with one column"),
        ({"columns": {"counts": "n"}}, "use units"),
        ({"columns": {"counts": {"a": 1, "b": 2}}}, "a rating in data.columns.counts"),
        ({"where": "model"}, "data.where must give columns"),
        ({"where": {"model": None}}, "data.where.model must be a name or a number, not nothing"),
        ({"where": {"a": {"nut": 1}}}, "did you mean 'data.where.a.not'"),
        ({"values": ["C"]}, "data.values must give words"),
        ({"values": {"C": "high"}}, "data.values.C must be a number"),
        ({"values": {"ND": 0}, "missing": "nd"}, "both list 'nd'"),
        ({"header": "none"}, "data.header must be true or false"),
        *(({"encoding": name}, "data.encoding must name") for name in ("klingon", "zip", 1251.5)),
        ({"accept": ["scales"]}, "did you mean 'scale'"),
        ({"columns": {"items": ["a", "b"], "value": "c"}}, "gives value and items"),
        ({"missing": [{"a": 1}]}, "data.missing must be a name or a number"),
    ],
)
def test_wrong_keys_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        TableKeys.checked(**given, at="data.")


def test_the_keys_are_light_to_import():
    program = "import sys, pipeline.tables.keys; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_every_key_has_a_flag_and_a_setting():
    flags = {"values": ["C=1,I=0", "{P: 0.5}"], "header": "false", "records": "a.b"}
    flags |= {"encoding": "Windows-1251", "accept": ["scale"], "where": "{item: {not: Total}}"}
    keys = TableKeys.from_flags(**flags)
    assert keys.settings == {
        "where": {"item": {"not": "Total"}},
        "values": {"C": 1, "I": 0, "P": 0.5},
        "header": False,
        "records": "a.b",
        "encoding": "cp1251",
        "accept": ["scale"],
    }
    assert TableKeys.checked(**keys.settings) == keys
