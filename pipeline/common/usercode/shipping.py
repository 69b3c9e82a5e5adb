"""Sending users' code by value, so that a worker never runs a copy of its own, or a stale one."""

import builtins
import functools
import io
import marshal
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import resolve_name
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from pipeline.common.errors import InputError
from pipeline.common.usercode.digest import Digester
from pipeline.common.usercode.loading import is_users
from pipeline.common.usercode.randomness import global_named, global_source

_CACHED = type(functools.cache(len))
_registering = threading.RLock()


@dataclass(frozen=True)
class Parcel:
    """An object with all of the user's code that it needs. It pickles as plain bytes do."""

    payload: bytes

    def open(self, shared: bool = False) -> Any:
        """A fresh copy, which shares no attribute, class or global with another.

        With `shared`, it has the same classes as other shared copies in this process, so that
        `isinstance` and enums work between them.
        """
        unpickler = pickle.Unpickler(io.BytesIO(self.payload))
        importer = unpickler.load()
        importer.shares_classes = shared
        imported, members = unpickler.load()
        importer.modules.update(imported)
        for module, values in members.items():
            vars(module).update(values)
        return unpickler.load()


def pack(what: str, value: object) -> Parcel:
    """`what` names the value in an error, as in "policy top"."""
    digester, file = Digester(), io.BytesIO()
    try:
        digester(value)
        needs, pickler = digester.references, _Pickler(file, digester)
        with _by_value():
            for part in (pickler.importer, (needs.imported, needs.members), value):
                pickler.dump(part)
    except (pickle.PicklingError, TypeError, RecursionError) as error:
        raise InputError(
            f"{what} cannot be sent to workers ({error}); "
            "open files, connections and locks inside the function that uses them"
        ) from None
    return Parcel(file.getvalue())


@contextmanager
def _by_value() -> Iterator[None]:
    with _registering:
        registered = cloudpickle.list_registry_pickle_by_value()
        own = [
            module
            for name, module in list(sys.modules.items())
            if type(module) is ModuleType and module.__name__ == name
            if name not in registered and is_users(module)
        ]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


class _Importer:
    """The `import` statement of a parcel's functions. It leaves `sys.modules` alone."""

    def __init__(self) -> None:
        self.modules: dict[str, ModuleType] = {}
        self.shares_classes = False
        self.builtins = vars(builtins) | {"__import__": self}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Importer, ()

    def __call__(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        full = resolve_name("." * level + name, globals["__package__"]) if level else name
        if full not in self.modules:
            return __import__(name, globals, locals, fromlist, level)
        return self.modules[full if fromlist else full.partition(".")[0]]


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, digester: Digester) -> None:
        super().__init__(file)
        self.importer = _Importer()
        self.homes = {id(vars(module)): module for module in digester.references.members}

    def reducer_override(self, value: Any) -> Any:
        if source := global_source(value):
            return global_named, source
        if isinstance(value, ModuleType) and is_users(value):  # `open` adds the members.
            facts = {k: v for k, v in vars(value).items() if k in ("__package__", "__file__")}
            facts |= {"__path__": list(value.__path__)} if "__path__" in vars(value) else {}
            return ModuleType, (value.__name__,), facts
        if isinstance(value, CodeType):  # Keeps the file's name, for tracebacks.
            return marshal.loads, (marshal.dumps(value),)
        if type(value) is functools.cached_property:  # It holds a lock before Python 3.12.
            return type(value), (value.func,), {"attrname": value.attrname}
        if isinstance(value, _CACHED) and is_users(value.__wrapped__):
            return _cached, (uuid.uuid4().hex, value.__wrapped__, value.cache_parameters())
        recipe = super().reducer_override(value)
        if recipe is NotImplemented:
            return recipe
        make, arguments, *rest = recipe
        if isinstance(value, FunctionType):
            code, namespace, _, _, closure = arguments
            state, _, _, fill = rest
            home = self.homes.get(id(value.__globals__), namespace)
            arguments = code, home, closure, self.importer
            return _function, arguments, (fill, state), None, None, _fill_function
        if make.__name__.startswith("_make_skeleton"):
            # Classes with one id overwrite each other, so a copy's is never the original's.
            *definition, known_as, extra = arguments
            known_as = known_as if "-" in known_as else f"{known_as}-{Digester()(value)}"
            return _class, (make, definition, known_as, extra, self.importer), *rest
        return recipe


def _class(make: Any, definition: list[Any], known_as: str, extra: Any, importer: _Importer) -> Any:
    return make(*definition, known_as if importer.shares_classes else None, extra)


def _function(code: CodeType, home: Any, closure: Any, importer: _Importer) -> FunctionType:
    namespace = vars(home) if isinstance(home, ModuleType) else home
    namespace["__builtins__"] = importer.builtins
    return FunctionType(code, namespace, closure=closure)


def _fill_function(function: Any, recipe: tuple[Callable[..., None], Any]) -> None:
    fill, state = recipe
    fill(function, state)
    function.__globals__["__builtins__"] = function.__builtins__


def _cached(token: str, function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """One cache for all of a process's copies, which would otherwise each start cold."""
    return _caches(token).setdefault(token, functools.lru_cache(**options)(function))


@functools.lru_cache(maxsize=256)
def _caches(token: str) -> dict[str, Any]:
    return {}
