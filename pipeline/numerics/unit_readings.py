"""Taking one reading from a `UnitSampler`, in compiled code."""

import math

from pipeline.numerics.jit import inlined
from pipeline.numerics.splitmix import normal, stream_of, t_precision, uniform
from pipeline.numerics.unit_sampler import (
    CENTRE,
    LEFT,
    SD,
    SHARED,
    SHUFFLED,
    SIZE,
    WITH_REPLACEMENT,
    UnitSampler,
)


@inlined
def reading(sampler: UnitSampler, test: int, unit: int) -> float:
    """A test's units are counted from 0, and must be read in order."""
    _, kind, starts, values, details, totals, df = sampler
    stream, table, weight = stream_of(sampler.seed, test, unit), test, 1.0
    if kind == SHARED:
        table = min(int(totals[test] + uniform(stream, 3)), starts.size - 2)
    elif kind == WITH_REPLACEMENT:
        weight = totals[test]
    first, end = starts[table], starts[table + 1]
    chance, entry = uniform(stream, 1), first
    if kind in (WITH_REPLACEMENT, SHARED):
        target, last = chance * weight, end - 1
        while entry < last:
            middle = (entry + last) >> 1
            beyond = details[middle, LEFT] < target
            entry, last = (middle + 1 if beyond else entry), (last if beyond else middle)
        value, sd = values[entry], details[entry, SD]
        if sd > 0:
            sd = sd / math.sqrt(t_precision(stream, df)) if df < math.inf else sd
            value += sd * normal(stream, 2)
    elif kind == SHUFFLED:
        top = first + unit % (end - first)
        entry = top + int(chance * (end - top))
        value = values[entry]
        values[entry], values[top] = values[top], value
    else:
        taken = unit % int(totals[test])
        for each in range(first, first if taken else end):
            details[each, LEFT], details[each, CENTRE] = details[each, SIZE], values[each]
        pick = math.floor(chance * (totals[test] - taken)) * 1.0
        while pick >= details[entry, LEFT]:
            pick, entry = pick - details[entry, LEFT], entry + 1
        value, left = details[entry, CENTRE], details[entry, LEFT] - 1
        if left > 0 and details[entry, SD] > 0:  # The rest move, so that the mean stays.
            step = details[entry, SD] * math.sqrt(left / (left + 1)) * normal(stream, 2)
            value, details[entry, CENTRE] = value + step, value - step / left
        details[entry, LEFT] = left
    return float(value)
