"""From the keys of a plan or a study to their question. Light to import."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.models.grid.kinds import Kind
from pipeline.models.grid.region import RELATIONS, Region

if TYPE_CHECKING:
    from pipeline.models.grid.question import Question

QUESTIONS = (*RELATIONS, "top", "bottom", "bh")


@dataclass(frozen=True)
class QuestionKeys:
    """The one of `QUESTIONS` that is given, if any, with its checked value; and any `arms`."""

    key: str | None
    value: Any
    arms: tuple[str, ...]
    prefix: str

    @classmethod
    def checked(cls, keys: Mapping[str, Any], kind: Kind, prefix: str = "") -> Self:
        """Raises InputError, with `prefix` before each key."""
        arms = checked_arms(f"{prefix}arms", keys.get("arms"))
        region = Region.checked(keys, _differences(kind) if arms else kind, prefix)
        given = [key for key in QUESTIONS if keys.get(key) is not None]
        if len(given) > 1:
            named = " and ".join(prefix + key for key in given)
            raise InputError(f"{named} are different questions; keep one")
        if not given and arms:
            raise InputError(
                f"{prefix}arms needs a question about the first arm's mean less the second's, such "
                f"as {prefix}below with -0.1 for the items on which {arms[0]} is lower by more"
            )
        key = given[0] if given else None
        if key is None or key in RELATIONS:
            return cls(key, region.keys.get(key or ""), arms, prefix)
        if key == "bh":
            _check_draws(kind, arms, prefix)
            return cls(key, fields.fraction(prefix + key, keys[key]), arms, prefix)
        return cls(key, fields.whole(prefix + key, keys[key], 1, fields.MOST_TESTS), arms, prefix)

    @property
    def question(self) -> "Question":
        if self.key in ("top", "bottom"):
            from pipeline.models.grid.questions.top import Top

            return Top(self.key, self.value)
        if self.key == "bh":
            from pipeline.models.grid.questions.bh import BenjaminiHochberg

            return BenjaminiHochberg(self.value)
        if self.key is None:
            return Region()
        return Region(self.key, self.value if isinstance(self.value, tuple) else (self.value,))

    def check_list(self, n: int | None, miss_cost: float, fdr: float | None = None) -> None:
        """Raises InputError unless a list of the length asked for makes sense."""
        if self.key not in ("top", "bottom"):
            return
        name = self.prefix + self.key
        if n is not None and self.value > n:
            raise InputError(f"{name} is {self.value:,}, but there are only {n:,} items; lower it")
        if miss_cost != 1 and fdr is None:
            raise InputError(
                f"with {name}, every miss is also a false alarm, so {self.prefix}miss_cost could "
                "change nothing; leave it out"
            )


def checked_arms(name: str, value: Any) -> tuple[str, ...]:
    if value is None:
        return ()
    names = [str(each).strip() for each in value] if isinstance(value, list | tuple) else []
    if len(names) != 2 or names[0] == names[1] or not all(names):
        raise InputError(
            f"{name} must be two different names, as in [new, old], not {value!r:.60}; to compare "
            "more, make a plan for each pair"
        )
    return tuple(names)


def _differences(kind: Kind) -> Kind:
    width = kind.support[1] - kind.support[0]
    name = f"the differences between two arms' {kind.name}" if math.isfinite(width) else kind.name
    return replace(kind, name=name, support=(-width, width))


def _check_draws(kind: Kind, arms: tuple[str, ...], prefix: str) -> None:
    if arms:
        raise InputError(
            f"{prefix}bh is about p-values and {prefix}arms about a difference of means; keep one"
        )
    if kind.support != (0, 1) or not kind.whole:
        raise InputError(
            f"{prefix}bh needs binary readings: 1 if a Monte Carlo draw is at least as extreme as "
            f"what was observed, else 0; make {prefix}kind binary"
        )
