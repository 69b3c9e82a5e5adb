"""A stage's units as calls, and each call's random numbers.

Neither may depend on the workers or on timing, or the verdicts would.
"""

import hashlib
import zlib
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

_LEAST_CALLS = 640  # Ten for each of 64 slots, so that few stand idle at a stage's end.


class Series(NamedTuple):
    """The readings of an item, or of one arm of it."""

    item: str
    arm: str = ""


class Call(NamedTuple):
    """`units` readings of an item in an arm, from the `first` that it has in this stage."""

    item: str
    stage: int
    first: int
    units: int
    arm: str = ""

    @property
    def series(self) -> Series:
        return Series(self.item, self.arm)

    @property
    def keywords(self) -> dict[str, str]:
        return {"arm": self.arm} if self.arm else {}

    def rng(self, seed: int) -> np.random.Generator:
        text = f"{seed} {self.stage} {self.first} {self.item}" + f"\0{self.arm}" * bool(self.arm)
        digest = hashlib.sha256(text.encode(errors="surrogatepass")).digest()
        return np.random.default_rng(int.from_bytes(digest))

    def after(self, units: int) -> "Call":
        """What is left of it once so many readings have come."""
        return self._replace(first=self.first + units, units=self.units - units)


class StagePlan(NamedTuple):
    """`budget` is the whole experiment's, as it was when this stage was planned.

    `batches` has the least number of calls for each series that is to have more than one.
    """

    stage: int
    budget: float
    units: Mapping[Series, int]
    units_per_call: int
    batches: Mapping[Series, int]

    @classmethod
    def of(
        cls,
        stage: int,
        budget: float,
        units: Mapping[Series, int],
        most: int | None,
        batches: Mapping[Series, int] | None = None,
    ) -> "StagePlan":
        most = most or max(sum(units.values()) // _LEAST_CALLS, 1)
        return cls(stage, budget, units, most, batches or {})

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "StagePlan":
        counts = {key: _by_series(stored.get(key, {})) for key in ("units", "batches")}
        return cls(**{**stored, **counts})

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {"units": _by_item(self.units), "batches": _by_item(self.batches)}

    def calls(self) -> list[Call]:
        """Longest first, and otherwise scattered, so that a run of failures is not one item's."""
        calls = []
        for series, units in self.units.items():
            edges = [*range(0, units, self.units_per_call), units]
            if (count := min(self.batches.get(series, 1), units)) >= len(edges):
                edges = [units * place // count for place in range(count + 1)]
            calls += [
                Call(series.item, self.stage, first, end - first, series.arm)
                for first, end in pairwise(edges)
            ]
        return sorted(calls, key=lambda call: (-call.units, zlib.crc32(repr(call).encode())))


def _by_item(counts: Mapping[Series, int]) -> dict[str, Any]:
    """Each item's count, or with arms, its count for each."""
    stored: dict[str, Any] = {}
    for (item, arm), count in counts.items():
        stored[item] = stored.get(item, {}) | {arm: count} if arm else count
    return stored


def _by_series(stored: Mapping[str, Any]) -> dict[Series, int]:
    return {
        Series(item, arm): count
        for item, own in stored.items()
        for arm, count in (own if isinstance(own, dict) else {"": own}).items()
    }
