"""A paid service that keeps its own bill and misbehaves, and seeded runs against it.

`python -m benchmarks.billing` makes 100 such runs, which takes several minutes.
"""

import io
import json
import os
import shutil
import tempfile
import threading
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
import pandas as pd

from pipeline import Plan
from pipeline.experiment.measuring.conductor import carry_out
from pipeline.runtime.cluster import connect
from pipeline.runtime.spec import LOCAL, ClusterSpec

ITEMS = [str(number) for number in range(12)]
TIMEOUT = 2.0
#: Each fault's chance on a request, in a run that has it.
FAULTS = {
    "none": 0.2,  # One of the readings is None.
    "cap": 0.5,  # At most two readings are given, and billed.
    "429": 0.04,
    "503": 0.03,
    "400": 0.05,
    "500": 0.1,  # Billed, as the rest are.
    "garbage": 0.05,
    "hang": 0.01,
    "crash": 0.01,  # The caller's process ends when it has the reply.
    "replace": 0.04,  # A sync tool replaces the journal.
}


@dataclass
class Service:
    """`given` has each reading that was sent in a good reply. No two are equal."""

    faults: dict[str, float]
    journal: Path | None = None
    seed: int = 0
    seconds: float = 0.003
    bill: int = 0
    given: list[float] = field(default_factory=list)
    seen: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self._rng, self._lock = np.random.default_rng(self.seed), threading.Lock()

    def reply(self, item: str, units: int) -> tuple[int, object]:
        with self._lock:
            drawn = [name for name, chance in self.faults.items() if self._rng.random() < chance]
            fault = drawn[-1] if drawn else ""
            self.seen[fault] += 1
            if fault in ("429", "503", "400"):
                return int(fault), None
            count = min(units, 2) if fault == "cap" else units
            values = self._rng.normal(int(item) / 6 - 1, 1, count).round(9)
            self.bill += values.size
            readings = [None, *values[1:]] if fault == "none" else list(values)
            if fault not in ("500", "garbage", "hang", "crash"):
                self.given += [each for each in readings if each is not None]
            if fault == "replace" and self.journal:
                shutil.copy(self.journal, copy := self.journal.with_name("copy"))
                copy.replace(self.journal)
        time.sleep(1.5 * TIMEOUT if fault == "hang" else self.seconds)
        return 500 if fault == "500" else 200, fault if fault in ("garbage", "crash") else readings


@contextmanager
def serving(service: Service) -> Iterator[str]:
    """Gives the service's URL, on loopback."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status, body = service.reply(*asked)
            with suppress(OSError):  # The caller may have gone.
                self.send_response(status)
                self.send_header("Retry-After", "0.05")
                self.end_headers()
                self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket.listen(128)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def client_of(url: str):
    def measure(item, units, rng):
        request = Request(url, json.dumps([item, units]).encode())
        with build_opener(ProxyHandler({})).open(request) as reply:
            readings = json.load(reply)
        if readings == "crash":
            os._exit(1)
        return readings

    return measure


def plan_of(budget: int, stages: int, **more: float) -> Plan:
    return Plan(items=ITEMS, kind="continuous", above=0, budget=budget, stages=stages, **more)


class Audit(NamedTuple):
    """The service's records against the journal.

    Attributes:
        overspent: the units billed beyond the budget.
        repeated: the journal's readings that are there twice, or were never given.
        missing: those given but not in the journal, beyond what dying workers were holding.
    """

    overspent: int
    repeated: int
    missing: int
    used: float  # The share of the budget that was billed.
    faults: Counter[str]


def audit(service: Service, journal: Path, budget: int, held_by_a_worker: int) -> Audit:
    kept = pd.read_csv(journal)["value"].dropna().tolist()
    repeated = len(kept) - len(set(kept) & set(service.given))
    missing = len(set(service.given) - set(kept)) - service.seen["crash"] * held_by_a_worker
    overspent = max(service.bill - budget, 0)
    return Audit(overspent, repeated, max(missing, 0), service.bill / budget, service.seen)


def faulty_run(seed: int, folder: Path, client) -> Audit:
    """A run with about half of the kinds of fault, and with settings that the seed chooses."""
    rng, journal = np.random.default_rng(seed), folder / f"{seed}.csv"
    service = Service({k: v for k, v in FAULTS.items() if rng.random() < 0.5}, journal, seed)
    budget, stages, slots, most = map(int, rng.integers([100, 1, 1, 2], [300, 4, 13, 7]))
    plan = plan_of(budget, stages, concurrency=slots, units_per_call=most, retries=seed % 3)
    calling = plan.calling.but(timeout=TIMEOUT)
    with serving(service) as url, warnings.catch_warnings(action="ignore"):
        for _ in range(3):  # A run that stops for its failures is resumed, as a user would.
            with suppress(RuntimeError):
                carry_out(plan, client_of(url), journal, calling, client=client)
                break
    return audit(service, journal, budget, (slots - 1) * most)


def main(runs: int = 100) -> None:
    audits = []
    cluster = ClusterSpec(LOCAL, workers=2, dashboard=False)
    with tempfile.TemporaryDirectory() as folder, connect(cluster) as client:
        for seed in range(runs):
            with redirect_stderr(io.StringIO()):
                audits.append(faulty_run(seed, Path(folder), client))
            print(seed, audits[-1], flush=True)
    found = pd.DataFrame(audits)
    print(found[["overspent", "repeated", "missing"]].sum().to_string())
    print(f"{found['used'].mean():.1%} of a budget was billed, on average")
    print(f"Requests, by their fault: {dict(sum(found['faults'], Counter()))}")


if __name__ == "__main__":
    main()
