"""Running an experiment: how busy its slots are, what a call costs, and the permutation example."""

import runpy
import shutil
import time
from collections.abc import Iterator
from functools import partial
from itertools import product
from math import comb
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.timing import Measure, command, seconds, two_workers
from pipeline import Plan, conduct, decide

EXAMPLE = Path(__file__).parents[1] / "examples" / "permutations"
SLOTS, UNIT_SECONDS = 64, 0.2
LEVEL, PERMUTATIONS, SEEDS = 0.05, 9999, 4


def _plan(items: int, budget: int, stages: int, **more: int) -> Plan:
    names = [str(number) for number in range(items)]
    return Plan(items=names, kind="binary", above=0.5, budget=budget, stages=stages, **more)


def slots(folder: Path) -> Iterator[Measure]:
    """From a stage's first call to its last, by the function's own clock."""
    log, journal = folder / "calls.log", folder / "slots.csv"

    def measure(item: str, units: int, rng: np.random.Generator) -> np.ndarray:
        start = time.time()
        time.sleep(UNIT_SECONDS * units)
        with log.open("a") as file:
            file.write(f"{start},{time.time()},{units}\n")
        return rng.random(units) < (int(item) + 0.5) / 200

    conduct(_plan(200, 4000, 3), measure, journal, concurrency=SLOTS)
    calls = pd.read_csv(log, names=["start", "end", "units"]).sort_values("start")
    ends = pd.read_csv(journal).groupby("stage")["units"].sum().cumsum()
    for stage, own in calls.groupby(np.searchsorted(ends, calls["units"].cumsum()) + 1):
        units, span = own["units"].sum(), own["end"].max() - own["start"].min()
        busy = 100 * UNIT_SECONDS * units / (SLOTS * span)
        detail = f"{units:,} units in {len(own):,} calls"
        yield Measure(f"run, 64 slots busy, stage {stage}", busy, "%", detail)


def quick_calls(folder: Path) -> Iterator[Measure]:
    """A whole run on a started cluster, with its planning and deciding, for each call."""
    with two_workers() as client:

        def run(calls: int) -> float:
            plan, journal = _plan(500, calls, 1, units_per_call=1), folder / f"quick{calls}.csv"
            return seconds(
                lambda: conduct(plan, lambda _, n, rng: rng.random(n) < 0.4, journal, client)
            )

        run(1000)
        yield Measure("run, a call that takes no time", run(20_000) / 20, "ms")


def exact_p_values(levels: np.ndarray) -> np.ndarray:
    """Over every split into two equal groups, by pairing subsets of each half of the samples."""
    half = levels.shape[1] // 2
    members = np.array(list(product((0.0, 1.0), repeat=half)))
    by_size = [members[members.sum(1) == size] for size in range(half + 1)]
    counts = []
    for row in levels - levels.mean(1, keepdims=True):
        edge = abs(row[:half].sum()) - 1e-12
        pairs = zip(by_size, reversed(by_size), strict=True)
        below = (
            np.searchsorted(np.sort(left @ row[:half]), -edge - right @ row[half:]).sum()
            for left, right in pairs
        )
        counts.append(2 * sum(below))  # Each split's mirror is as far above.
    return np.array(counts) / comb(2 * half, half)


def permutations(folder: Path) -> Iterator[Measure]:
    folder = Path(shutil.copytree(EXAMPLE, folder / "permutations", ignore=_outputs))
    genes = runpy.run_path(str(folder / "genes.py"))
    pd.DataFrame({"item": list(genes["NAMES"])}).to_csv(folder / "genes.csv", index=False)
    exact = exact_p_values(genes["LEVELS"])
    truth = _significant(exact)
    # SciPy's p-value is (k + 1) / 10,000.
    extreme = np.random.default_rng(0).binomial(PERMUTATIONS, exact, (400, exact.size))
    expected = (_significant((extreme + 1) / (PERMUTATIONS + 1)) != truth).sum(axis=1).mean()

    wrong, times, spent, text = [], [], 0, (folder / "plan.yaml").read_text()
    for seed in range(SEEDS):
        (folder / "plan.yaml").write_text(f"{text}seed: {seed}\n")
        flags = "--measure", "genes.measure", "--journal", f"{seed}.csv"
        times.append(command(folder, "plan", "run", "plan.yaml", *flags)[0])
        verdicts = decide(Plan.read(folder / "plan.yaml"), folder / f"{seed}.csv")
        wrong.append(int((verdicts["decision"] != truth).sum()))
        spent = max(spent, verdicts["units"].sum())
    detail = f"{wrong} by seed; 9,999 permutations of each gene would make {expected:.2f}"
    yield Measure("permutations, wrong decisions", np.mean(wrong), "", detail)
    yield Measure("permutations, share of 9,999 each", spent / PERMUTATIONS / len(exact), "")
    yield Measure("permutations, the whole command", float(np.median(times)), "s")


def scipy_permutations(folder: Path) -> Iterator[Measure]:
    genes = runpy.run_path(str(EXAMPLE / "genes.py"))
    levels, group = genes["LEVELS"], genes["GROUP"]
    truth = _significant(exact_p_values(levels))

    def statistic(treated: np.ndarray, controls: np.ndarray, axis: int) -> np.ndarray:
        return np.abs(treated.mean(axis) - controls.mean(axis))

    options = {
        "n_resamples": PERMUTATIONS,
        "alternative": "greater",
        "random_state": np.random.default_rng(0),
    }
    test = partial(stats.permutation_test, statistic=statistic, **options)
    samples, start = (levels[:, :group], levels[:, group:]), time.perf_counter()
    wrong = (_significant(test(samples, axis=1, batch=100).pvalue) != truth).sum()
    took = time.perf_counter() - start
    yield Measure("scipy's permutation_test, all genes at once", took, "s", detail=f"{wrong} wrong")
    some = list(zip(*samples, strict=True))[::40]
    took = 40 * seconds(lambda: [test(pair) for pair in some])
    yield Measure("scipy's permutation_test, a call a gene", took, "s", detail="from 1 in 40")


def _significant(p_values: np.ndarray) -> np.ndarray:
    return stats.false_discovery_control(p_values, axis=-1) <= LEVEL


def _outputs(_: str, names: list[str]) -> set[str]:
    return set(names) - {"genes.py", "plan.yaml"}


def conducting(folder: Path) -> Iterator[Measure]:
    for part in (slots, quick_calls, permutations, scipy_permutations):
        yield from part(folder)
