"""The keys that describe tables reach the reader from a plan and from `fit`."""

import json

import pandas as pd
import pytest

from pipeline import Plan, decide
from pipeline.plan import main
from pipeline.tables.keys import KEYS

PRIOR = {"p": 0.2, "mu0": 0, "mu1": 1, "var0": 0, "var1": 0.06}
CLEAN = pd.DataFrame({"item": [*"яяю"], "value": [2.0, 1.0, 0.0]})
CASES = {
    "values: {high: 2, C: 1, no: 0}": "item,value\nя,high\nя,C\nю,no\n".encode(),
    "header: false\ncolumns: {item: 2, value: 1}": "2\tя\n1\tя\n0\tю\n".encode(),
    "records: run.rows": json.dumps({"run": {"rows": CLEAN.to_dict("records")}}).encode(),
    "encoding: cp1251": CLEAN.to_csv(index=False).encode("cp1251"),
}


@pytest.mark.parametrize("lines", CASES)
def test_a_plans_file_gives_them(tmp_path, lines):
    (tmp_path / "plan.yaml").write_text(f"prior: {PRIOR}\n{lines}\n")
    (tmp_path / "data").write_bytes(CASES[lines])
    found = decide(Plan.read(tmp_path / "plan.yaml"), tmp_path / "data")
    pd.testing.assert_frame_equal(found, decide(Plan(prior=PRIOR), CLEAN))


@pytest.mark.parametrize("keys", [{"accept": "summary_row"}, {"items": ["a", "Total"]}])
def test_total_is_an_item_once_the_plan_says_so(keys):
    readings = pd.DataFrame({"item": ["a", "Total"], "value": [0.5, 1.5]})
    with pytest.raises(ValueError, match="summary_row"):
        decide(Plan(prior=PRIOR), readings)
    assert decide(Plan(prior=PRIOR, **keys), readings)["item"].tolist() == ["a", "Total"]


def test_fit_has_a_flag_for_each(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    shown = capsys.readouterr().out
    assert [key for key in KEYS if f"--{key} " not in shown] == []
