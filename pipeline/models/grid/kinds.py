"""The kinds of reading that a plan or a study can name: a line each. Light to import."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from pipeline.common import fields
from pipeline.common.errors import InputError

_WIDEST_SCALE = 100


class _Declared(NamedTuple):
    meaning: str
    likelihood: str  # The class in `likelihoods/` that learns from such readings.
    support: tuple[float, float]  # The least and the greatest reading, unless `scale` says.
    whole: bool
    means: tuple[str, tuple[float, ...]] | None  # A study's default, if not uniform on the scale.
    keys: tuple[str, ...] = ()  # Those of `_OWN_KEYS` that it takes.


_ALL = (-math.inf, math.inf)
KINDS = {
    "binary": _Declared("0 or 1", "ratings:Ratings", (0, 1), True, None),
    "rating": _Declared(
        "a whole number on a scale", "ratings:Ratings", _ALL, True, None, ("scale", "frequencies")
    ),
    "count": _Declared(
        "a whole number from 0 up", "counts:Counts", (0, math.inf), True, ("gamma", (2,))
    ),
    "continuous": _Declared(
        "any number",
        "continuous:Continuous",
        _ALL,
        False,
        ("norm", ()),
        ("noise_var", "noise_spread"),
    ),
}
_OWN_KEYS = {
    "scale": "is for ratings; leave it out, or make the kind rating",
    "frequencies": "is for ratings; leave it out",
    "noise_var": "is for continuous readings; the noise of others follows from their mean, so "
    "leave it out",
    "noise_spread": "is for continuous readings; leave it out",
}


@dataclass(frozen=True)
class Kind:
    """Make one with `checked`.

    Attributes:
        support: the least and the greatest reading, which may be infinite.
        noise_var: the variance of one continuous reading, for use until replicates show it.
    """

    name: str
    support: tuple[float, float]
    noise_var: float | None = None

    @classmethod
    def checked(cls, keys: Mapping[str, Any], prefix: str = "") -> Self:
        """Raises InputError, with `prefix` before each key."""
        name = keys.get("kind")
        if name is None:
            *others, last = (f"{name} ({kind.meaning})" for name, kind in KINDS.items())
            raise InputError(
                f"{prefix}kind is missing; say what a reading is: {', '.join(others)} or {last}"
            )
        if not isinstance(name, str) or name not in KINDS:
            raise InputError(fields.unknown(f"{prefix}kind", str(name), KINDS))
        declared, given = KINDS[name], {key: keys.get(key) for key in _OWN_KEYS}
        support = declared.support
        if "scale" in declared.keys or given["scale"] is not None:
            support = _scale(f"{prefix}scale", given["scale"])
        # A scale that only restates the kind's own, and a spread of 0, change nothing.
        given["scale"] = None if support == declared.support else support
        given["noise_spread"] = given["noise_spread"] or None
        for key, fault in _OWN_KEYS.items():
            if given[key] is not None and key not in declared.keys:
                raise InputError(f"{prefix}{key} {fault}")
        noise_var = fields.optional(fields.positive, f"{prefix}noise_var", given["noise_var"])
        return cls(name, support, noise_var)

    def takes(self, key: str) -> bool:
        return key in KINDS[self.name].keys

    @property
    def likelihood(self) -> str:
        """The name to import it by."""
        return f"{__package__}.likelihoods.{KINDS[self.name].likelihood}"

    @property
    def whole(self) -> bool:
        """Whether every reading is a whole number."""
        return KINDS[self.name].whole

    @property
    def scale(self) -> tuple[int, int] | None:
        """The support, if it has two ends."""
        low, high = self.support
        return (int(low), int(high)) if math.isfinite(high - low) else None

    @property
    def span(self) -> str:
        low, high = self.support
        return f"from {low:g} to {high:g}" if math.isfinite(high) else f"from {low:g} up"

    @property
    def usual_means(self) -> tuple[str, tuple[float, ...]]:
        """The name and arguments of the distribution that a study draws from by default."""
        low, high = self.support
        return KINDS[self.name].means or ("uniform", (low, high - low))


def ordered_pair(name: str, value: Any, example: str) -> tuple[float, float]:
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{name} must be two numbers, as in {example}, not {value!r:.60}")
    low, high = (fields.number(name, each) for each in value)
    if not low < high:
        raise InputError(f"{name} must have the smaller number first, not [{low:g}, {high:g}]")
    return low, high


def _scale(name: str, value: Any) -> tuple[int, int]:
    if value is None:
        raise InputError(f"{name} is missing; give the least and greatest rating, as in [1, 5]")
    low, high = ordered_pair(name, value, "[1, 5]")
    if not (low.is_integer() and high.is_integer() and high - low <= _WIDEST_SCALE):
        raise InputError(
            f"{name} must be whole numbers at most {_WIDEST_SCALE} apart, not [{low:g}, {high:g}];"
            " for other readings, leave it out and make the kind continuous"
        )
    return int(low), int(high)
