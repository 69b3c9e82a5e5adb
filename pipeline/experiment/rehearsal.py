"""Choosing an experiment's policy by rehearsing it: in the model, or on a labelled pilot."""

import math
import warnings
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from pipeline.common.errors import InputWarning
from pipeline.models.recording import Recording
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.table_solver import has_table
from pipeline.numerics.streams import SAMPLING, generator
from pipeline.policies.interface import BasePolicy
from pipeline.policies.olfc import Olfc, OpenLoopFeedback
from pipeline.policies.optimal import Following
from pipeline.policies.uniform import Uniform
from pipeline.simulation.preparation import prepare_here
from pipeline.simulation.replay import Resampled
from pipeline.simulation.worlds import Simulated, World

# Fixed seeds, so that the same files always give the same answer.
_TUNING_SEED, _JUDGING_SEED = 0, 1
# Tests to simulate for one estimate of the loss, with the table and with the exact solver.
_TABULATED_TESTS, _EXACT_TESTS = 800_000, 90_000
_LARGEST_TABULATED, _LARGEST_EXACT = 10_000, 1500
_MOST_TRIALS = 360
_DEPTHS = (0.15, 0.5, 1.0)  # Shares of a pilot's replicates at which the model is checked.


@dataclass(frozen=True)
class Comparison:
    """One policy's loss in the model and on the pilot, with the pilot's replicates as a cap."""

    name: str
    predicted: float
    replayed: float
    disagree: bool


def best_policy(
    problem: TwoGroups, budget: float, stages: int, pilot: Recording | None = None
) -> tuple[str, BasePolicy]:
    needs_program = not problem.obstacle(stages)
    world = None if pilot is None else _resampled(problem, budget, pilot)
    if world is not None:
        name, policy, _ = _winner(world, budget, stages)
        if name != "optimal" or world.problem is problem:
            return name, policy
    elif pilot is not None:
        warn_of_shallow(pilot, budget / problem.n)
    if needs_program:
        return "optimal", Following(problem.program(budget, stages))
    return "olfc", _calibrated(Simulated(problem), budget, stages)


def rehearse(
    problem: TwoGroups, budget: float, stages: int, pilot: Recording, only_uniform: bool = False
) -> Comparison | None:
    """The best policy on resamples of the pilot, or None if the budget would exhaust the pilot."""
    if (world := _resampled(problem, budget, pilot)) is None:
        return None
    name, policy, replayed = _winner(world, budget, stages, only_uniform)
    predicted = expected_loss(Simulated(world.problem), policy, budget, stages)
    # A pilot is itself a sample, and its errors are roughly a Poisson count.
    chance = math.sqrt(
        max(predicted, 1) * max(problem.miss_cost, 1) * problem.n / len(pilot.labels)
    )
    disagree = abs(replayed - predicted) > max(0.2 * predicted, 2.5 * chance)
    return Comparison(name, predicted, replayed, disagree)


def _resampled(problem: TwoGroups, budget: float, pilot: Recording) -> World | None:
    depth = depth_of(pilot)
    if budget > depth * problem.n:
        return None
    caps = depth if problem.caps is None else max(min(depth, problem.caps.max()), 1)
    if not (problem.whole_units and np.all(problem.caps == caps)):
        problem = replace(problem, whole_units=True, max_units=caps)
    return Resampled(problem, pilot)


def _winner(
    world: World, budget: float, stages: int, only_uniform: bool = False
) -> tuple[str, BasePolicy, float]:
    """The policy of least loss, after its name and before that loss."""
    problem, rivals = world.problem, dict[str, BasePolicy](na=Uniform())
    if not only_uniform:
        rivals["olfc"] = _calibrated(world, budget, stages)

    def judged(name: str, policy: BasePolicy) -> tuple[str, BasePolicy, float]:
        return name, policy, expected_loss(world, policy, budget, stages)

    # The program can take long, so it stays on this thread, which Ctrl-C reaches.
    with ThreadPoolExecutor(1) as pool:
        quick, slow = pool.map(judged, rivals, rivals.values()), []
        if not only_uniform and not problem.obstacle(stages):
            program = problem.program(problem.budget_for(budget / problem.n), stages)
            slow.append(judged("optimal", Following(program)))
        return min([*quick, *slow], key=lambda result: result[2])


def expected_loss(world: World, policy: BasePolicy, budget: float, stages: int) -> float:
    # The optimal policy's tables are by class, so it needs a problem that has all the classes.
    sample, trials = _sample(world, _JUDGING_SEED, 1, not isinstance(policy, Following))
    loss = sample.mean_loss(policy, budget / world.problem.n, stages, _JUDGING_SEED, trials)
    return loss * world.problem.n / sample.problem.n


def depth_of(pilot: Recording) -> int:
    """How many replicates a typical item of the pilot has."""
    return int(np.median(pilot.counts))


def warn_of_shallow(pilot: Recording, per_test: float) -> None:
    warnings.warn(
        f"the pilot has {depth_of(pilot)} replicates an item, too few to rehearse {per_test:.3g} "
        "units an item, so this rests on the Gaussian model alone",
        InputWarning,
        stacklevel=2,
    )


def misfit(problem: TwoGroups, pilot: Recording) -> Comparison | None:
    """The worst disagreement in one uniform stage. It depends on no budget, and on no reading."""
    depths = sorted({max(round(share * depth_of(pilot)), 1) for share in _DEPTHS})
    return worst_of(rehearse(problem, each * problem.n, 1, pilot, True) for each in depths)


def worst_of(comparisons: Iterable[Comparison | None]) -> Comparison | None:
    differing = (each for each in comparisons if each and each.disagree)
    return max(differing, key=lambda each: abs(each.replayed - each.predicted), default=None)


def warn_of_misfit(worst: Comparison | None, consequence: str) -> None:
    if worst is not None:
        warnings.warn(
            f"the Gaussian model fits the pilot badly: where it predicts a loss of "
            f"{worst.predicted:.3g}, a replay gives {worst.replayed:.3g}. {consequence}",
            InputWarning,
            stacklevel=2,
        )


def _calibrated(world: World, budget: float, stages: int) -> BasePolicy:
    if stages == 1:
        return OpenLoopFeedback((1.0,))
    # The recursion runs about T²/2 stages for each candidate; this keeps its time level.
    sample, trials = _sample(world, _TUNING_SEED, max(stages * (stages - 1) // 2, 2), shrink=True)
    tuned = prepare_here(Olfc(trials), sample, budget / world.problem.n, stages, _TUNING_SEED)
    assert isinstance(tuned, OpenLoopFeedback)
    # A stage that spends nothing would leave no readings to show that it had passed; put it last.
    betas = [beta for beta in tuned.betas if beta > 0]
    return OpenLoopFeedback((*betas, *[1.0] * (stages - len(betas))))


def _sample(world: World, seed: int, thrift: int, shrink: bool) -> tuple[World, int]:
    """A few seconds' worth of trials, on a random sample of the tests if they are many."""
    problem = world.problem
    assert isinstance(problem, TwoGroups)
    fast = has_table(problem)
    largest = _LARGEST_TABULATED if fast else _LARGEST_EXACT
    if problem.n > largest and (shrink or problem.homogeneous):
        sample = generator((seed, SAMPLING)).choice(problem.n, largest, replace=False)
        world = replace(world, problem=problem.subset(np.sort(sample)))
    trials = min((_TABULATED_TESTS if fast else _EXACT_TESTS) // world.problem.n, _MOST_TRIALS)
    return world, max(trials // thrift, 2)
