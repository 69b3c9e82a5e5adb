import shutil

import pandas as pd
import pytest

from pipeline import conduct, decide
from pipeline.experiment.measuring.calls import StagePlan
from pipeline.experiment.measuring.journal import open_journal
from pipeline.tables.journal import HEADER, whole_rows
from tests.experiment.measuring.lab import ITEMS, calls_in, coin, logged, rows_of, small_plan

PLAN = {"units_per_call": 3}


@pytest.fixture(scope="module")
def finished(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "readings.csv"
    conduct(small_plan(**PLAN), coin, path, client)
    return path


@pytest.fixture
def cut(finished, journal):
    """Leaves the first `share` of the finished journal's bytes, and perhaps its note."""

    def cut(share, note=True):
        data = finished.read_bytes()
        journal.write_bytes(data[: int(share * len(data))])
        if note:
            shutil.copy(f"{finished}.json", f"{journal}.json")

    return cut


def test_a_cut_at_any_byte_leaves_exactly_the_whole_rows():
    rows = [HEADER, b"a,1,0.25,1,q:0+1", b'"b\n""c""\n",1,1,1,q:0+1', '"""é\n""",1,,1,q'.encode()]
    data = b"".join(row + b"\n" for row in rows)
    ends = [0, *(data.index(row) + len(row) + 1 for row in rows)]
    for size in range(len(data) + 1):
        assert whole_rows(data[:size]) == data[: max(end for end in ends if end <= size)]


def test_decide_leaves_out_a_torn_row(finished, journal):
    journal.write_bytes(finished.read_bytes() + b"item29,2,0")
    with pytest.warns(UserWarning, match="cut short"):
        assert decide(small_plan(), journal).equals(decide(small_plan(), finished))


@pytest.mark.parametrize(
    ("share", "note"), [(0.002, False), (0.31, False), (0.33, True), (0.8, False), (0.999, True)]
)
def test_a_cut_journal_is_completed_by_the_missing_calls_alone(
    client, finished, journal, cut, share, note
):
    cut(share, note)
    kept, log = whole_rows(journal.read_bytes()), journal.with_name("log")
    conduct(small_plan(**PLAN), logged(log), journal, client)
    assert rows_of(journal) == rows_of(finished)
    assert journal.read_bytes().startswith(kept)
    missing = 240 - len(kept.splitlines()[1:])
    assert missing <= calls_in(log)["units"].sum() < missing + 3


def test_a_stage_ends_as_it_was_planned_when_the_budget_is_raised(client, finished, journal, cut):
    cut(0.3)
    verdicts = conduct(small_plan(budget=500, stages=3), coin, journal, client)
    first = [{r for r in rows_of(path) if r.split(b",")[1] == b"1"} for path in (journal, finished)]
    assert first[0] == first[1]
    assert verdicts["units"].sum() == 500
    assert pd.read_csv(journal)["stage"].max() == 3


def test_a_budget_that_is_raised_after_the_last_stage_gets_one_more(client, finished, journal, cut):
    cut(1)
    for _ in range(2):
        assert conduct(small_plan(budget=300), coin, journal, client)["units"].sum() == 300
    assert journal.read_bytes().startswith(finished.read_bytes())
    assert pd.read_csv(journal)["stage"].max() == 3


def test_a_lowered_budget_is_kept_to(client, journal, cut):
    cut(0.3)
    assert 95 <= conduct(small_plan(budget=100), coin, journal, client)["units"].sum() <= 100


@pytest.mark.parametrize(
    ("changes", "note", "message"),
    [
        ({"above": 0.6}, True, r"boundaries was \[0.5\], and is now \[0.6\]"),
        ({"items": [*ITEMS, "item30"]}, True, "items was 30 names"),
        ({"kind": "continuous"}, False, "from another question"),
    ],
)
def test_another_question_is_refused(journal, cut, changes, note, message):
    cut(0.5, note)
    before = journal.read_bytes()
    with pytest.raises(ValueError, match=message):
        conduct(small_plan(**changes), coin, journal)
    assert journal.read_bytes() == before


@pytest.mark.parametrize(
    "content",
    [
        b"item,stage,value\na,1,1",
        b"notes",
        HEADER + b"\na,1,1\nb",
        HEADER + b"\n\xe9,1,1,1,q:0+1\n",
    ],
)
def test_a_file_that_run_did_not_write_is_left_alone(journal, content):
    journal.write_bytes(content)
    with pytest.raises(ValueError, match=r"is not a journal|did not write|save it as UTF-8"):
        conduct(small_plan(), coin, journal)
    assert journal.read_bytes() == content


def test_a_second_writer_is_refused_under_any_name(journal):
    link = journal.with_name("link.csv")
    link.symlink_to(journal)
    with open_journal(journal, {}, True), pytest.raises(ValueError, match="by another run"):
        conduct(small_plan(), coin, link)


def test_a_stage_that_could_not_be_read_back_is_refused_unpaid(journal):
    with open_journal(journal, {}, False) as opened, pytest.raises(ValueError, match="read back"):
        opened.note(StagePlan.of(1, 4_000_000, {"a": 4_000_000}, None))
