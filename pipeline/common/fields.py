"""Checks on the values of a config or a plan. Each error names the field and what it should be."""

import difflib
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from pipeline.common.errors import InputError

T = TypeVar("T")

FIGURES = ("errors", "fig1", "fig2", "fig3", "frontier", "policy", "stages", "variations")
MOST_TESTS = 1_000_000
MOST_STORED_TRIALS = 50_000_000  # A loaded store takes 65 bytes for each, run or not.
MOST_STAGES = 32
LARGEST = 1e15  # Squares and products of larger values would lose the digits that matter.


def number(name: str, value: Any, low: float = -LARGEST, high: float = LARGEST) -> float:
    if not low <= (found := _as_float(value)) <= high:
        span = f"from {low:g} to {high:g}" if low > -LARGEST else f"within ±{high:g}"
        raise InputError(f"{name} must be a number {span}, not {_shown(value)}")
    return found


def positive(name: str, value: Any, high: float = LARGEST) -> float:
    if not 1 / LARGEST <= (found := _as_float(value)) <= high:
        raise InputError(
            f"{name} must be a number above 0 and at most {high:g}, not {_shown(value)}"
        )
    return found


def fraction(name: str, value: Any) -> float:
    if not 0 < (found := _as_float(value)) < 1:
        raise InputError(f"{name} must be a number above 0 and below 1, not {_shown(value)}")
    return found


def whole(name: str, value: Any, low: int, high: int) -> int:
    found = _as_float(value)
    if not (low <= found <= high and found.is_integer()):
        raise InputError(
            f"{name} must be a whole number from {low} to {high:,}, not {_shown(value)}"
        )
    return value if isinstance(value, int) else int(found)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {_shown(value)}")
    return value


def text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} must be a name or a path, not {_shown(value)}")
    return value


def optional(check: Callable[..., T], name: str, value: Any, *limits: Any) -> T | None:
    return None if value is None else check(name, value, *limits)


def several(check: Callable[..., T], name: str, value: Any, *limits: Any) -> tuple[T, ...]:
    """A list without repeats. One value stands for a list of one."""
    values = value if isinstance(value, list) else [value]
    if not values:
        raise InputError(f"{name} is empty; give it at least one value")
    return tuple(dict.fromkeys(check(name, each, *limits) for each in values))


def section(name: str, value: Any, keys: Collection[str]) -> dict[str, Any]:
    """A mapping with no keys but these, the absent ones as None."""
    if not isinstance(value, Mapping):
        raise InputError(
            f"{name or 'the file'} must hold the keys {', '.join(keys)}, not {_shown(value)}"
        )
    prefix = f"{name}." if name else ""
    for key in value:
        if key not in keys:
            raise InputError(unknown("key", f"{prefix}{key}", [prefix + known for known in keys]))
    return {key: value.get(key) for key in keys}


def flattened(name: str, value: Any) -> dict[str, Any]:
    """A nested mapping's values by their dotted keys, without those that are None."""
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{name} must hold keys, as in {name}.KEY=..., not {_shown(value)}")
    found: dict[str, Any] = {}
    for key, each in (value or {}).items():
        if each is None or isinstance(each, Mapping):
            found |= {f"{key}.{inner}": leaf for inner, leaf in flattened(name, each).items()}
        else:
            found[str(key)] = each
    return found


def label(value: float) -> float:
    """An axis label as a person would type it: 0.3 for 0.1 + 0.2."""
    return float(f"{value:.12g}") + 0.0


def unknown(what: str, given: str, known: Iterable[str], listed: bool = True) -> str:
    options = list(dict.fromkeys(known))
    by_case = [option for option in options if option.lower().split(".")[-1] == given.lower()]
    close = by_case or difflib.get_close_matches(given, options, n=1)
    message = f"there is no {what} {given!r}" + (f" (did you mean {close[0]!r}?)" if close else "")
    return message + (f"; choose from {', '.join(options)}" if listed else "; see --help")


def _as_float(value: Any) -> float:
    # YAML reads 1e4 as text.
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool):
            return float(value)
    return math.nan


def _shown(value: Any) -> str:
    return "nothing" if value is None else f"{value!r:.60}"
