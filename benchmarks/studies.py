"""Whole studies, from the command line and on a running cluster."""

import json
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks import sleeper
from benchmarks.timing import Measure, command, seconds, two_workers
from pipeline import load, run, summarize
from pipeline.runtime.cluster import connect
from pipeline.runtime.spec import ClusterSpec

OLFC_3 = ("policies=[olfc]", "p0=0.1", "B=10", "T=3")


def floor() -> float:
    rng = np.random.default_rng(0)
    return statistics.median(seconds(lambda: rng.standard_normal(40_000)) for _ in range(1000))


def fig3(folder: Path) -> Iterator[Measure]:
    before = floor()
    took, peak = command(folder, "sweep", "+experiment=fig3", "cluster.workers=2", cold=True)
    store = folder / "results" / "fig3.zarr"
    facts = json.loads(load(store).attrs["provenance"])[-1]
    yield Measure("fig3, cold, everything included", took, "s", f"{facts['trials']:,} trials")
    unit = (before + floor()) / 2
    yield Measure("The same", took / unit, "× floor", f"of {1e3 * unit:.2f} ms")
    yield Measure("fig3, largest process", peak, "GiB")
    available = facts["threads"] * facts["cluster_seconds"]
    share = 100 * (facts["busy_seconds"] - facts["compile_seconds"]) / available
    detail = (
        f"calibration's included; compiling took {facts['compile_seconds'] / available:.0%} more"
    )
    yield Measure("fig3, workers' time in trials", share, "%", detail)
    took = statistics.median(seconds(lambda: summarize(load(store))) for _ in range(5))
    files = sum(path.is_file() for path in store.rglob("*"))
    yield Measure("Opening and summarising the fig3 store", took, "s", f"{files} files")


def frontier(folder: Path) -> Iterator[Measure]:
    took, peak = command(folder, "sweep", "+experiment=frontier", "cluster.workers=2", cold=True)
    yield Measure("frontier, cold, everything included", took, "s", f"{peak:.2f} GiB")


def start_up(folder: Path) -> Iterator[Measure]:
    for name, argument, status in (("--help", "--help", 0), ("A refused config", "p0=2", 2)):
        times = [command(folder, "sweep", argument, status=status)[0] for _ in range(5)]
        yield Measure(name, statistics.median(times), "s")
    took, _ = command(folder, "sweep", "cluster.workers=2", cold=True)
    yield Measure("The default study, cold", took, "s")


def scaling(folder: Path) -> Iterator[Measure]:
    """Scored OLFC-3 trials on a warm cluster, into a store that already has its β."""
    with two_workers() as client:

        def study(n: int, seeds: int) -> float:
            overrides = (*OLFC_3, f"model.n={n}", f"store='{folder}/scale.zarr'")
            run(*overrides, "seeds=2", "overwrite=true", client=client)
            return seconds(lambda: run(*overrides, f"seeds={2 + seeds}", client=client))

        study(10_000, 500)
        for name, small, large in (
            ("Ten times n, from 10,000", (10_000, 2000), (100_000, 2000)),
            ("Ten times n, to a million", (100_000, 300), (1_000_000, 300)),
            ("Ten times the seeds", (10_000, 2000), (10_000, 20_000)),
        ):
            before, after = study(*small), study(*large)
            yield Measure(name, after / before, "× time", f"{before:.1f} s, {after:.1f} s")


def busy_slots(folder: Path, threads: int, trials: int) -> tuple[float, str]:
    """The percentage of the threads' time that went on sleeping trials, over a whole `run`."""
    options = {"threads_per_worker": threads // 2}
    spec = ClusterSpec("distributed.LocalCluster", options, workers=2)
    study = ("policies=[]", "model.n=4", "B=1", "T=1", f"store='{folder}/slots.zarr'")
    with connect(spec) as client:

        def sweep(seeds: int) -> None:
            policies = {"sleeper": sleeper.Sleeper()}
            run(*study, f"seeds={seeds}", "overwrite=true", client=client, policies=policies)

        sweep(threads)  # The workers import, compile and start their threads.
        worker, own = sum(client.run(time.process_time).values()), time.process_time()
        took = seconds(lambda: sweep(trials))
        worker, own = (
            sum(client.run(time.process_time).values()) - worker,
            time.process_time() - own,
        )
    detail = f"{trials:,} trials in {took:.1f} s; CPU: driver {own:.1f} s, workers {worker:.1f} s"
    return 100 * trials * sleeper.SECONDS / (threads * took), detail


def slots(folder: Path) -> Iterator[Measure]:
    """A cluster is played by the sleeping threads of a worker on each of two cores."""
    for threads in (2, 10, 30, 100, 300, 1000):
        share, detail = busy_slots(folder, threads, 40 * threads)
        yield Measure(f"{threads:,} slots busy, in a run of 12 s", share, "%", detail=detail)
    share, detail = busy_slots(folder, 1000, 200_000)
    yield Measure("1,000 slots busy, 200,000 trials of 0.3 s", share, "%", detail)


def driver(folder: Path) -> Iterator[Measure]:
    """What the driver's process, which holds the scheduler, spends on a task and on a write."""
    with two_workers() as client:

        def cost(*overrides: str) -> float:
            start = time.process_time()
            trivial = (
                "policies=[na]",
                "model.n=10",
                f"store='{folder}/driver.zarr'",
                "overwrite=true",
            )
            run(*trivial, *overrides, client=client)
            return time.process_time() - start

        cost("B=1", "seeds=1")
        base = cost("B=1", "seeds=1")
        task = (cost("B=1", "seeds=3001", "batch=1") - base) / 3000
        site = (cost(f"B={list(range(1, 42))}", "seeds=1") - base) / 40 - task
        yield Measure("Driver's CPU time for a task", 1e3 * task, "ms")
        yield Measure("Driver's CPU time to plan and write a (p0, B)", 1e3 * site, "ms")

        # The same number of tasks as fig3 and ten times as many, each as small as can be.
        memory = []
        for tasks in (2500, 25_000):
            cost("B=1", f"seeds={tasks}", "batch=1")
            memory.append(psutil.Process().memory_info().rss / 2**20)
        detail = f"{memory[0]:.0f} MiB, {memory[1]:.0f} MiB"
        yield Measure(
            "Driver and scheduler's memory, ten times the tasks",
            memory[1] / memory[0],
            "×",
            detail=detail,
        )
