"""The budget bounds what a service can bill, and each reading that came back is kept."""

import asyncio
import json
import os
import subprocess
import sys
import time
from email.utils import formatdate
from urllib.error import HTTPError

import numpy as np
import pandas as pd
import pytest

import pipeline
from benchmarks.billing import Service, audit, client_of, faulty_run, plan_of, serving
from pipeline import conduct
from pipeline.runtime.cluster import connect
from pipeline.runtime.spec import LOCAL, ClusterSpec
from tests.experiment.measuring.lab import ITEMS, calls_in, coin, logged, small_plan
from tests.support import ROOT, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def own_client():
    """Workers that may be killed."""
    with connect(ClusterSpec(LOCAL, workers=1)) as client:
        yield client


@pytest.mark.parametrize("seed", range(4))
def test_mixed_faults(own_client, tmp_path, seed):
    found = faulty_run(seed, tmp_path, own_client)
    assert (found.overspent, found.repeated, found.missing) == (0, 0, 0)
    assert found.used > 0.7
    assert len(found.faults) > 2


@pytest.mark.parametrize("fault", ["none", "cap", "500", "garbage", "replace"])
@pytest.mark.usefixtures("short_waits")
def test_the_journal_is_the_services_bill(client, journal, fault):
    service = Service({fault: 0.9 if fault == "cap" else 0.2}, journal)
    with serving(service) as url:
        conduct(plan_of(240, 2, units_per_call=5), client_of(url), journal, client)
    rows = pd.read_csv(journal)
    assert service.seen[fault] > 3
    assert 230 <= service.bill == rows["units"].sum() <= 240
    assert sorted(rows["value"].dropna()) == sorted(service.given)


def test_values_beside_a_wrong_one_or_before_an_error_are_kept(client, journal, capsys):
    def measure(item, units, rng):
        yield from {"item0": [1, -999, 0.5, "no"], "item1": [1, np.inf]}.get(item, [1] * units)
        if item == "item1":
            raise OSError("reset")

    plan = small_plan(budget=240, stages=1, units_per_call=4, missing=[-999])
    verdicts = conduct(plan, measure, journal, client)
    assert verdicts["units"].tolist() == [2, 2] + [8] * 28
    assert "has 228 readings, and at most 240 of 240 units" in capsys.readouterr().err


def test_only_the_item_that_kills_workers_loses_readings(own_client, tmp_path, journal):
    def measure(item, units, rng):
        time.sleep(0.02)
        return os._exit(1) if item == "item3" else [1] * units

    plan, log = small_plan(items=ITEMS[:10], budget=100, stages=1, retries=1), tmp_path / "log"
    verdicts = conduct(plan, logged(log, measure), journal, own_client, concurrency=3)
    assert calls_in(log)["units"].sum() <= 100
    assert set(pd.read_csv(journal).query("value.isna()")["item"]) == {"item3"}
    assert verdicts["units"].tolist() == [10, 10, 10, 0] + [10] * 6


@pytest.mark.parametrize("timeout", [None, 30])
def test_async_calls_share_one_loop(client, tmp_path, journal, timeout):
    turn, log = asyncio.Semaphore(1), tmp_path / "log"

    async def measure(item, units, rng):
        with log.open("a") as file:
            file.write(f"{os.getpid()},{id(asyncio.get_running_loop())}\n")
        async with asyncio.timeout(5), turn:
            await asyncio.sleep(0.002)
        return [1] * units

    plan = small_plan(budget=60, stages=1, retries=0)
    verdicts = conduct(plan, measure, journal, client, concurrency=8, timeout=timeout)
    calls = pd.read_csv(log, names=["process", "loop"])
    assert verdicts["units"].sum() == len(calls) == 60
    assert calls.groupby("process")["loop"].nunique().max() == 1


def test_an_async_function_may_yield_its_values(client, journal):
    async def measure(item, units, rng):
        yield 1
        if item == "item3":
            raise OSError("reset")

    plan = small_plan(budget=120, stages=1, units_per_call=2)
    verdicts = conduct(plan, measure, journal, client)
    assert verdicts["units"].tolist() == [2 if item == "item3" else 4 for item in ITEMS]


def test_a_rate_limit_costs_no_retry_and_no_budget(client, journal, capsys):
    service = Service({"429": 0.2, "503": 0.1})
    with serving(service) as url:
        verdicts = conduct(plan_of(60, 1, retries=0), client_of(url), journal, client)
    assert verdicts["units"].sum() == service.bill == 60
    refused = service.seen["429"] + service.seen["503"]
    assert f"Calls for {refused} more readings were refused" in capsys.readouterr().err


@pytest.mark.parametrize(
    "refusal",
    [
        lambda: pipeline.Wait(1),
        lambda: HTTPError("", 429, "", {"Retry-After": "1"}, None),
        lambda: HTTPError("", 503, "", {"Retry-After": formatdate(time.time() + 2)}, None),
    ],
)
def test_a_refusal_pauses_all_calls_and_halves_them(client, tmp_path, journal, refusal):
    log, refused = tmp_path / "log", tmp_path / "refused"

    def measure(item, units, rng):
        if item == "item3" and not refused.exists():
            refused.write_text(str(time.time()))
            raise refusal()
        time.sleep(0.2)
        return [1] * units

    plan = small_plan(items=ITEMS[:16], budget=32, stages=1, retries=0)
    verdicts = conduct(plan, logged(log, measure), journal, client, concurrency=8)
    assert verdicts["units"].sum() == 32
    since = calls_in(log)["time"] - float(refused.read_text())
    assert not since.between(0.5, 0.99).any()
    after = since[since > 0.5]
    assert 0 < (after < after.min() + 0.2).sum() <= 5


@pytest.mark.parametrize("change", ["delete", "shorten", "edit"])
def test_a_journal_that_another_program_changes_is_put_back(client, journal, change):
    def measure(item, units, rng):
        if item == "item3":
            text = journal.read_text()
            journal.unlink() if change == "delete" else journal.write_text(
                text[:40] + "a note" * (change == "edit")
            )
        return coin(item, units, rng)

    verdicts = conduct(small_plan(budget=30, stages=1), measure, journal, client, concurrency=1)
    assert verdicts["units"].tolist() == [1] * 30
    others = [path.read_text() for path in journal.parent.glob("*.replaced-*")]
    assert ["a note" in text for text in others] == [True] * (change == "edit")


@pytest.mark.parametrize(
    ("setup", "draw"),
    [
        ("shared = np.random.default_rng(0)", "shared.normal()"),
        ("random.seed(0)", "random.gauss()"),
        ("shared = {'a': random.Random(0)}", "shared['a'].gauss()"),
        ("shared = np.random.RandomState(0); lock = threading.Lock()", "lock and shared.normal()"),
        ("np.random.seed(0); lock = threading.Lock()", "lock and np.random.normal()"),
    ],
)
def test_a_generator_at_module_level_does_not_repeat(client, tmp_path, monkeypatch, setup, draw):
    name = f"lab_{tmp_path.name}"
    (tmp_path / f"{name}.py").write_text(
        f"import random, threading, time\nimport numpy as np\n{setup}\n"
        f"def measure(item, units, rng):\n    time.sleep(0.01)\n    return [{draw}]\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    measure, journal = __import__(name).measure, tmp_path / "readings.csv"
    for budget in (48, 72):
        conduct(plan_of(budget, 1), measure, journal, client)
    assert pd.read_csv(journal)["value"].nunique() == 72


LEAKY = """
import http.client, logging, os, warnings

def measure(item, units, rng):
    key = os.environ["SERVICE_API_KEY"]
    print("using", key.strip())
    warnings.warn(f"{key!r} expires soon")
    logging.error("sent Bearer t0ken-of-another-kind")
    http.client.HTTPConnection("127.0.0.1").putrequest("GET", f"/?k={key}")
"""


def test_no_key_reaches_the_output_or_the_files(tmp_path):
    plan = {"items": ITEMS[:4], "kind": "binary", "above": 0.5, "budget": 4, "stages": 1}
    (tmp_path / "plan.yaml").write_text(json.dumps(plan))
    (tmp_path / "lab.py").write_text(LEAKY)
    words = "run", "plan.yaml", "--measure", "lab.measure", "--concurrency", "1", "--retries", "0"
    done = subprocess.run(
        [sys.executable, "-m", "pipeline.plan", *words],
        cwd=tmp_path,
        env=os.environ | {"SERVICE_API_KEY": "sk-hush123\r"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    written = "".join(path.read_text() for path in tmp_path.glob("readings.*"))
    assert done.returncode == 1
    assert "InvalidURL" in done.stderr
    assert "expires soon" in done.stderr
    for secret in ("hush123", "t0ken"):
        assert secret not in done.stdout + done.stderr + written
    assert "Dashboard" not in done.stderr


def test_after_a_kill_the_excess_is_at_most_the_calls_in_flight(client, tmp_path):
    service, journal = Service({"none": 0.1}, seconds=0.02), tmp_path / "readings.csv"
    with serving(service) as url:
        script = (
            "from distributed import Client\nfrom pipeline import conduct\n"
            "from benchmarks.billing import client_of, plan_of\n"
            f"conduct(plan_of(600, 2, units_per_call=2, concurrency=12), client_of({url!r}), "
            f"{str(journal)!r}, Client({client.scheduler.address!r}))"
        )
        with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as driver:
            try:
                wait_until(lambda: service.bill > 60 or driver.poll())
            finally:
                driver.kill()  # The workers live on.
        assert service.bill < 600
        conduct(plan_of(600, 2, units_per_call=2, concurrency=12), client_of(url), journal, client)
    found = audit(service, journal, 600, 0)
    assert found.repeated == 0
    assert found.missing <= found.overspent <= 12 * 2
