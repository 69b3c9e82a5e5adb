"""Timing calls and commands, and printing a result."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from distributed import Client

from pipeline.config.cluster import cluster_spec
from pipeline.runtime.cluster import connect


@dataclass(frozen=True)
class Measure:
    name: str
    value: float
    unit: str
    detail: str = ""

    def __str__(self) -> str:
        value = f"{self.value:.3g}" if self.value < 1000 else f"{self.value:,.0f}"
        return f"{self.name:<58}{value:>9} {self.unit:<10}{self.detail}".rstrip()


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def against_floor(call: Callable[[int], object], count: int) -> tuple[float, float]:
    """Median seconds a call, and the median ratio to the floor, which is timed in between."""
    rng, times, ratios = np.random.default_rng(0), [], []
    for repeat in range(8):
        numbers = range(repeat * count, (repeat + 1) * count)
        own = seconds(lambda numbers=numbers: [call(number) for number in numbers]) / count
        floor = seconds(lambda: [rng.standard_normal(40_000).size for _ in range(200)]) / 200
        times.append(own)
        ratios.append(own / floor)
    return statistics.median(times[1:]), statistics.median(ratios[1:])  # The first warms up.


def command(
    folder: Path, module: str, *arguments: str, cold: bool = False, status: int = 0
) -> tuple[float, float]:
    """A command's seconds, and the peak GiB of its largest process. `cold` compiles anew."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as log:
        environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cold else {})
        start, peak = time.perf_counter(), 0
        words = [sys.executable, "-m", f"pipeline.{module}", *arguments]
        process = psutil.Popen(words, cwd=folder, env=environment, stdout=log, stderr=log)
        for tick in range(sys.maxsize):
            if process.poll() is not None:
                break
            if tick % 100 == 0:  # This reads every process's entry, on the command's own cores.
                with suppress(psutil.NoSuchProcess):
                    family = process, *process.children(True)
            for each in family if tick % 20 == 0 else ():
                with suppress(psutil.NoSuchProcess):
                    peak = max(peak, each.memory_info().rss)
            time.sleep(0.01)
        if process.returncode != status:
            log.seek(0)
            raise subprocess.SubprocessError(log.read()[-2000:])
        return time.perf_counter() - start, peak / 2**30


@contextmanager
def two_workers() -> Iterator[Client]:
    """The cluster that a sweep would start."""
    with connect(cluster_spec({"_target_": "distributed.LocalCluster", "workers": 2})) as client:
        yield client
