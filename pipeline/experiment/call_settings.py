"""The plan's keys that say how a function is called. None of them is part of the question."""

from dataclasses import dataclass, replace
from typing import Any, Self

from pipeline.common import fields

_CHECKS: dict[str, tuple[Any, ...]] = {
    "seed": (fields.whole, 0, 2**64 - 1),
    "concurrency": (fields.whole, 1, 10_000),
    "retries": (fields.whole, 0, 100),
    "timeout": (fields.positive, 1e6),
    "units_per_call": (fields.whole, 1, 10**9),
}


@dataclass(frozen=True)
class CallSettings:
    seed: int = 0
    concurrency: int | None = None
    retries: int = 3
    timeout: float | None = None
    units_per_call: int | None = None

    def but(self, **given: Any) -> Self:
        """With those of the given values that are not None. Raises InputError for a wrong one."""
        checked = {
            key: check(key, given[key], *limits)
            for key, (check, *limits) in _CHECKS.items()
            if given.get(key) is not None
        }
        return replace(self, **checked)
