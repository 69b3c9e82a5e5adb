"""Two groups with any likelihood: a trial's time, the distance from the bound, the experiments."""

import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.kernels import BETAS, P0, B, N, olfc_trial, paper
from benchmarks.timing import Measure, command, two_workers
from pipeline import run, summarize
from pipeline.models.catalogue import Limits
from pipeline.models.grid.groups.spec import GroupsSpec
from pipeline.numerics.streams import SCORING
from pipeline.policies.olfc import OpenLoopFeedback
from pipeline.simulation.scoring import run_trial
from pipeline.simulation.worlds import Simulated

SPREAD = {"distribution": "lognorm", "args": [0.5, 1, 1]}


def poisson_trial(n: int, means1: float | dict = 2.0) -> Callable[[int], object]:
    models, _ = GroupsSpec(n, "poisson", 1.0, means1, 1.0).simulated((P0,), Limits(True, None))
    world, policy = Simulated(models[P0]), OpenLoopFeedback(BETAS)
    return lambda seed: run_trial(policy, world, world.draw((0, SCORING, seed)), B * n, 3)


def paper_trial() -> Callable[[int], object]:
    """As a study runs it, by its compiled shortcut. No other part has kept these draws."""
    world = Simulated(paper())
    return lambda seed: olfc_trial(BETAS, world, world.draw((1, SCORING, seed)))


def milliseconds(count: int, *trials: Callable[[int], object]) -> list[float]:
    """Each one's median processor time, its draw included. They take turns, ten trials each."""
    times = [[] for _ in trials]
    for first in range(0, count, 10):
        for trial, own in zip(trials, times, strict=True):
            for seed in range(first, first + 10):
                start = time.process_time()
                trial(seed)
                own.append(time.process_time() - start)
    return [1e3 * statistics.median(own) for own in times]


def groups(folder: Path) -> Iterator[Measure]:
    yield from trial_times()
    yield from distances(folder)


def trial_times() -> Iterator[Measure]:
    papers, own, spread = milliseconds(
        600, paper_trial(), poisson_trial(N), poisson_trial(N, SPREAD)
    )
    detail = f"{own:.2f} ms against {papers:.2f} ms"
    yield Measure("An OLFC-3 trial of 10,000 Poisson tests", own / papers, "× paper's", detail)
    detail = f"{spread:.2f} ms"
    yield Measure("The same with log-normal means", spread / papers, "× paper's", detail)
    sizes = N, 10 * N, 100 * N
    times = milliseconds(10, *map(poisson_trial, sizes))
    for n, before, after in zip(sizes[1:], times, times[1:], strict=False):
        name = f"Ten times the Poisson tests, to {n:,}"
        yield Measure(name, after / before, "×", f"{after:.0f} ms")


def distances(folder: Path) -> Iterator[Measure]:
    study = "model=groups", "policies=[na,olfc,optimal]", "B=6", "T=[2,3,4]", "seeds=200"
    with two_workers() as client:
        ds = run(*study, f"store='{folder}/poisson.zarr'", client=client)
    cells = summarize(ds).assign(bound=ds.bound).sel(p0=P0, B=6)
    equal = cells.sel(policy="na", T=1)
    yield Measure(
        "Poisson errors of na", float(equal.risk), "", f"{equal.risk:.1f} ± {equal.risk_se:.1f}"
    )
    for stages in (2, 3, 4):
        for policy in ("optimal", "olfc"):
            cell = cells.sel(policy=policy, T=stages)
            excess, error = 100 * (cell.risk / cell.bound - 1), 100 * cell.risk_se / cell.bound
            name, detail = f"{policy}-{stages}", f"± {error:.1f}, of {cell.bound:.2f} errors"
            yield Measure(f"Poisson errors of {name} above the bound", float(excess), "%", detail)


def experiments(folder: Path) -> Iterator[Measure]:
    for name in ("photons", "spectrum"):
        took, peak = command(folder, "sweep", f"+experiment={name}", "cluster.workers=2", cold=True)
        yield Measure(f"{name}, cold, everything included", took, "s", f"{peak:.2f} GiB")
