"""A whole trial of a screening baseline in one compiled pass.

These trials are most of the paper's study. The pass touches only the survivors, and scores both
decision rules at once. It gives what `run_trial` gives, up to rounding.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pipeline.inference.checks import Flags, Floats
from pipeline.inference.compiled import borrowing, compiled
from pipeline.inference.losses import expected_losses
from pipeline.models.interface import Draw
from pipeline.models.two_group.belief import log_likelihood_ratio
from pipeline.models.two_group.draws import GaussianDraw
from pipeline.models.two_group.model import TwoGroups

Tests = NDArray[np.uint32]

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)


def can_screen(problem: TwoGroups) -> bool:
    return problem.homogeneous and not problem.whole_units and problem.caps is None


class Passes:
    """Trials of several (hurdle, schedule, bayesian) rules. `ds` and `dsb`, say, share a pass."""

    def __init__(
        self, rules: Sequence[tuple[float, Floats, bool]], problem: TwoGroups, budget: float
    ) -> None:
        self.count, self.budget = len(rules), budget
        self.given = problem.columns[:, 0].copy(), problem.noise_var, problem.miss_cost
        self.stages = 1 + max(len(schedule) for _, schedule, _ in rules)
        self.groups: dict[tuple[float, bytes], tuple[Floats, list[tuple[int, bool]]]] = {}
        for row, (hurdle, schedule, bayesian) in enumerate(rules):
            _, rows = self.groups.setdefault((hurdle, schedule.tobytes()), (schedule, []))
            rows.append((row, bayesian))

    def __call__(self, draw: Draw) -> Floats:
        assert isinstance(draw, GaussianDraw)
        noise = np.stack([draw.noise(round_) for round_ in range(self.stages)])
        outcomes = np.empty((self.count, 5))
        for (hurdle, _), (schedule, rows) in self.groups.items():
            drawn = draw.truth, draw.means, noise[: len(schedule) + 1]
            scores = screen(*self.given, *drawn, schedule, hurdle, self.budget)
            for row, bayesian in rows:
                outcomes[row] = scores[int(bayesian)]
        # The tests follow the model here, so the promise is the risk.
        alternatives = np.full(self.count, np.count_nonzero(draw.truth))
        discoveries = outcomes[:, 2] + alternatives - outcomes[:, 3]
        return np.column_stack([outcomes, discoveries, alternatives, outcomes[:, 0]])


@borrowing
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


@compiled
def screen(
    prior: Floats,
    noise_var: float,
    miss_cost: float,
    truth: Flags,
    means: Floats,
    noise: Floats,
    schedule: Floats,
    hurdle: float,
    budget: float,
) -> Floats:
    """An `Outcome` up to `spent`: row 0 for the original decision rule, row 1 for the Bayesian."""
    log_odds, mu0, mu1, var0, var1 = prior[0], prior[1], prior[2], prior[3], prior[4]
    side, gap = (1.0 if mu1 >= mu0 else -1.0), abs(mu1 - mu0)
    threshold = -math.log(miss_cost)
    # The survivors come first, and those that a stage drops start at n.
    n = means.size
    tests, sums = np.empty(2 * n, np.uint32), np.empty(2 * n)
    offsets, scratch = np.empty(n), np.empty((2, n))
    for i in range(n):  # Readings are measured from the null's mean, towards the alternative's.
        tests[i], sums[i], offsets[i] = i, 0.0, side * (means[i] - mu0)
    precisions, scores = np.zeros(len(noise)), np.zeros((2, 5))
    alive, left, precision = n, budget, 0.0
    for stage in range(len(noise)):
        total = left
        if stage < len(schedule):
            total = min(left, schedule[stage, 0] + schedule[stage, 1] * alive)
        left = left - total if left - total > 1e-12 * budget else 0.0
        now = precisions[stage] = total / alive / noise_var
        precision += now
        sd, row = side / math.sqrt(now), noise[stage]
        # The last stage parts the tests by its decision, as the others do by the hurdle.
        bar, evidence = hurdle * math.sqrt(var0 + 1 / now), (0.0, 1.0, 0.0)
        if left == 0:
            bar = threshold - survival_log_odds(prior, precisions[:stage], hurdle)
            evidence = _parabola(now, gap, var0, var1)

        kept = _sift(tests, sums, alive, offsets, row, sd, now, evidence, bar)

        a, b, c = _parabola(precision, gap, var0, var1)
        posterior = (a / precision**2, b / precision, c + log_odds)
        dropped = tests[n : n + alive - kept]
        _score(dropped, sums[n:], posterior, False, truth, miss_cost, scratch, scores)
        if left == 0:
            _score(tests[:kept], sums, posterior, True, truth, miss_cost, scratch, scores)
        alive = kept
        if left == 0 or alive == 0:
            break
    for rule in range(2):
        scores[rule, 1] = scores[rule, 2] + miss_cost * scores[rule, 3]
        scores[rule, 4] = budget - left
    return scores


@borrowing
def _sift(
    tests: Tests,
    sums: Floats,
    alive: int,
    offsets: Floats,
    noise: Floats,
    sd: float,
    precision: float,
    evidence: tuple[float, float, float],
    bar: float,
) -> int:
    """Read the survivors, and part them by whether they clear the bar. Returns how many do."""
    kept, gone = np.uint64(0), np.uint64(offsets.size)  # Unsigned and without a branch, for speed.
    for j in range(alive):
        test = tests[j]
        y = offsets[test] + sd * noise[test]
        total = sums[j] + precision * y
        passed = np.uint64((evidence[0] * y + evidence[1]) * y + evidence[2] > bar)
        tests[kept], sums[kept], tests[gone], sums[gone] = test, total, test, total
        kept, gone = kept + passed, gone + np.uint64(1) - passed
    return int(np.int64(kept))


@compiled
def _parabola(precision: float, gap: float, var0: float, var1: float) -> tuple[float, float, float]:
    """The coefficients of y², y and 1 in a reading's log-likelihood ratio."""
    sharpness0, sharpness1 = precision / (1 + var0 * precision), precision / (1 + var1 * precision)
    at_zero = log_likelihood_ratio(precision, 0.0, 0.0, gap, var0, var1)
    return 0.5 * (sharpness0 - sharpness1), gap * sharpness1, at_zero


@borrowing
def _score(
    tests: Tests,
    sums: Floats,
    posterior: tuple[float, float, float],
    called: bool,
    truth: Flags,
    miss_cost: float,
    scratch: Floats,
    scores: Floats,
) -> None:
    """Add the tests that the original rule has `called` alternatives, or has called null."""
    threshold, original, bayesian = -math.log(miss_cost), scratch[0], scratch[1]
    for j in range(tests.size):
        log_odds = (posterior[0] * sums[j] + posterior[1]) * sums[j] + posterior[2]
        if_null, if_alternative = expected_losses(log_odds, miss_cost)
        original[j], bayesian[j] = (
            if_alternative if called else if_null,
            min(if_null, if_alternative),
        )
    original_risk = bayesian_risk = 0.0
    alternatives = found = hits = 0
    for j in range(tests.size):
        original_risk, bayesian_risk = original_risk + original[j], bayesian_risk + bayesian[j]
        log_odds = (posterior[0] * sums[j] + posterior[1]) * sums[j] + posterior[2]
        is_alternative, is_found = int(truth[tests[j]]), int(log_odds > threshold)
        alternatives, found, hits = (
            alternatives + is_alternative,
            found + is_found,
            hits + (is_found & is_alternative),
        )
    scores[0, 0] += original_risk
    scores[0, 2] += tests.size - alternatives if called else 0
    scores[0, 3] += 0 if called else alternatives
    scores[1, 0] += bayesian_risk
    scores[1, 2] += found - hits
    scores[1, 3] += alternatives - hits
