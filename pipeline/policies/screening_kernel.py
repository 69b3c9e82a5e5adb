"""A whole trial of a screening baseline in one compiled pass.

These trials are most of the paper's study. The pass touches only the survivors, and scores both
decision rules at once. It gives what `run_trial` gives, up to rounding.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.models.interface import Draw
from pipeline.models.two_group.belief import log_likelihood_ratio
from pipeline.models.two_group.draws import GaussianDraw
from pipeline.models.two_group.model import TwoGroups
from pipeline.numerics.checks import Flags, Floats
from pipeline.numerics.jit import jit
from pipeline.numerics.losses import expected_losses

Tests = NDArray[np.uint32]  # Twice each one's number, plus 1 if it is an alternative.
Parabola = tuple[float, float, float]

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_BLOCK = 64  # Each addition waits for the last, and meanwhile the next block can begin.


def can_screen(problem: TwoGroups) -> bool:
    return problem.homogeneous and not problem.whole_units and problem.caps is None


class Passes:
    """Trials of several (hurdle, schedule, bayesian) rules. `ds` and `dsb`, say, share a pass."""

    has_same_bits = False

    def __init__(
        self, rules: Sequence[tuple[float, Floats, bool]], problem: TwoGroups, budget: float
    ) -> None:
        self.given = problem.columns[:, 0].copy(), problem.noise_var, problem.miss_cost, budget
        self.stages = 1 + max(len(schedule) for _, schedule, _ in rules)
        numbers: dict[tuple[float, bytes], int] = {}
        plans, self.rows = np.zeros((len(rules), self.stages, 3)), np.empty(len(rules), int)
        for row, (hurdle, schedule, bayesian) in enumerate(rules):
            number = numbers.setdefault((hurdle, schedule.tobytes()), len(numbers))
            self.rows[row] = 2 * number + bayesian
            plans[number, : len(schedule), :2], plans[number, :, 2] = schedule, hurdle
            plans[number, len(schedule), 0] = math.inf  # All that is left.
        self.plans = plans[: len(numbers)]

    def __call__(self, draw: Draw) -> Floats:
        assert isinstance(draw, GaussianDraw)
        (_, mu0, mu1, *_), n = self.given[0], draw.means.size
        noise = draw.first_noise(self.stages)
        # Readings are measured from the null's mean, towards the alternative's.
        side = 1.0 if mu1 >= mu0 else -1.0
        tests, numbers = np.empty((3, n), np.uint32), np.empty((5, n))
        tests[0] = 2 * np.arange(n, dtype=np.uint32) + draw.truth
        numbers[0] = side * (draw.means - mu0)
        scores = np.zeros((len(self.plans), 2, 5))
        scores[..., 3] = count = np.count_nonzero(draw.truth)
        room = np.empty(n, bool), np.empty(self.stages)
        screen(*self.given, self.plans, side, noise, tests, numbers, *room, scores)
        outcomes = scores.reshape(-1, 5)[self.rows]
        # The tests follow the model here, so the promise is the risk.
        alternatives = np.full(self.rows.size, count)
        discoveries = outcomes[:, 2] + alternatives - outcomes[:, 3]
        return np.column_stack([outcomes, discoveries, alternatives, outcomes[:, 0]])


@jit
def survival_log_odds(prior: Floats, precisions: Floats, hurdle: float) -> float:
    """The log-odds of a test that is known only to have survived readings of these precisions."""
    log_odds, mu0, mu1, var0 = prior[0], prior[1], prior[2], prior[3]
    for h in range(2):
        centre, sd = abs(mu1 - mu0) * h, math.sqrt(prior[3 + h])
        chance = 0.0
        for node in range(_NODES.size if sd > 0 else 1):  # Over the test's true mean.
            weight = _WEIGHTS[node] if sd > 0 else math.sqrt(2 * math.pi)
            for precision in precisions:
                if precision > 0:
                    short = hurdle * math.sqrt(var0 + 1 / precision) - centre - sd * _NODES[node]
                    weight *= 0.5 * math.erfc(short * math.sqrt(0.5 * precision))
            chance += weight
        log_odds += (2 * h - 1) * math.log(max(chance, 1e-300))
    return float(log_odds)


@jit
def screen(
    prior: Floats,
    noise_var: float,
    miss_cost: float,
    budget: float,
    plans: Floats,
    side: float,
    noise: Floats,
    tests: Tests,
    numbers: Floats,
    flags: Flags,
    precisions: Floats,
    scores: Floats,
) -> None:
    """Fill `scores` by [plan, original or Bayesian rule, field of `TrialScores` up to `spent`].

    A plan has, for each stage, its units in all, its units for each survivor, and its hurdle.
    `tests` begins with all the tests, `numbers` with their true means, and `scores` with every
    alternative missed. The other rows, like `flags` and `precisions`, are room to work in.
    """
    log_odds, gap, var0, var1 = prior[0], abs(prior[2] - prior[1]), prior[3], prior[4]
    means, totals, chosen = numbers[0], numbers[1], tests[2]
    readings = chosen_sums = numbers[2]  # Never needed at once, and the cache is small.
    for plan in range(len(plans)):
        survivors, outcomes = tests[0], scores[plan]
        alive, left, precision = flags.size, budget, 0.0
        for stage in range(precisions.size):
            total = min(left, plans[plan, stage, 0] + plans[plan, stage, 1] * alive)
            left = left - total if left - total > 1e-12 * budget else 0.0
            now = precisions[stage] = total / alive / noise_var
            precision += now
            # The last stage parts the tests by its decision, as the others do by the hurdle.
            hurdle = plans[plan, stage, 2]
            bar, evidence = hurdle * math.sqrt(var0 + 1 / now), (0.0, 1.0, 0.0)
            if left == 0:
                bar = -math.log(miss_cost) - survival_log_odds(prior, precisions[:stage], hurdle)
                evidence = _parabola(now, gap, var0, var1)

            passed, errors, sd = flags[:alive], noise[stage], side / math.sqrt(now)
            if stage == 0:
                for j in range(alive):
                    y = means[j] + sd * errors[j]
                    totals[j], passed[j] = now * y, _height(evidence, y) > bar
            else:
                for j in range(alive):
                    i = survivors[j] >> 1
                    readings[j] = means[i] + sd * errors[i]
                for j in range(alive):
                    y = readings[j]
                    totals[j], passed[j] = totals[j] + now * y, _height(evidence, y) > bar

            a, b, c = _parabola(precision, gap, var0, var1)
            posterior = (a / (precision * precision), b / precision, c + log_odds)
            for called in range(2 if left == 0 else 1):
                count = _compress(totals, passed, called == 1, chosen_sums)
                group = chosen_sums[:count], posterior, called == 1, miss_cost
                if _add_risks(*group, numbers[3], numbers[4], outcomes) or called:
                    _compress(survivors, passed, called == 1, chosen)
                    _add_calls(*group, chosen, outcomes)
            if left == 0 or count == alive:
                break
            alive = _compress(survivors, passed, True, tests[1])
            _compress(totals, passed, True, totals)
            survivors = tests[1]
        for rule in range(2):
            outcomes[rule, 1] = outcomes[rule, 2] + miss_cost * outcomes[rule, 3]
            outcomes[rule, 4] = budget - left


@jit
def _parabola(precision: float, gap: float, var0: float, var1: float) -> Parabola:
    """The coefficients of y², y and 1 in a reading's log-likelihood ratio."""
    sharpness0, sharpness1 = precision / (1 + var0 * precision), precision / (1 + var1 * precision)
    at_zero = log_likelihood_ratio(precision, 0.0, 0.0, gap, var0, var1)
    return 0.5 * (sharpness0 - sharpness1), gap * sharpness1, at_zero


@jit
def _height(parabola: Parabola, y: float) -> float:
    return (parabola[0] * y + parabola[1]) * y + parabola[2]


@jit
def _add_risks(
    sums: Floats,
    posterior: Parabola,
    called: bool,
    miss_cost: float,
    original: Floats,
    bayesian: Floats,
    scores: Floats,
) -> int:
    """Of tests that the original rule has `called` alternatives, or has called null.

    Returns how many of them the Bayesian rule calls alternatives.
    """
    original_risk, bayesian_risk, found, threshold = 0.0, 0.0, 0, -math.log(miss_cost)
    for start in range(0, sums.size, _BLOCK):
        block = sums[start : min(start + _BLOCK, sums.size)]
        for j in range(block.size):
            log_odds = _height(posterior, block[j])
            if_null, if_alternative = expected_losses(log_odds, miss_cost)
            original[j] = if_alternative if called else if_null
            bayesian[j] = min(if_null, if_alternative)
            found += int(log_odds > threshold)
        for j in range(block.size):
            original_risk, bayesian_risk = original_risk + original[j], bayesian_risk + bayesian[j]
    scores[0, 0] += original_risk
    scores[1, 0] += bayesian_risk
    return found


@jit
def _add_calls(
    sums: Floats, posterior: Parabola, called: bool, miss_cost: float, tests: Tests, scores: Floats
) -> None:
    """Each of the same tests that a rule calls an alternative is a false alarm, or a miss less."""
    alternatives, found, hits, threshold = 0, 0, 0, -math.log(miss_cost)
    for j in range(sums.size):
        log_odds = _height(posterior, sums[j])
        is_alternative, is_found = int(np.int64(tests[j]) & 1), int(log_odds > threshold)
        alternatives += is_alternative
        found += is_found
        hits += is_found & is_alternative
    if called:
        scores[0, 2] += sums.size - alternatives
        scores[0, 3] -= alternatives
    scores[1, 2] += found - hits
    scores[1, 3] -= hits


@jit
def _compress(source: NDArray[Any], flags: Flags, wanted: bool, target: NDArray[Any]) -> int:
    """Copy the entries whose flag is `wanted` to the front of `target`, and count them."""
    count = 0
    for i in range(flags.size):  # Without a branch, which would often be mispredicted.
        target[np.uint64(count)] = source[i]
        count += flags[i] == wanted
    return int(count)
