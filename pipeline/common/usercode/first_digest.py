"""The digest that version 0.1.0 stored for a user's policy, kept so that its stores can resume.

It is a file format, and must not be improved. It depends on Python's minor version.
"""

import functools
import hashlib
import json
import sys
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from pipeline.common.usercode.identity import attributes_of
from pipeline.common.usercode.loading import is_users

_HOMES = {  # Where our public names were then.
    "inference.belief": ("Belief", "update"),
    "inference.risk": ("bayes_risk",),
    "inference.allocation": ("allocate",),
    "policies.interface": ("Policy", "State"),
    "campaign.plans": ("Plan",),
    "campaign.steps": ("next_stage", "decide"),
}


def is_first(settings: Mapping[str, Any]) -> bool:
    return len(settings.get("code", "")) == 12


def first_settings(policy: object, arguments: Mapping[str, Any] | None) -> dict[str, Any]:
    given = attributes_of(policy) if arguments is None else arguments
    settings = {name: _shown(value) for name, value in given.items()}
    return settings | {"class": type(policy).__qualname__, "code": _digest(type(policy))}


def _shown(value: Any) -> Any:
    try:
        text = json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return _digest(value)
    return json.loads(text) if len(text) < 200 else _digest(value)


def _digest(value: Any) -> str:
    return hashlib.sha256("\n".join(_parts(value, {})).encode()).hexdigest()[:12]


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    if isinstance(value, bool | int | float | complex | str | bytes | None):
        yield repr(value)
    elif isinstance(value, tuple | list):
        yield f"{len(value)} values"
        if isinstance(value, tuple) or id(value) not in seen:
            seen[id(value)] = value
            for member in value:
                yield from _parts(member, seen)
    elif id(value) not in seen:
        seen[id(value)] = value  # Kept alive, so that its id is not reused.
        yield from _parts(_contents(value), seen)


def _contents(value: Any) -> tuple[Any, ...]:
    if isinstance(value, Mapping):
        return tuple(value.items())
    if isinstance(value, set | frozenset):
        return tuple(sorted(map(_digest, value)))
    if isinstance(value, ModuleType):
        return (value.__name__,)
    if isinstance(value, FunctionType | type) and not _is_users(value):
        homes = [f"pipeline.{home}" for home, names in _HOMES.items() if value.__name__ in names]
        moved = homes and (value.__module__ or "").startswith("pipeline.")
        return (homes[0] if moved else value.__module__, value.__qualname__)
    if isinstance(value, type):
        members = sorted(vars(value).items())
        return (*value.__bases__, *(m for m in members if _is_behaviour(m[0])))
    if isinstance(value, FunctionType):
        return _function_contents(value)
    if isinstance(value, CodeType):
        return (value.co_code, value.co_names, value.co_consts)
    if isinstance(value, functools.partial):
        return (value.func, value.args, value.keywords)
    if isinstance(value, MethodType):
        return (value.__func__, value.__self__)
    if hasattr(type(value), "tolist"):
        return (repr(value.tolist()),)
    for wrapped in ("__wrapped__", "fget", "func"):  # Decorated functions and properties.
        if callable(inner := getattr(value, wrapped, None)):
            return (inner,)
    own = attributes_of(value) if _is_users(type(value)) else getattr(value, "__name__", None)
    return (type(value), own)


def _function_contents(function: FunctionType) -> tuple[Any, ...]:
    code, names = function.__code__, _names(function.__code__)
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [m for m in used if isinstance(m, ModuleType) and _has_file(m)]
    used += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    constants = [None if constant is function.__doc__ else constant for constant in code.co_consts]
    defaults = function.__defaults__, function.__kwdefaults__
    return (code.co_code, code.co_names, *constants, *defaults, *cells, *used)


def _names(code: CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return sorted({*code.co_names, *(name for each in inner for name in _names(each))})


def _is_behaviour(name: str) -> bool:
    return not name.startswith(("__", "_abc_")) or name in ("__init__", "__post_init__", "__call__")


def _is_users(owner: Any) -> bool:
    return owner.__module__ == "__main__" or _has_file(sys.modules.get(owner.__module__))


def _has_file(module: ModuleType | None) -> bool:
    return is_users(module) and bool(getattr(module, "__file__", None))
