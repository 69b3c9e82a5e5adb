"""Sending users' code by value, so that a worker never runs a copy of its own, or a stale one.

cloudpickle does the pickling. `_Pickler` adds, through pickle's `reducer_override`, what it does
not offer: copies that share no class with each other or with the original, and the user's modules
that a function imports when it is called.
"""

import builtins
import functools
import io
import marshal
import pickle
import sys
import threading
import types
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum
from importlib.util import resolve_name
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from pipeline.common.errors import InputError
from pipeline.common.usercode.imports import modules_imported_by, names_in
from pipeline.common.usercode.loading import is_users, source_of
from pipeline.common.usercode.randomness import is_from_random, reduced_by_name, trial_random

_CACHED = type(functools.cache(len))
_UNPICKLABLE = (pickle.PicklingError, TypeError, RecursionError)
_registering = threading.RLock()


@dataclass(frozen=True)
class Serialized:
    """An object with all of the user's code that it needs. It pickles as plain bytes do.

    Attributes:
        uses_numba: whether some of that code is compiled.
        sources: the file and first line of each of the user's functions.
    """

    payload: bytes
    uses_numba: bool = False
    sources: frozenset[tuple[str | None, int]] = field(default=frozenset(), compare=False)

    def load(self, shared: bool = False) -> Any:
        """A fresh copy, which shares no attribute, class or global with another.

        With `shared`, it has the classes that cloudpickle would give it: those of other shared
        copies, so that `isinstance` works between them.
        """
        unpickler = pickle.Unpickler(io.BytesIO(self.payload))
        scope: _Scope = unpickler.load()
        scope.shares_classes = shared
        scope.imported, members = unpickler.load()
        for module, values in members.items():
            vars(module).update(values)
        value = unpickler.load()
        for module in scope.modules.values():  # cloudpickle has put the real ones there.
            vars(module)["__builtins__"] = scope.builtins
        return value


def serialize(what: str, value: object) -> Serialized:
    """`what` names the value in an error, as in "policy top"."""
    imported: dict[str, ModuleType] = {}
    members: dict[ModuleType, dict[str, Any]] = {}
    while True:  # Each pass can find code that needs more of the user's modules.
        pickler = _Pickler(file := io.BytesIO())
        try:
            with _by_value(_installed_home(value)):
                for part in (pickler.scope, (imported, members), value):
                    pickler.dump(part)
        except _UNPICKLABLE as error:
            raise InputError(
                f"{what} cannot be sent to workers ({error}); "
                "open files, connections and locks inside the function that uses them"
            ) from None
        sent = len(imported) + sum(map(len, members.values()))
        for function in pickler.functions:
            imported |= modules_imported_by(function)
        names = {name for function in pickler.functions for name in names_in(function.__code__)}
        members = {module: _members(module, names) for module in pickler.modules}
        if sent == len(imported) + sum(map(len, members.values())):
            sources = frozenset(map(source_of, pickler.functions))
            return Serialized(file.getvalue(), pickler.uses_numba, sources)


def _members(module: ModuleType, names: set[str]) -> dict[str, Any]:
    """Those that the code names. If it may compute a name, also all others that can be sent."""
    computes_names = bool(names & {"getattr", "vars", "__dict__"})
    return {
        name: member
        for name, member in list(vars(module).items())
        if not name.startswith("__") or name in ("__getattr__", "__version__")
        if name in names or name == "__getattr__" or (computes_names and _can_be_sent(member))
    }


def _can_be_sent(value: object) -> bool:
    try:
        _Pickler(io.BytesIO()).dump(value)
    except Exception:  # An object's own `__reduce__` may raise anything.
        return False
    return True


class _Scope:
    """One copy's modules, and its functions' `import` statement, which bypasses `sys.modules`."""

    def __init__(self) -> None:
        self.modules: dict[int, ModuleType] = {}  # One for the globals of each original module.
        self.imported: dict[str, ModuleType] = {}
        self.shares_classes = False
        self.builtins = vars(builtins) | {"__import__": self}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Scope, ()

    def __call__(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        full = resolve_name("." * level + name, globals["__package__"]) if level else name
        if full == "random":
            return trial_random()
        if full not in self.imported:
            return __import__(name, globals, locals, fromlist, level)
        return self.imported[full if fromlist else full.partition(".")[0]]

    def module(self, number: int, facts: dict[str, Any]) -> ModuleType:
        module = self.modules.setdefault(number, ModuleType(""))
        vars(module).update(facts, __builtins__=self.builtins)
        return module

    def function(self, number: int, make: Any, arguments: Any) -> FunctionType:
        blank = make(*arguments)
        home = self.module(number, blank.__globals__)
        return FunctionType(blank.__code__, vars(home), closure=blank.__closure__)

    def class_(self, definition: Any, body: dict[str, Any], make: Any, arguments: Any) -> Any:
        def fill(namespace: dict[str, Any]) -> None:
            for name, member in body.items():  # An enum's namespace must see each assignment.
                namespace[name] = member

        if self.shares_classes:
            return make(*arguments)
        name, bases, metaclass = definition
        return types.new_class(name, bases, {"metaclass": metaclass}, fill)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the user's functions and modules that it meets."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.scope, self.uses_numba = _Scope(), False
        self.functions: list[FunctionType] = []
        self.modules: list[ModuleType] = []
        self._numbers: dict[int, int] = {}

    def reducer_override(self, value: Any) -> Any:
        from_numba = str(type(value).__module__).startswith("numba.")
        self.uses_numba |= from_numba or value is sys.modules.get("numba")
        if recipe := reduced_by_name(value):
            return recipe
        if isinstance(value, CodeType):  # Keeps the file's name, for tracebacks.
            return marshal.loads, (marshal.dumps(value, 2),)  # Version 2 always gives these bytes.
        if type(value) is functools.cached_property:  # It holds a lock before Python 3.12.
            return type(value), (value.func,), {"attrname": value.attrname}
        if isinstance(value, _CACHED) and is_users(value.__wrapped__):
            return _cached, (uuid.uuid4().hex, value.__wrapped__, value.cache_parameters())
        if isinstance(value, ModuleType) and is_users(value):  # `load` adds its members.
            self.modules.append(value)
            facts = {key: vars(value).get(key) for key in ("__name__", "__package__", "__file__")}
            facts |= {"__path__": list(value.__path__)} if "__path__" in vars(value) else {}
            return _Scope.module, (self.scope, self._number_of(vars(value)), facts)
        recipe = super().reducer_override(value)
        if recipe is NotImplemented or len(recipe) == 2:  # It is no code, or it goes by name.
            return recipe
        make, arguments, *filling = recipe  # As `__reduce__` gives them: a blank, and its state.
        if isinstance(value, type):
            return _Scope.class_, (self.scope, *_blank_class(value), make, arguments), *filling
        if is_users(value):
            self.functions.append(value)
        number = self._number_of(value.__globals__)
        return _Scope.function, (self.scope, number, make, arguments), *filling

    def _number_of(self, namespace: dict[str, Any]) -> int:
        return self._numbers.setdefault(id(namespace), len(self._numbers))


def _installed_home(value: object) -> ModuleType | None:
    """An installed policy goes by name, unless its module needs the trial's `random`."""
    is_policy = hasattr(value, "allocate") or hasattr(value, "prepare")
    home = sys.modules.get(type(value).__module__) if is_policy else None
    return home if home and any(map(is_from_random, list(vars(home).values()))) else None


@contextmanager
def _by_value(also: ModuleType | None) -> Iterator[None]:
    """Registers the user's modules with cloudpickle, for this block alone."""
    with _registering:
        registered = cloudpickle.list_registry_pickle_by_value()
        own = [
            module
            for name, module in list(sys.modules.items())
            if type(module) is ModuleType and module.__name__ == name
            if name not in registered and (module is also or is_users(module))
        ]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


def _blank_class(cls: type) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Its name, bases and metaclass, and what cannot be set on a class once it exists."""
    bases = vars(cls).get("__orig_bases__", cls.__bases__)
    body = {"__module__": cls.__module__, "__qualname__": cls.__qualname__}
    if isinstance(vars(cls).get("__dict__"), property):
        body["__dict__"] = vars(cls)["__dict__"]
    if issubclass(cls, Enum):
        body |= {name: member.value for name, member in cls.__members__.items()}
    return (cls.__name__, bases, type(cls)), body


def _cached(token: str, function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """One cache for all of a process's copies, which would otherwise each start cold."""
    return _caches(token).setdefault(token, functools.lru_cache(**options)(function))


@functools.lru_cache(maxsize=256)
def _caches(token: str) -> dict[str, Any]:
    return {}
