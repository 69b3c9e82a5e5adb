"""The units for a stage that comes before anything is known of the items."""

import math

import numpy as np

from pipeline.models.grid.model import Threshold
from pipeline.models.grid.planners.whole_units import evenly, scattered
from pipeline.models.state import State
from pipeline.numerics.checks import Floats
from pipeline.numerics.spread import spread, whole_part
from pipeline.policies.spending import spendable

# The first of T stages gets this power of T as its share. Over bell-shaped, U-shaped and spiky
# distributions, that costs about 1% against the best first stage for each.
OPENING_POWER = -0.75
_LEAST_DEPTH = 2  # One reading an item cannot tell differences between items from noise.
_PAIRED_SHARE = 0.2  # Of a lone stage's budget, if it must show the noise too.
_DEPTH_PER_E_FOLD = 0.6  # Of the items over the target loss.
_GROWTH = 2  # If the readings so far were not enough, this many times as many are added.
_EVENTS = 0.7  # To expect of an item on a boundary near an end of the scale.


def opening(model: Threshold, state: State) -> Floats:
    """Equal units, or fewer where they cost more. Both of an item's arms get the same."""
    width, stages = state.n // model.n, state.stages_left
    budget = spendable(state.problem, state.budget_left) / width
    room = None if state.room is None else state.room.reshape(-1, width).min(axis=1)
    costs = np.ones(model.n) if model.costs is None else model.costs[::width]
    room = budget // costs if room is None else room
    total = min(budget, room @ costs) * stages**OPENING_POWER
    if model.target_loss is not None and (stages > 1 or state.spent.any()):
        # The budget is then only a limit, and says nothing of how much is needed.
        depth = max(_depth(model, model.target_loss), _GROWTH * state.spent.mean())
        total = min(total, depth * costs.sum())
        budget = budget if stages > 1 else total
    if model.costs is not None:
        units = _by_cost(total, budget, room, costs, stages == 1)
    elif stages == 1:
        units = _all_at_once(whole_part(budget), room, model.knows_noise(state))
    else:
        units = _equal(max(total, min(budget, 2)), room)
    return np.repeat(units, width)


def _depth(model: Threshold, target: float) -> float:
    """The units for each item with which to learn how many the target needs."""
    low, high = model.kind.support
    width = high - low if math.isfinite(high - low) else 1.0
    rates = [min(at - low, high - at) / width for at in model.question.likely_boundaries]
    rare = _EVENTS / min(rates) if rates and model.n_series == model.n else 0
    return round(max(_LEAST_DEPTH, _DEPTH_PER_E_FOLD * math.log(model.n / target), rare))


def _equal(total: float, room: Floats) -> Floats:
    """If the total is small, some items get two each and the others none."""
    if total < _LEAST_DEPTH * room.size:
        return _pairs(total, room)
    even: Floats = np.minimum(round(total / room.size), room)
    return even


def _all_at_once(budget: float, room: Floats, knows_noise: bool) -> Floats:
    units, order = np.zeros(room.size), _order(room.size)
    if not knows_noise and budget < (1 + _PAIRED_SHARE) * room.size:
        units = _pairs(max(_PAIRED_SHARE * budget, min(budget, 2)), room)
    wanting = (units == 0) if (units == 0).any() else np.ones(room.size, bool)
    units[order] += spread(budget - units.sum(), wanting[order] * 1.0, (room - units)[order], True)
    return units


def _by_cost(total: float, budget: float, room: Floats, costs: Floats, last: bool) -> Floats:
    """In proportion to 1/√cost, which makes the sum of the variances least."""
    roots = np.sqrt(costs)
    wanted = spread(total, roots, room * costs, False) / costs
    step = np.where((wanted < _LEAST_DEPTH) & (not last), _LEAST_DEPTH, 1)
    rounded = step * np.floor(wanted / step + scattered(np.arange(room.size)))
    units: Floats = np.minimum(rounded, room)
    cheapest_first = np.argsort(costs, kind="stable")
    units[cheapest_first] *= np.cumsum((units * costs)[cheapest_first]) <= budget
    if last or not units.any():
        units += evenly(budget - float(units @ costs), room - units, costs)
    return units


def _pairs(total: float, room: Floats) -> Floats:
    units, order = np.zeros(room.size), _order(room.size)
    wanted = np.minimum(room[order], _LEAST_DEPTH)
    units[order] = np.where(np.cumsum(wanted) <= total, wanted, 0)
    return units


def _order(n: int) -> np.ndarray:
    return np.argsort(scattered(np.arange(n)), kind="stable")
