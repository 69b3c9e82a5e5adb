import shutil
from pathlib import Path

import pandas as pd
import pytest

from pipeline import Plan, conduct, decide
from pipeline.experiment.measuring.calls import Series, StagePlan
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
        ({"items": ITEMS[1:]}, True, "'item0' is not in the plan"),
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
    with open_journal(journal, small_plan(), "f"), pytest.raises(ValueError, match="by another"):
        conduct(small_plan(), coin, link)


def test_a_stage_that_could_not_be_read_back_is_refused_unpaid(journal):
    with (
        open_journal(journal, small_plan(kind="continuous"), "f") as opened,
        pytest.raises(ValueError, match="read back"),
    ):
        opened.begin_stage(StagePlan.of(1, 4_000_000, {Series("a"): 4_000_000}, None))


@pytest.mark.filterwarnings("ignore:.*lost reading")
@pytest.mark.parametrize("notes", [True, False])
@pytest.mark.parametrize(("name", "readings"), [("finished", 108), ("interrupted", 56)])
def test_a_released_journal_opens_whole_and_resumes(client, journal, name, readings, notes):
    released = Path(__file__).parent / "released" / f"{name}.csv"
    for suffix in ("", ".json")[: 1 + notes]:
        shutil.copy(f"{released}{suffix}", f"{journal}{suffix}")
    items = [*ITEMS[:11], 'say "hi",\nthen stop']

    def measure(item, units, rng):  # As when the journal was made.
        return (
            [None] * units
            if item == "item3"
            else rng.random(units) < (items.index(item) + 0.5) / 12
        )

    plan = small_plan(items=items, budget=120, stages=3, units_per_call=3)
    assert decide(plan, journal)["units"].sum() == readings
    conduct(plan, measure, journal, client)
    assert journal.read_bytes().startswith(released.read_bytes())
    rows, whole = pd.read_csv(journal), pd.read_csv(released.with_stem("finished"))
    assert rows["units"].sum() == (132 if name == "finished" else 120)
    if notes:  # The interrupted stage ends as the release would have ended it.
        sums = (each.query("stage == 2").groupby("item")["value"].sum() for each in (rows, whole))
        pd.testing.assert_series_equal(*sums)
    more = small_plan(items=[*items, "item11"], budget=170, stages=3)
    items.append("item11")
    assert conduct(more, measure, journal, client)["units"].iloc[-1] >= 4


def test_a_long_prompt_resumes(client, journal):
    items = [f'{number} said "so", and\n' * 8000 + "." for number in range(3)]

    def measure(item, units, rng):
        return [1] * units

    assert len(items[0]) > 131_072
    for budget in (6, 9):
        verdicts = conduct(
            small_plan(items=items, budget=budget, stages=1), measure, journal, client
        )
    assert verdicts["item"].tolist() == items
    assert verdicts["units"].sum() == 9


@pytest.mark.parametrize(
    "merge", [lambda rows: rows * 2, lambda rows: [rows[0], *sorted(rows[1:] * 3)]]
)
def test_copied_rows_count_once(client, finished, journal, merge):
    journal.write_text("".join(merge(finished.read_text().splitlines(keepends=True))))
    with pytest.warns(UserWarning, match="are copies"):
        assert decide(small_plan(), journal).equals(decide(small_plan(), finished))
    with pytest.warns(UserWarning, match="are copies"):
        verdicts = conduct(small_plan(budget=270, stages=3, **PLAN), coin, journal, client)
    assert verdicts["units"].sum() == 270


def test_a_call_with_other_readings_than_its_own_is_refused(finished, journal):
    item, stage, value, *rest = finished.read_text().splitlines()[1].split(",")
    journal.write_text(
        finished.read_text() + ",".join([item, stage, str(1 - int(value)), *rest]) + "\n"
    )
    for use in (
        lambda: decide(small_plan(), journal),
        lambda: conduct(small_plan(), coin, journal),
    ):
        with pytest.raises(ValueError, match="more readings than it asked for"):
            use()


@pytest.mark.parametrize("note", [True, False])
def test_a_function_of_another_name_must_be_confirmed_once(client, journal, cut, note):
    def other(item, units, rng):
        return coin(item, units, rng)

    cut(0.9, note)
    was = "lab.coin" if note else "another function"
    with pytest.raises(ValueError, match=f"measured by {was}, not by test_journal.other"):
        conduct(small_plan(**PLAN), other, journal)
    verdicts = conduct(small_plan(**PLAN), other, journal, client, same_measurement=True)
    assert conduct(small_plan(**PLAN), other, journal).equals(verdicts)


@pytest.mark.parametrize(
    ("share", "budget", "note"), [(0.3, 240, True), (0.8, 240, True), (1, 300, False)]
)
def test_added_items_catch_up(client, finished, journal, cut, share, budget, note):
    cut(share, note)
    plan = small_plan(items=["item30", *ITEMS, "item31"], budget=budget, **PLAN)
    units = conduct(plan, coin, journal, client).set_index("item")["units"]
    opening = pd.read_csv(finished).query("stage == 1")["item"].value_counts().median()
    assert units[["item30", "item31"]].min() >= opening
    assert units.sum() == budget
    assert conduct(plan, coin, journal)["units"].sum() == budget


def test_items_with_priors_of_their_own_can_be_added(client, journal):
    def run(priors, budget):
        items = pd.DataFrame({"item": ITEMS[: len(priors)], "p": priors})
        prior = {"mu0": 0, "mu1": 1, "var0": 0, "var1": 0}
        return conduct(
            Plan(items=items, prior=prior, budget=budget, stages=1), coin, journal, client
        )

    run([0.4, 0.5], 8)
    with pytest.raises(ValueError, match="another question"):
        run([0.4, 0.6, 0.5], 12)
    run([0.4, 0.5, 0.5], 12)
    assert (pd.read_csv(journal)["item"] == "item2").sum() == 4
