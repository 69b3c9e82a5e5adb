"""A whole trial of a screening baseline in one compiled call.

These trials are most of the paper's study. The call touches only the survivors, and scores the
original and the Bayesian decisions at once. It gives what `run_trial` gives, up to rounding.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pipeline.models.interface import Draw
from pipeline.models.two_group.belief import log_likelihood_ratio
from pipeline.models.two_group.draws import GaussianDraw
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.screen import survival_log_odds
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.jit import jit
from pipeline.numerics.losses import expected_losses

Tests = NDArray[np.uint32]  # Twice each test's number, plus 1 if it is an alternative.
Parabola = tuple[float, float, float]  # The coefficients of y², y and 1.

_ORIGINAL, _BAYESIAN = range(2)
_RISK, _LOSS, _FALSE_ALARMS, _MISSES, _SPENT = range(5)  # The first fields of `TrialScores`.
_BLOCK = 64


def can_screen(problem: TwoGroups) -> bool:
    return problem.homogeneous and not problem.whole_units and problem.caps is None


class ScreeningShortcut:
    """Trials of several (critical_z, schedule, bayesian) rules.

    Rules that differ only in their decisions, as `ds` and `dsb` do, share one simulation.
    """

    has_same_bits = False

    def __init__(
        self, rules: Sequence[tuple[float, Floats, bool]], problem: TwoGroups, budget: float
    ) -> None:
        self.given = problem.columns[:, 0].copy(), problem.noise_var, problem.miss_cost, budget
        self.stages = 1 + max(len(schedule) for _, schedule, _ in rules)
        numbers: dict[tuple[float, bytes], int] = {}
        designs, self.rows = np.zeros((len(rules), self.stages, 3)), np.empty(len(rules), int)
        for row, (critical_z, schedule, bayesian) in enumerate(rules):
            number = numbers.setdefault((critical_z, schedule.tobytes()), len(numbers))
            self.rows[row] = 2 * number + bayesian
            designs[number, : len(schedule), :2], designs[number, :, 2] = schedule, critical_z
            designs[number, len(schedule), 0] = math.inf  # All that is left.
        self.designs = designs[: len(numbers)]

    def __call__(self, draw: Draw) -> Floats:
        assert isinstance(draw, GaussianDraw)
        _, mu0, mu1, *_ = self.given[0]
        # Readings are measured from the null's mean, towards the alternative's.
        side = 1.0 if mu1 >= mu0 else -1.0
        means, noise = side * (draw.means - mu0), draw.first_noise(self.stages)
        tests = 2 * np.arange(means.size, dtype=np.uint32) + draw.truth
        scores = np.zeros((len(self.designs), 2, 5))
        scores[..., _MISSES] = count = np.count_nonzero(draw.truth)
        _screen(*self.given, self.designs, side, means, noise, tests, scores)
        found = scores.reshape(-1, 5)[self.rows]
        alternatives = np.full(self.rows.size, count)
        discoveries = found[:, _FALSE_ALARMS] + alternatives - found[:, _MISSES]
        # The tests follow the model here, so the promised loss is the risk.
        return np.column_stack([found, discoveries, alternatives, found[:, _RISK]])


@jit
def _screen(
    prior: Floats,
    noise_var: float,
    miss_cost: float,
    budget: float,
    designs: Floats,
    side: float,
    means: Floats,
    noise: Floats,
    tests: Tests,
    scores: Floats,
) -> None:
    """Fill `scores` by [design, decision rule, field]. They begin with every alternative missed.

    For each stage, a design has its units in all, its units for each survivor, and its critical_z.
    A test's *sum* is that of its readings, each weighted by its precision.
    """
    log_odds, gap, var0, var1 = prior[0], abs(prior[2] - prior[1]), prior[3], prior[4]
    n, precisions = tests.size, np.empty(designs.shape[1])
    sums, readings, passed = np.empty(n), np.empty(n), np.empty(n, np.bool_)
    partitioned, partitioned_sums = np.empty(2 * n, np.uint32), np.empty(2 * n)
    for number in range(len(designs)):
        design, found = designs[number], scores[number]
        alive, left, precision = tests, budget, 0.0
        for stage in range(precisions.size):
            total = min(left, design[stage, 0] + design[stage, 1] * alive.size)
            left = left - total if left - total > 1e-12 * budget else 0.0
            now = precisions[stage] = total / alive.size / noise_var
            precision += now
            # A test survives if its evidence passes the threshold. To survive the last stage is
            # to be called an alternative by the original rule.
            critical_z = design[stage, 2]
            threshold, evidence = critical_z * math.sqrt(var0 + 1 / now), (0.0, 1.0, 0.0)
            if left == 0:
                threshold = -math.log(miss_cost) - survival_log_odds(
                    prior, precisions[:stage], critical_z
                )
                evidence = _log_likelihood_parabola(now, gap, var0, var1)

            errors, sd = noise[stage], side / math.sqrt(now)
            if stage == 0:
                for j in range(n):
                    y = means[j] + sd * errors[j]
                    sums[j], passed[j] = now * y, _height(evidence, y) > threshold
            else:
                for j in range(alive.size):  # Kept apart, so that the next loop vectorises.
                    i = alive[j] >> np.uint32(1)
                    readings[j] = means[i] + sd * errors[i]
                for j in range(alive.size):
                    y = readings[j]
                    sums[j], passed[j] = (
                        partitioned_sums[j] + now * y,
                        _height(evidence, y) > threshold,
                    )
            count = _partition(alive, sums, passed, partitioned, partitioned_sums)

            a, b, c = _log_likelihood_parabola(precision, gap, var0, var1)
            posterior = (a / (precision * precision), b / precision, c + log_odds)
            dropped_sums = partitioned_sums[n : n + alive.size - count]
            _score(partitioned[n:], dropped_sums, posterior, False, miss_cost, found)
            alive = partitioned[:count]
            if left == 0:
                _score(alive, partitioned_sums[:count], posterior, True, miss_cost, found)
            if left == 0 or count == 0:
                break
        for rule in (_ORIGINAL, _BAYESIAN):
            found[rule, _LOSS] = found[rule, _FALSE_ALARMS] + miss_cost * found[rule, _MISSES]
            found[rule, _SPENT] = budget - left


@jit
def _partition(tests: Tests, sums: Floats, passed: Flags, to_tests: Tests, to_sums: Floats) -> int:
    """Copy those that passed to the front, and the others from the middle on. Counts the first."""
    count, middle = 0, to_tests.size // 2
    for j in range(tests.size):
        place = np.uint64(count if passed[j] else middle + j - count)
        to_tests[place], to_sums[place] = tests[j], sums[j]
        count += passed[j]
    return int(count)


@jit
def _log_likelihood_parabola(precision: float, gap: float, var0: float, var1: float) -> Parabola:
    """The log-likelihood ratio of a reading y with this precision."""
    sharpness0, sharpness1 = precision / (1 + var0 * precision), precision / (1 + var1 * precision)
    at_zero = log_likelihood_ratio(precision, 0.0, 0.0, gap, var0, var1)
    return 0.5 * (sharpness0 - sharpness1), gap * sharpness1, at_zero


@jit
def _height(parabola: Parabola, y: float) -> float:
    return (parabola[0] * y + parabola[1]) * y + parabola[2]


@jit
def _score(
    tests: Tests, sums: Floats, posterior: Parabola, called: bool, miss_cost: float, scores: Floats
) -> None:
    """Add tests that are measured no further, and that the original rule has `called` or not.

    `posterior` gives a test's log-odds from its sum.
    """
    original, bayesian, cutoff = np.empty(_BLOCK), np.empty(_BLOCK), -math.log(miss_cost)
    original_risk, bayesian_risk, bayesian_calls = 0.0, 0.0, 0
    # The losses vectorise and their sums do not. In short blocks, the processor overlaps the two.
    for start in range(0, sums.size, _BLOCK):
        block = sums[start : start + _BLOCK]
        for j in range(block.size):
            log_odds = _height(posterior, block[j])
            if_null, if_alternative = expected_losses(log_odds, miss_cost)
            original[j] = if_alternative if called else if_null
            bayesian[j] = min(if_null, if_alternative)
            bayesian_calls += int(log_odds > cutoff)
        for j in range(block.size):
            original_risk, bayesian_risk = original_risk + original[j], bayesian_risk + bayesian[j]
    scores[_ORIGINAL, _RISK] += original_risk
    scores[_BAYESIAN, _RISK] += bayesian_risk

    alternatives, bayesian_hits = 0, 0
    for j in range(sums.size if called or bayesian_calls else 0):
        is_alternative = int(np.int64(tests[j]) & 1)
        alternatives += is_alternative
        bayesian_hits += is_alternative & int(_height(posterior, sums[j]) > cutoff)
    if called:
        scores[_ORIGINAL, _FALSE_ALARMS] += sums.size - alternatives
        scores[_ORIGINAL, _MISSES] -= alternatives
    scores[_BAYESIAN, _FALSE_ALARMS] += bayesian_calls - bayesian_hits
    scores[_BAYESIAN, _MISSES] -= bayesian_hits
