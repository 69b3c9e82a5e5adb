"""A stage's units as calls, and each call's random numbers.

Neither may depend on the workers or on timing, or the verdicts would.
"""

import hashlib
import zlib
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

_LEAST_CALLS = 640  # Ten for each of 64 slots, so that few stand idle at a stage's end.


class Call(NamedTuple):
    """`units` readings of an item, from the `first` that it has in this stage."""

    item: str
    stage: int
    first: int
    units: int

    def rng(self, seed: int) -> np.random.Generator:
        name = f"{seed} {self.stage} {self.first} {self.item}".encode(errors="surrogatepass")
        return np.random.default_rng(int.from_bytes(hashlib.sha256(name).digest()))

    def after(self, units: int) -> "Call":
        """What is left of it once so many readings have come."""
        return self._replace(first=self.first + units, units=self.units - units)


def price(item: str, units: int) -> float:
    """How much of the budget these readings use. Every charge is worked out here."""
    return units


class StagePlan(NamedTuple):
    """`budget` is the whole experiment's, as it was when this stage was planned.

    `batches` has the least number of calls for each item that is to have more than one.
    """

    stage: int
    budget: int
    units: Mapping[str, int]
    units_per_call: int
    batches: Mapping[str, int] | None = None

    @classmethod
    def of(
        cls,
        stage: int,
        budget: int,
        units: Mapping[str, int],
        most: int | None,
        batches: Mapping[str, int] | None = None,
    ) -> "StagePlan":
        most = most or max(sum(units.values()) // _LEAST_CALLS, 1)
        return cls(stage, budget, units, most, batches)

    def calls(self) -> list[Call]:
        """Longest first, and otherwise scattered, so that a run of failures is not one item's."""
        calls = []
        for item, units in self.units.items():
            edges = [*range(0, units, self.units_per_call), units]
            if (count := min((self.batches or {}).get(item, 1), units)) >= len(edges):
                edges = [units * place // count for place in range(count + 1)]
            calls += [Call(item, self.stage, first, end - first) for first, end in pairwise(edges)]
        return sorted(calls, key=lambda call: (-call.units, zlib.crc32(repr(call).encode())))


def with_catch_up(
    units: Mapping[str, int], added: Sequence[str], opening: int, budget: float
) -> dict[str, int]:
    """A stage's units, with at least the `opening` that others had for each `added` item.

    A planner might judge the newcomers by the prior alone, and leave them out. Where the budget
    is short, they come first.
    """
    least = min(opening, int(budget / sum(price(item, 1) for item in added)))
    firm = dict.fromkeys(added, least)
    further = {item: max(count - firm.get(item, 0), 0) for item, count in units.items()}
    left = budget - sum(price(*each) for each in firm.items())
    if (cost := sum(price(*each) for each in further.items())) > left:
        # Rounding the running total keeps the sum, where rounding each would fall short of it.
        totals = np.cumsum([0, *further.values()]) * left // cost
        further = dict(zip(further, np.diff(totals).astype(int).tolist(), strict=True))
    return {item: count + firm.get(item, 0) for item, count in further.items()}
