"""One trial, one solve and one dynamic program, on one core."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import plain
from benchmarks.timing import Measure, against_floor, seconds
from pipeline import Belief, allocate
from pipeline.models.interface import Draw
from pipeline.models.two_group.bound import solve_program
from pipeline.models.two_group.model import TwoGroups
from pipeline.numerics.streams import SCORING
from pipeline.policies.olfc import OpenLoopFeedback
from pipeline.policies.olfc_shortcut import trials_for
from pipeline.policies.optimal import following
from pipeline.simulation.scoring import run_trial
from pipeline.simulation.worlds import Simulated

N, P0, B, BETAS = 10_000, 0.1, 10, (0.56, 0.66, 1.0)


def paper(p0: float = P0, n: int = N) -> TwoGroups:
    return TwoGroups(Belief(p0, 0, 1, 0, 1 / 16), n)


def olfc_trial(betas: tuple[float, ...], world: Simulated, draw: Draw) -> tuple[float, ...]:
    """As a study runs it: by the shortcut, unless that does not apply."""
    budget = float(B * N)
    quick = trials_for(betas, world.problem, budget).scores(draw)
    return quick or tuple(run_trial(OpenLoopFeedback(betas), world, draw, budget, len(betas)))


def trials(folder: Path) -> Iterator[Measure]:
    world = Simulated(paper())

    def olfc(seed: int) -> float:
        return olfc_trial(BETAS, world, world.draw((0, SCORING, seed)))[0]

    def ours(policy, seed: int) -> float:
        return run_trial(policy, world, world.draw((0, SCORING, seed)), B * N, 3).risk

    def theirs(seed: int) -> float:
        draw = world.draw((0, SCORING, seed))
        return plain.trial(P0, N, B, BETAS, draw.means, draw.noise)

    time, ratio = against_floor(olfc, 150)
    yield Measure("Floor: 40,000 standard normals", 1e3 * time / ratio, "ms")
    yield Measure("One more OLFC-3 trial", ratio, "× floor", f"{1e3 * time:.2f} ms")
    optimal = following(world.problem, B * N, 3)
    time, optimal_ratio = against_floor(lambda seed: ours(optimal, seed), 150)
    yield Measure("One more optimal trial, T = 3", optimal_ratio, "× floor", f"{1e3 * time:.2f} ms")
    time, plain_ratio = against_floor(theirs, 3)
    excess = np.array([theirs(seed) / olfc(seed) - 1 for seed in range(40)])
    detail = f"{1e3 * time:.0f} ms; its risk {excess.mean():+.2%} ± {excess.std() / 40**0.5:.2%}"
    yield Measure("OLFC-3 trial against plain NumPy", plain_ratio / ratio, "× faster", detail)


def solvers(folder: Path) -> Iterator[Measure]:
    rng = np.random.default_rng(0)
    low, high = np.array([[0.01, -0.2, 0.5, 0, 0], [0.99, 0.2, 2, 0.1, 0.5]])
    belief = Belief(*rng.uniform(low, high, (N, 5)).T)
    time, ratio = against_floor(lambda _: allocate(belief, B * N), 5)
    yield Measure(
        "allocate, 10,000 tests that all differ", ratio, "× floor", f"{1e3 * time:.1f} ms"
    )
    solve_program(paper(), B * N, 2)
    times = [
        seconds(
            lambda p0=p0, b=b: [solve_program(paper(p0), b * N, stages) for stages in (2, 3, 4)]
        )
        for p0 in (0.5, 0.01)
        for b in (0.1, 10, 100)
    ]
    yield Measure("Dynamic programs for T = 2…4, slowest of six (p0, B)", max(times), "s")
