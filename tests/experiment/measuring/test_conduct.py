import os
import time
from urllib.error import HTTPError

import numpy as np
import pandas as pd
import pytest

from pipeline import Plan, conduct, decide, next_stage
from pipeline.experiment.measuring.calls import Call, Series, StagePlan
from pipeline.runtime.actors import ActorPool
from tests.experiment.measuring.lab import ITEMS, calls_in, coin, logged, rows_of, small_plan


@pytest.mark.usefixtures("forecast")
def test_the_verdicts_are_those_of_decide_at_any_concurrency(client, tmp_path, capsys):
    one, many, other = (tmp_path / name for name in ("one.csv", "many.csv", "other.csv"))
    verdicts = conduct(small_plan(), coin, one, client, concurrency=1)
    said = capsys.readouterr().err
    assert "Stage 2 of 2: " in said
    assert "items in doubt" in said
    assert "uniform measurement would need about" in said
    pd.testing.assert_frame_equal(verdicts, decide(small_plan(), one), check_exact=True)
    assert verdicts["units"].sum() == len(pd.read_csv(one)) == 240
    assert verdicts["decision"][:5].sum() == 0
    assert verdicts["decision"][-5:].sum() == 5
    assert conduct(small_plan(), coin, many, client, concurrency=9).equals(verdicts)
    conduct(small_plan(seed=1), coin, other, client)
    assert rows_of(one) == rows_of(many) != rows_of(other)


def test_two_groups_and_awkward_names(client, journal):
    names = ['say "hi",\nthen stop', "=1+1", "NA", "007", "naïve; ü", "-5"]
    prior = {"p": 0.5, "mu0": 0, "mu1": 4, "var0": 0, "var1": 0}
    plan = Plan(items=names, prior=prior, budget=24, stages=1)

    async def measure(item, units, rng):
        return rng.normal(4 * (names.index(item) % 2), size=units).tolist()

    verdicts = conduct(plan, measure, journal, client)
    assert verdicts["item"].tolist() == names
    assert verdicts["decision"].tolist() == [0, 1] * 3
    before = journal.read_bytes()
    assert conduct(plan, measure, journal, client).equals(verdicts)
    assert journal.read_bytes() == before
    assert b"\n=" not in before


def test_more_calls_than_threads_run_at_once_but_no_more_than_were_asked(client, tmp_path, journal):
    def measure(item, units, rng):
        start, deadline = time.time(), time.monotonic() + 60
        (tmp_path / f"began-{item}").touch()
        while len(list(tmp_path.glob("began-*"))) < 12 and time.monotonic() < deadline:
            time.sleep(0.02)
        (tmp_path / f"span-{item}").write_text(f"{start} {time.time()}")
        return [1] * units

    conduct(small_plan(budget=30, stages=1), measure, journal, client, concurrency=12)
    start, end = np.array([np.loadtxt(path) for path in tmp_path.glob("span-*")]).T
    assert max(((start <= moment) & (moment < end)).sum() for moment in start) == 12


def test_a_large_request_is_split_and_every_piece_has_its_own_numbers():
    calls = StagePlan.of(2, 10**5, {Series("big"): 6397, Series("small"): 3}, None).calls()
    assert max(call.units for call in calls) == calls[0].units == 10
    covered = [c.first + unit for c in calls if c.item == "big" for unit in range(c.units)]
    assert sorted(covered) == list(range(6397))
    calls.append(Call("small", 3, 0, 3))
    assert len({call.rng(seed).random() for call in calls for seed in (0, 1)}) == 2 * len(calls)


def test_quick_calls_are_sent_in_small_batches(client, journal, monkeypatch):
    sizes, start = [], ActorPool.start

    def counted(pool, worker, batches):
        sizes.extend(len(batch.calls) for batch in batches)
        start(pool, worker, batches)

    monkeypatch.setattr(ActorPool, "start", counted)
    monkeypatch.setattr("pipeline.experiment.measuring.stage._BATCH_SECONDS", 1)
    conduct(small_plan(budget=1200, stages=1), coin, journal, client)
    assert pd.read_csv(journal).groupby(["item", "call"]).ngroups == 1200 > 3 * len(sizes)
    assert max(sizes) == 1200 // 256


def test_long_binary_calls_are_one_row_each_and_as_many_as_the_batches(client, journal):
    plan = small_plan(budget=6000, stages=1, units_per_call=200)
    assert next_stage(plan)["batches"].tolist() == [2] * 30
    verdicts = conduct(plan, coin, journal, client)
    rows = pd.read_csv(journal).sort_values("call").set_index("item").loc[ITEMS]
    calls = [Call(item, 1, first, 100) for item in ITEMS for first in (0, 100)]
    wanted = [coin(call.item, 100, call.rng(0)).sum() for call in calls]
    assert (rows["value"] * rows["units"]).round().tolist() == wanted
    assert verdicts["units"].tolist() == [200] * 30


@pytest.mark.parametrize(
    "fault",
    [
        lambda: 1 / 0,
        lambda: __import__("sys").exit(3),
        lambda: [1, 1, 1],
        lambda: ["1"],
        lambda: [],
        lambda: [[1]],
        lambda: None,
    ],
)
@pytest.mark.usefixtures("short_waits")
def test_a_failing_call_is_retried_and_then_lost(client, tmp_path, journal, fault):
    def measure(item, units, rng, tries):
        return fault() if item == "item3" or (item == "item4" and tries < 2) else [1] * units

    plan, log = small_plan(budget=60, stages=1, retries=2, max_units=1), tmp_path / "log"
    with pytest.warns(UserWarning, match="5 lost readings"):
        verdicts = conduct(plan, logged(log, measure), journal, client)
    assert verdicts["units"].tolist() == [int(item != "item3") for item in ITEMS]
    counts = calls_in(log)["item"].value_counts()
    assert counts[counts > 1].to_dict() == {"item3": 3, "item4": 3}


@pytest.mark.filterwarnings("ignore:.*lost reading")
def test_waits_grow_and_a_hung_call_is_given_up(client, tmp_path, journal):
    def measure(item, units, rng, tries):
        while item == "item0" and not tries:
            time.sleep(0.05)
        return [] if item == "item1" and tries < 2 else [0] * units

    plan, log = small_plan(budget=60, stages=1, max_units=1), tmp_path / "log"
    verdicts = conduct(plan, logged(log, measure), journal, client, timeout=0.5)
    assert verdicts["units"].tolist() == [1] * 30
    waits = np.diff(calls_in(log).query("item == 'item1'")["time"])
    assert waits[0] >= 0.25
    assert waits[1] >= 1


@pytest.mark.parametrize("short_of_the_end", [60, 8])
@pytest.mark.usefixtures("short_waits")
def test_refusals_stop_the_run_and_cost_nothing(client, tmp_path, journal, short_of_the_end):
    log, unbroken, plan = tmp_path / "log", tmp_path / "unbroken.csv", small_plan()
    good = next_stage(plan)["units"].sum() - short_of_the_end

    def expiring(item, units, rng):
        if len(log.read_text().splitlines()) > good:
            raise HTTPError("", 401, "the key has expired", {}, None)
        return coin(item, units, rng)

    with pytest.raises(RuntimeError, match=r"(?s)in expiring.*401: the key has expired"):
        conduct(plan, logged(log, expiring), journal, client)
    kept = pd.read_csv(journal)
    assert good - 2 <= len(kept) == kept["value"].count() <= good
    resumed = conduct(plan, coin, journal, client, same_measurement=True)
    assert resumed.equals(conduct(plan, coin, unbroken, client))


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: [None]])
@pytest.mark.usefixtures("short_waits")
def test_a_function_that_always_fails_is_stopped_early(client, tmp_path, journal, fault):
    log = tmp_path / "log"
    with pytest.raises(RuntimeError, match="most calls are failing"):
        conduct(small_plan(budget=900, stages=1), logged(log, lambda: fault()), journal, client)
    assert 16 <= len(calls_in(log)) == pd.read_csv(journal)["units"].sum() < 30


@pytest.mark.usefixtures("short_waits")
@pytest.mark.filterwarnings("ignore:.*lost reading")
def test_items_that_always_fail_are_no_outage(client, journal):
    def measure(item, units, rng):
        return None if item in ITEMS[:6] else [int(item in ITEMS[18:])] * units

    verdicts = conduct(small_plan(stages=3, retries=1), measure, journal, client)
    rows = pd.read_csv(journal)
    assert rows.query("stage == 3")["value"].isna().sum() <= 6 * 2
    assert (verdicts["units"] == 0).tolist() == [True] * 6 + [False] * 24
    lost = rows[rows["value"].isna()].groupby("item")["units"].sum()
    assert verdicts["lost"].tolist() == lost[ITEMS[:6]].tolist() + [0] * 24
    assert verdicts["probability"][:6].between(0.1, 0.9).all()
    assert rows["units"].sum() <= 240


@pytest.mark.parametrize(
    ("changes", "measure", "message"),
    [
        ({"budget": None}, coin, "needs `items`, `stages` and a `budget`"),
        ({"concurrency": 0}, coin, "concurrency must be a whole number"),
        ({"timeout": "1m"}, coin, "timeout must be a number"),
        ({}, lambda item: [1], r"function of \(item, units, rng\)"),
        ({}, "lab.measure", r"function of \(item, units, rng\)"),
    ],
)
def test_bad_input_is_refused_before_any_file_is_made(journal, changes, measure, message):
    with pytest.raises(ValueError, match=message):
        conduct(small_plan(**changes), measure, journal)
    assert not any(journal.parent.iterdir())


@pytest.mark.parametrize(
    "columns",
    [{"successes": "ok", "trials": "units"}, {"value": ["value", "again"]}, {"ignore": ["stage"]}],
)
def test_keys_for_other_tables_leave_the_journal_alone(client, tmp_path, columns):
    plain = conduct(small_plan(), coin, tmp_path / "plain.csv", client)
    assert conduct(small_plan(columns=columns), coin, tmp_path / "keys.csv", client).equals(plain)


def test_a_filter_on_the_journal_is_refused_before_any_call(client, journal):
    with pytest.raises(ValueError, match=r"where\.stage would hide readings"):
        conduct(small_plan(where={"stage": 1}), coin, journal, client)
    assert not journal.exists()


def test_a_code_for_a_lost_reading_is_one(client, journal):
    def measure(item, units, rng):
        return np.full(units, -999.0) if item == "item3" else rng.normal(0.5, 1, units)

    plan = small_plan(kind="continuous", missing=[-999], stages=1)
    with pytest.warns(UserWarning, match="lost reading"):
        conduct(plan, measure, journal, client, retries=0)
    rows = pd.read_csv(journal)
    assert rows["value"].isna().equals(rows["item"] == "item3")


def test_a_worker_with_other_versions_never_unpickles_the_function(client, tmp_path, capsys):
    def pretend(version):
        from pipeline.runtime import worker

        own = vars(worker).setdefault("own_fingerprint", worker.code_fingerprint)
        worker.code_fingerprint = (lambda: version) if version else own

    def unpickled():
        (tmp_path / f"{os.getpid()}.pid").touch()
        return coin

    class Measure:
        def __call__(self, item, units, rng): ...

        def __reduce__(self):
            return unpickled, ()

    (other, _), (_, process) = client.run(os.getpid).items()
    client.run(pretend, "Python 2.7", workers=[other])
    try:
        conduct(small_plan(budget=30, stages=1), Measure(), tmp_path / "readings.csv", client)
    finally:
        client.run(pretend, None, workers=[other])
    assert [int(path.stem) for path in tmp_path.glob("*.pid")] == [process]
    assert "it has Python 2.7" in capsys.readouterr().err
