"""What is asked of each item, and what kind of reading answers it. Light to import."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from pipeline.common import fields
from pipeline.common.errors import InputError

if TYPE_CHECKING:
    from pipeline.numerics.checks import Flags, Floats

KINDS = ("binary", "rating", "continuous")
RELATIONS = ("above", "below", "between", "outside")
KEYS = ("kind", "scale", *RELATIONS, "noise_var")

_WIDEST_SCALE = 100


@dataclass(frozen=True)
class Question:
    """Make one with `checked`.

    Attributes:
        scale: the least and the greatest reading, or None for `continuous`.
        relation, boundaries: as in ("between", (0.2, 0.8)). None and () where labels stand in.
        noise_var: the variance of one `continuous` reading, for use until replicates show it.
    """

    kind: str
    scale: tuple[int, int] | None
    relation: str | None
    boundaries: tuple[float, ...]
    noise_var: float | None = None

    @classmethod
    def checked(cls, keys: Mapping[str, Any], prefix: str = "") -> Self:
        """From those of `KEYS` that are given. Raises InputError, with `prefix` before each key."""
        kind = keys.get("kind")
        if kind is None:
            raise InputError(
                f"{prefix}kind is missing; say what a reading is: binary (0 or 1), rating "
                "(a whole number on a scale) or continuous"
            )
        if kind not in KINDS:
            raise InputError(fields.unknown(f"{prefix}kind", str(kind), KINDS))
        scale = _scale(f"{prefix}scale", keys.get("scale"), kind)
        noise_var = fields.optional(fields.positive, f"{prefix}noise_var", keys.get("noise_var"))
        if noise_var is not None and scale is not None:
            raise InputError(
                f"{prefix}noise_var is for continuous readings, and the noise of a {kind} one "
                "follows from its mean; leave it out"
            )
        asked = [relation for relation in RELATIONS if keys.get(relation) is not None]
        if len(asked) > 1:
            raise InputError(
                f"{' and '.join(prefix + relation for relation in asked)} are all given; keep one"
                " (for two boundaries, use between: [a, b] or outside: [a, b])"
            )
        if not asked:
            return cls(kind, scale, None, (), noise_var)
        relation = asked[0]
        boundaries = _boundaries(prefix + relation, keys[relation], relation, kind, scale)
        return cls(kind, scale, relation, boundaries, noise_var)

    def answers(self, means: "Floats") -> "Flags":
        """Where the answer is yes. It is no for a mean on a boundary, to within rounding."""
        low, high = self.boundaries[0], self.boundaries[-1]
        below, above = means < low - 1e-14 * abs(low), means > high + 1e-14 * abs(high)
        if self.relation == "between":
            return (means > low + 1e-14 * abs(low)) & (means < high - 1e-14 * abs(high))
        return {"above": above, "below": below, "outside": below | above}[str(self.relation)]

    def __str__(self) -> str:
        if self.relation is None:
            return "labelled 1"
        return f"{self.relation} {' and '.join(f'{each:g}' for each in self.boundaries)}"


def _pair(name: str, value: Any, example: str) -> tuple[float, float]:
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{name} must be two numbers, as in {example}, not {value!r:.60}")
    low, high = (fields.number(name, each) for each in value)
    if not low < high:
        raise InputError(f"{name} must have the smaller number first, not [{low:g}, {high:g}]")
    return low, high


def _scale(name: str, value: Any, kind: str) -> tuple[int, int] | None:
    if value is None:
        if kind == "rating":
            raise InputError(f"{name} is missing; give the least and greatest rating, as in [1, 5]")
        return (0, 1) if kind == "binary" else None
    low, high = _pair(name, value, "[1, 5]")
    if kind == "continuous" or (kind == "binary" and (low, high) != (0, 1)):
        raise InputError(f"{name} is for ratings; leave it out, or make the kind rating")
    if not (low.is_integer() and high.is_integer() and high - low <= _WIDEST_SCALE):
        raise InputError(
            f"{name} must be whole numbers at most {_WIDEST_SCALE} apart, not [{low:g}, {high:g}];"
            " for other readings, make the kind continuous"
        )
    return int(low), int(high)


def _boundaries(
    name: str, value: Any, relation: str, kind: str, scale: tuple[int, int] | None
) -> tuple[float, ...]:
    single = relation in ("above", "below")
    boundaries = (fields.number(name, value),) if single else _pair(name, value, "[0.2, 0.8]")
    for boundary in boundaries:
        if scale is None or scale[0] < boundary < scale[1]:
            continue
        remedy = "give a value strictly between them"
        if boundary in scale:
            remedy = "no number of readings shows that a mean is exactly there, so move it inside"
            remedy += "" if single else ", or ask with above or below"
        elif kind == "binary" and 1 < boundary < 100:
            remedy = f"for {boundary:g}%, write {boundary / 100:g}"
        raise InputError(
            f"{name} has {boundary:g}, but the means of {kind} readings run from {scale[0]} to "
            f"{scale[1]}; {remedy}"
        )
    return boundaries
