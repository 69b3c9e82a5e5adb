"""`run` and the examples, as users start them."""

import json
import os
import random
import runpy
import signal
import subprocess
import sys
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import pipeline
from benchmarks.conduct import exact_p_values
from pipeline.plan import main
from tests.experiment.measuring.lab import ITEMS, calls_in, coin, rows_of, small_plan
from tests.support import ROOT, wait_until

LAB = """
import threading, time

lock = threading.Lock()  # This cannot be sent, so the workers import the file.
print("loading")

def measure(item, units, rng):
    with lock, open(__file__.replace("lab.py", "log"), "a") as file:
        file.write(f"{item}:{rng.bit_generator.state['state']['state']},{item},{units},0\\n")
    print("measuring")
    time.sleep(0.03)
    return rng.random(units) < (int(item[4:]) + 0.5) / 30
"""
RUN = "run", "plan.yaml", "--measure", "lab.measure", "--concurrency", "3"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    plan = {"items": ITEMS, "kind": "binary", "above": 0.5, "budget": 240, "stages": 2}
    (tmp_path / "plan.yaml").write_text(json.dumps(plan))
    (tmp_path / "lab.py").write_text(LAB)
    (tmp_path / "log").touch()
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_killed_runs_end_as_an_unbroken_one_and_repeat_only_calls_in_flight(folder, client, capsys):
    words, log = [sys.executable, "-m", "pipeline.plan", *RUN], folder / "log"
    moments = sorted(random.Random(0).sample(range(5, 200), 2))
    for moment, number in zip(moments, (signal.SIGKILL, signal.SIGINT), strict=True):
        with subprocess.Popen([*words, "cluster.workers=1"], start_new_session=True) as process:
            try:
                wait_until(lambda moment=moment: log.read_text().count("\n") >= moment)
            finally:
                os.killpg(process.pid, number)
        assert process.returncode in (-signal.SIGKILL, 128 + signal.SIGINT)
    remote = "cluster=remote", f"cluster.address={client.scheduler.address}"
    last = subprocess.run([*words, *remote], capture_output=True, text=True, timeout=300)
    assert last.returncode == 0, last.stderr

    pipeline.conduct(small_plan(), coin, "unbroken.csv", client)
    assert rows_of(folder / "readings.csv") == rows_of(folder / "unbroken.csv")
    assert main(["decide", "plan.yaml", "unbroken.csv", "--plot", "verdicts.png"]) == 0
    assert last.stdout == capsys.readouterr().out
    assert (folder / "verdicts.png").read_bytes().startswith(b"\x89PNG")
    calls = calls_in(log)["call"]
    assert calls.nunique() == 240
    assert calls.duplicated().sum() <= 3  # Ctrl-C waits for those in flight.


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["budget=9"], "keys go in the plan"),
        (["--measure", "absent.measure"], "--measure=absent.measure cannot be imported"),
        (["--retries", "-1"], "retries must be a whole number"),
    ],
)
def test_bad_arguments(folder, capsys, words, message):
    assert main([*RUN, *words]) == 2
    assert message in capsys.readouterr().err


def test_the_permutations_estimate_the_exact_p_values():
    genes = runpy.run_path(str(ROOT / "examples/permutations/genes.py"))
    exact, rng = exact_p_values(genes["LEVELS"][:8]), np.random.default_rng(0)
    found = [genes["measure"](name, 10_000, rng).mean() for name in list(genes["NAMES"])[:8]]
    assert (np.abs(found - exact) <= 4 * np.sqrt(exact * (1 - exact) / 10_000) + 1e-4).all()

    row = rng.normal(size=8)
    gaps = np.abs([2 * sum(group) - row.sum() for group in combinations(row, 4)])
    assert exact_p_values(row[None]) == pytest.approx([np.mean(gaps >= gaps[0] - 1e-9)])


class MockModel(BaseHTTPRequestHandler):
    """Answers prompt k rightly k times in 19. It has a rate limit, a cap, and empty replies."""

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        with self.server.turn:
            self.server.requests += 1
            refused = self.server.requests % 25 == 0
            draws = self.server.rng.random((2, min(body["n"], 4)))
            self.server.bill += 0 if refused else draws.shape[1]
        right = draws[0] < int(body["messages"][0]["content"]) / 19
        texts = np.where(draws[1] < 0.03, None, np.where(right, "It is 42.", "No."))
        self.send_response(429 if refused else 200)
        self.send_header("Retry-After", "0")
        self.end_headers()
        choices = [{"message": {"content": text}} for text in texts]
        self.wfile.write(json.dumps({"choices": choices}).encode())

    def log_message(self, *_):
        pass


@pytest.mark.filterwarnings("ignore:.*lost reading")
def test_the_prompts_example_sorts_by_pass_rate(tmp_path, monkeypatch, client):
    script = ROOT / "examples/prompts/sort_prompts.py"
    assert script.read_text().partition("import pipeline\n")[2] in (
        ROOT / "docs/conduct.md"
    ).read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pipeline, "conduct", partial(pipeline.conduct, client=client))
    (tmp_path / "answers.json").write_text(json.dumps({str(k): "42" for k in range(20)}))
    with ThreadingHTTPServer(("127.0.0.1", 0), MockModel) as server:
        server.turn, server.requests, server.rng = threading.Lock(), 0, np.random.default_rng(0)
        server.bill = 0
        server.socket.listen(64)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        settings = {"URL": f"http://127.0.0.1:{server.server_port}", "KEY": "-", "no_proxy": "*"}
        before = client.run(lambda: dict(os.environ))
        client.run(lambda: os.environ.update(settings))
        try:
            runpy.run_path(str(script))
        finally:
            server.shutdown()
            for worker, old in before.items():
                client.run(
                    lambda o: os.environ.clear() or os.environ.update(o), old, workers=[worker]
                )
    ranked = pd.read_csv("sorted.csv")
    assert server.bill == 2000 > ranked["units"].sum() > 1900
    assert ranked["item"].corr(ranked["estimate"]) > 0.9
    assert set(range(15, 20)) <= set(ranked.query("decision == 1")["item"]) <= set(range(5, 20))


POOL = """
import subprocess, sys
from concurrent.futures import ProcessPoolExecutor

def one(_):
    return int(subprocess.check_output([sys.executable, "-S", "-c", "print(1)"]))

def measure(item, units, rng):
    with ProcessPoolExecutor(1) as pool:
        return list(pool.map(one, range(units)))
"""


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_process_pool_works_or_its_remedy_is_named(tmp_path, monkeypatch, client):
    (tmp_path / "pooled.py").write_text(POOL)
    monkeypatch.syspath_prepend(tmp_path)
    measure, plan = __import__("pooled").measure, small_plan(items=ITEMS[:2], budget=2, stages=1)
    verdicts = pipeline.conduct(plan, measure, tmp_path / "own.csv", concurrency=1)
    assert verdicts["units"].tolist() == [1, 1]
    with pytest.raises(RuntimeError, match=r"distributed\.worker\.daemon=False"):
        pipeline.conduct(plan, measure, tmp_path / "daemonic.csv", client)
