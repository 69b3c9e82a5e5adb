"""The means that count as a yes. Light to import."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeVar

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.models.grid.kinds import Kind, ordered_pair

if TYPE_CHECKING:
    from pipeline.numerics.checks import Flags, Floats

RELATIONS = ("above", "below", "between", "outside")

Belief = TypeVar("Belief")


@dataclass(frozen=True)
class Region:
    """As in Region("between", (0.2, 0.8)). Region() has no boundary, and labels stand in for one.

    It is also the `Question` whose boundaries never move.
    """

    relation: str | None = None
    boundaries: tuple[float, ...] = ()
    list_length = None

    @classmethod
    def checked(cls, keys: Mapping[str, Any], kind: Kind, prefix: str = "") -> Self:
        """From the one of `RELATIONS` that is given. Raises InputError, with `prefix` on keys."""
        asked = [relation for relation in RELATIONS if keys.get(relation) is not None]
        if len(asked) > 1:
            raise InputError(
                f"{' and '.join(prefix + relation for relation in asked)} are all given; keep one"
                " (for two boundaries, use between: [a, b] or outside: [a, b])"
            )
        if not asked:
            return cls()
        relation = asked[0]
        name, value, single = prefix + relation, keys[relation], relation in ("above", "below")
        found = (fields.number(name, value),) if single else ordered_pair(name, value, "[0.2, 0.8]")
        for boundary in found:
            _check_inside(name, boundary, kind, single)
        return cls(relation, found)

    @property
    def keys(self) -> dict[str, Any]:
        """As a plan would give them."""
        if self.relation is None:
            return {}
        return {self.relation: self.boundaries if self.boundaries[1:] else self.boundaries[0]}

    @property
    def likely_boundaries(self) -> tuple[float, ...]:
        return self.boundaries

    def pooled(self, copies: int) -> Self:
        return self

    def region_among(self, means: "Floats", counts: "Floats") -> Self:
        return self

    def belief(self, given: Callable[["Region"], Belief]) -> Belief:
        return given(self)

    def answers(self, means: "Floats") -> "Flags":
        """Where the answer is yes. It is no for a mean on a boundary, to within rounding."""
        if self.relation is None:
            return means < means
        low, high = self.boundaries[0], self.boundaries[-1]
        below, above = means < low - 1e-14 * abs(low), means > high + 1e-14 * abs(high)
        if self.relation == "between":
            return (means > low + 1e-14 * abs(low)) & (means < high - 1e-14 * abs(high))
        return {"above": above, "below": below, "outside": below | above}[self.relation]

    def __str__(self) -> str:
        if self.relation is None:
            return "labelled 1"
        return f"{self.relation} {' and '.join(f'{each:g}' for each in self.boundaries)}"


def _check_inside(name: str, boundary: float, kind: Kind, single: bool) -> None:
    low, high = kind.support
    if low < boundary < high:
        return
    remedy = "give a value strictly inside that range"
    if boundary in kind.support:
        remedy = "no number of readings shows that a mean is exactly there, so move it inside"
        remedy += "" if single else ", or ask with above or below"
    elif kind.support == (0, 1) and 1 < boundary < 100:
        remedy = f"for {boundary:g}%, write {boundary / 100:g}"
    raise InputError(
        f"{name} has {boundary:g}, but the means of {kind.name} readings run {kind.span}; {remedy}"
    )
