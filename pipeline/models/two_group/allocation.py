"""The single-stage problem (10): the units that minimise the summed risk within a budget."""

import heapq
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pipeline.common.errors import InputError
from pipeline.models.two_group.belief import Belief
from pipeline.models.two_group.lagrangian import blend, bracket
from pipeline.models.two_group.risk import risks_after, standardised
from pipeline.numerics.checks import Floats, as_floats, common_shape, finite, scalar
from pipeline.numerics.spread import spread, whole_part

_SAMPLE = 512  # So many tests find the price roughly, before all of them are asked.
_GOOD_ENOUGH = 1e-5  # A relative gap that is not worth closing.
_MOST_TESTS_TO_BRANCH = 12
_MOST_BRANCHES = 200


@dataclass(frozen=True)
class Allocation:
    """Units per test, their summed risk, and a risk that no allocation of the budget can beat."""

    u: Floats
    risk: float
    lower_bound: float


def allocate(
    belief: Belief,
    budget: float,
    noise_var: float = 1.0,
    miss_cost: float = 1.0,
    *,
    whole_units: bool = False,
    max_units: ArrayLike | None = None,
) -> Allocation:
    """Spend `budget` units in all, in one stage, so that the summed Bayes risk is least.

    `lower_bound` is the dual value of (11), so `risk - lower_bound` certifies the answer. The
    whole budget is spent, unless `max_units` (one cap, or one a test) leaves no room for it or
    `whole_units` leaves a fraction.

    Raises:
        ValueError: for a negative budget or cap, a belief about no tests, or `noise_var` or
            `miss_cost` not above 0.
    """
    budget = scalar("budget", budget, 0)
    caps = as_floats("max_units", math.inf if max_units is None else max_units)
    caps = finite("max_units", np.minimum(caps, budget), 0)
    shape = common_shape(belief=belief.shape, max_units=caps.shape)
    tests = standardised(belief, noise_var, miss_cost, shape)
    if not len(tests):
        raise InputError("belief is empty; there must be at least one test to spend on")
    limits = np.stack([np.zeros(len(tests)), np.broadcast_to(caps, shape).ravel()])
    if whole_units:
        budget, limits = whole_part(budget), np.floor(limits + 1e-9)
    found = _solve(tests, budget, limits, bool(whole_units))
    return Allocation(found.u.reshape(shape), found.risk, min(found.lower_bound, found.risk))


def _solve(tests: Floats, budget: float, limits: Floats, whole: bool) -> Allocation:
    """The Lagrangian solution, improved by branching on its split test when tests are few."""
    root, split = _relax(tests, budget, limits, whole)
    best, order = root, itertools.count()
    few = len(tests) <= _MOST_TESTS_TO_BRANCH
    queue = [(root.lower_bound, next(order), limits, split)]
    for _ in range(_MOST_BRANCHES if few else 0):
        if not queue or queue[0][0] >= best.risk * (1 - 10 * _GOOD_ENOUGH):
            break
        *_, box, split = heapq.heappop(queue)
        if split is None:
            continue
        test, amount = split
        below, above = box.copy(), box.copy()
        below[1, test], above[0, test] = amount, amount + whole
        for half in (below, above):
            if half[0].sum() <= budget <= half[1].sum():
                found, split = _relax(tests, budget, half, whole)
                best = min(best, found, key=lambda allocation: allocation.risk)
                heapq.heappush(queue, (found.lower_bound, next(order), half, split))
    return Allocation(best.u, best.risk, root.lower_bound)


def _relax(
    tests: Floats, budget: float, limits: Floats, whole: bool
) -> tuple[Allocation, tuple[int, float] | None]:
    """Solve by pricing. Also returns the test, if any, that got only a part of its tied amount."""
    least, most = limits
    if not least.sum() < budget < most.sum():
        units = least if budget <= least.sum() else most
        risk = float(risks_after(tests, units).sum())
        return Allocation(units, risk, risk), None

    (under, over), dual, _ = bracket(tests, budget, limits, whole, *_start(tests, budget, limits))
    under, over = np.ascontiguousarray(under), np.ascontiguousarray(over)
    units = blend(under, over, least, budget, whole)
    if budget - units.sum() > 1e-12 * budget:  # No test gains from more, yet (10) spends it all.
        units += spread(budget - units.sum(), np.ones(units.size), most - units, whole)
    best = Allocation(units, float(risks_after(tests, units).sum()), dual)

    partial = np.flatnonzero((under < units) & (units < over) & (whole | (under == least)))
    if not partial.size:
        return best, None
    split = int(partial[0])
    if best.risk - dual > _GOOD_ENOUGH * best.risk:
        for amount in (under[split], over[split]):
            extra = units - least
            extra[split] = amount - least[split]
            other = least + spread(budget - least.sum(), extra, most - least, whole)
            risk = float(risks_after(tests, other).sum())
            if risk < best.risk and other.sum() >= budget * (1 - 1e-12):
                best = Allocation(other, risk, dual)
    return best, (split, float(units[split]))


def _start(tests: Floats, budget: float, limits: Floats) -> tuple[float, float]:
    """A first log price and a first step, from a sample of the tests if they are many."""
    stride = len(tests) // _SAMPLE
    if stride < 2:
        # The bound that follows from Lemma 2, less a typical margin.
        log_risk = max(float(np.logaddexp.reduce(tests[:, :2].min(axis=1))), -1e6)
        return log_risk - math.log(budget) - 2, 1.0
    sample, sample_limits = tests[::stride].copy(), limits[:, ::stride].copy()
    share = budget * len(sample) / len(tests)
    start = _start(sample, share, sample_limits)
    *_, log_price = bracket(sample, share, sample_limits, False, *start)
    return (log_price, 0.08) if log_price > -1e6 else start
