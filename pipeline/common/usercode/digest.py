"""A digest of a value and of all the user's code and data that it can reach."""

import copyreg
import dataclasses
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from pathlib import PurePath
from types import (
    CellType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from pipeline.common.usercode.loading import is_users
from pipeline.common.usercode.randomness import global_source
from pipeline.common.usercode.references import References
from pipeline.common.usercode.syntax import bytecode, normalised, tree_of

_SCALARS = (bool, int, float, complex, str, bytes, type(None))
_ADDED = ("_abc_impl", "_is_protocol", "_is_runtime_protocol", "_asdict", "_make", "_replace")


class Digester:
    """Code counts by its syntax tree, data by its value now, and a library's code by its name.

    The code of the installed `package`, if one is named, counts as the user's does.
    """

    def __init__(self, package: str | None = None) -> None:
        self.references = References()
        self._package = package
        self._seen: dict[int, tuple[Any, str]] = {}  # With the value, so that no id is reused.

    def __call__(self, value: Any) -> str:
        if type(value) in _SCALARS:
            return hex(value) if type(value) is int else ascii(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, f"cycle {getattr(type(value), '__name__', '')}"
            text = "\n".join(map(self, self._parts(value)))
            self._seen[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()[:16]
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> tuple[Any, ...]:
        kind = type(value)
        if kind in (tuple, list):
            return kind.__name__, *value
        if kind in (dict, MappingProxyType):
            return "dict", *value.items()
        if isinstance(value, set | frozenset):
            return kind, *sorted(map(self, value))
        if source := global_source(value):
            return source
        if isinstance(value, ModuleType):
            names = sorted(vars(value)) if is_users(value) else ()
            own = {n: self.references.member(value, n) for n in names if not _is_special(n)}
            return value.__name__, own
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value) if self._is_own(value) else _name(value)
        return _wrapped(value) or _data(value) or _as_pickled(value)

    def _is_own(self, value: Any) -> bool:
        return is_users(value) or _name(value)[0] == self._package

    def _function(self, function: FunctionType) -> tuple[Any, ...]:
        code = function.__code__
        cells = dict(zip(code.co_freevars, map(_held, function.__closure__ or ()), strict=True))
        given = function.__defaults__, function.__kwdefaults__, cells
        if self._is_own(function):
            tree = tree_of(code)
            text = repr(bytecode(code) if tree is None else normalised(tree))
            return text, *given, vars(function), sorted(self.references.of(function).items())
        home = sys.modules.get(function.__module__)
        if not is_users(home) and getattr(home, function.__name__, None) is function:
            return _name(function)
        return *_name(function), cells  # A library made it, perhaps round the user's.

    def _class(self, cls: type) -> tuple[Any, ...]:
        members = dict(vars(cls))
        if issubclass(cls, Enum):
            members = {k: v for k, v in members.items() if is_users(v) or k[0] != "_"}
            members |= cls.__members__
        written = [item for item in sorted(members.items()) if self._is_written(*item)]
        fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        given = (part for f in fields for part in (f.name, f.default, f.default_factory, f.compare))
        defaults = [part for part in given if part is not dataclasses.MISSING]
        return cls.__name__, type(cls), cls.__bases__, written, defaults

    def _is_written(self, name: str, member: Any) -> bool:
        """Leaves out what Python adds to a class, which differs between its versions."""
        if not _is_special(name):
            return not isinstance(member, GetSetDescriptorType | MemberDescriptorType)
        inner = getattr(member, "fget", None) or (callable(member) and inspect.unwrap(member))
        inner = getattr(member, "__func__", inner)
        generated = (
            isinstance(inner, FunctionType) and "__create_fn__" in inner.__code__.co_qualname
        )
        return isinstance(inner, FunctionType) and self._is_own(inner) and not generated


def _is_special(name: str) -> bool:
    return name in _ADDED or name[:2] == name[-2:] == "__"


def _held(cell: CellType) -> Any:
    with suppress(ValueError):
        return cell.cell_contents
    return None


def _name(value: Any) -> tuple[str, str]:
    """Libraries move their names between private modules."""
    package = (getattr(value, "__module__", None) or "").partition(".")[0].lstrip("_")
    return package, getattr(value, "__qualname__", "")


def _wrapped(value: Any) -> tuple[Any, ...]:
    """The functions inside a method, a property, a cache or a compiled function."""
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return type(value), value.fget, value.fset
    if isinstance(value, functools.cached_property):
        return type(value), value.func
    if is_users(type(value)) or not (callable(value) or isinstance(value, classmethod)):
        return ()
    inner = getattr(value, "__wrapped__", None)
    return (type(value), inner, getattr(value, "targetoptions", None)) if is_users(inner) else ()


def _data(value: Any) -> tuple[Any, ...]:
    """Common values whose pickles hold caches, or differ between versions."""
    if isinstance(value, Enum):
        return type(value), value.name, value.value
    if isinstance(value, PurePath):
        return "path", value.as_posix()
    if type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic):
        if value.dtype.hasobject:
            return "array", value.shape, value.tolist()
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()
    if pandas := sys.modules.get("pandas"):
        if type(value) is pandas.DataFrame:
            return value.columns, value.index, value.attrs, *(c for _, c in value.items())
        if type(value) is pandas.Series:
            return value.name, value.index, value.attrs, *_column(value)
        if isinstance(value, pandas.Index):
            return list(value.names), *_column(value)
    if (stats := sys.modules.get("scipy.stats")) and isinstance(
        value, stats.rv_continuous | stats.rv_discrete
    ):
        listed = type(getattr(stats, str(value.name), None)) is type(value)
        return (type(value), value.a, value.b, value.random_state) if listed else ()
    return ()


def _column(values: Any) -> tuple[Any, ...]:
    order = [getattr(values.dtype, name, None) for name in ("categories", "ordered")]
    return values.to_numpy(), *order


def _as_pickled(value: Any) -> tuple[Any, ...]:
    """All that a worker would be sent."""
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # Whoever sends it says so.
        return type(value), dict(value) if isinstance(value, Mapping) else None
    if isinstance(recipe, str):
        return type(value), _name(value)[0], recipe
    return type(value), *(list(part) if isinstance(part, Iterator) else part for part in recipe)
