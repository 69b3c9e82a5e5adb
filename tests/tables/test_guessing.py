"""The `columns:` line that is offered when columns are not found."""

import pytest
import yaml

from pipeline.common.errors import InputError
from pipeline.tables.keys import TableKeys
from pipeline.tables.readings import read_readings

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("lines", "columns"),
    [
        (
            ["Plate 7,,", "Compound,Round,OD 600", "c1,1,0.25", "c2,1,0.5"],
            {"item": "Compound", "stage": "Round", "value": "OD 600"},
        ),
        (
            ["Probe;Rep #1;Rep #2", "a;1,5;2,5", "b;0,5;1,5"],
            {"item": "Probe", "value": ["Rep #1", "Rep #2"]},
        ),
        (
            ["variant,visitors,conversions", "a,100,3", "b,90,5"],
            {"item": "variant", "successes": "conversions", "trials": "visitors"},
        ),
        (["item,yes,no", "a,1,3", "b,9,5"], {"successes": "yes", "failures": "no"}),
        (["item,units,successes", "a,4,3"], {"successes": None, "trials": "units"}),
        (
            ["name,n,mean,stdev", "a,4,0.5,0.1"],
            {"item": "name", "value": "mean", "units": "n", "sd": "stdev"},
        ),
        (
            ["task_id,usage.total_tokens,passed", "a,100,true", "b,120,false"],
            {"item": "task_id", "value": "passed"},
        ),
        (
            [f'{{"doc": {{"id": {i}}}, "text": "hi", "acc": true}}' for i in range(2)],
            {"item": "doc.id", "value": "acc"},
        ),
    ],
)
def test_the_guess_can_be_pasted_but_is_not_acted_on(save, lines, columns):
    path = save(*lines)
    with pytest.raises(InputError, match=r"row [12]: no column .* among .* a guess") as refusal:
        read_readings(path, stages=1)
    line = str(refusal.value).splitlines()[-1]
    assert yaml.safe_load(line) == {"columns": {k: v for k, v in columns.items() if v}}
    assert len(read_readings(path, TableKeys.from_flags(line), stages=1))


@pytest.mark.parametrize(
    "lines",
    [
        ["task,total_tokens,grade", "a,100,C", "b,120,I"],
        ["task,latency,grade", "a,1.5,C", "b,2.5,I"],
        ["task,n_correct,total_tokens", "a,3,100", "b,2,140"],
        ["command,mean,stddev", "a,1.5,0.1", "b,2.5,0.2"],
        ["gene,height,weight", "a,1.5,2.5", "b,0.5,3.5"],
        ["gene,compound,score", "a,x,1.5", "b,y,0.5"],
        ["name,wins,views", "a,30,10", "b,2,5"],
        ["ResponseId,Q1_1,Q1_2", "R_1,4,5", "R_2,3,1"],
        ["rater,clip1,clip2", "ann,4,5", "bo,3,1"],
    ],
)
def test_no_guess_is_made_between_equally_likely_columns(save, lines):
    with pytest.raises(InputError, match=f"among '{lines[0].split(',')[0]}'") as refusal:
        read_readings(save(*lines))
    assert "guess" not in str(refusal.value).removeprefix(str(save()))
