"""Reproducible draws from the global generators of `numpy.random` and `random`.

A process's threads share NumPy's generator, so code that draws from it runs alone and seeded, and
the generator is then restored. That is `seeded`. Most code never draws from it and need not run
alone, so `reproducibly` tries a task beside others, and repeats it alone if the generator moved.

That cannot work for `random`, from which Dask's own threads draw all the time. Copies of users'
code get `trial_random()` in place of that module.
"""

import hashlib
import random
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType
from typing import Any, Self, TypeVar

import numpy as np

T = TypeVar("T")

_TWIN = "random, as a trial has it"  # The name of the module that `trial_random` gives.
# Each module's functions are the methods of one instance.
_NUMPY: Any = np.random.normal.__self__  # type: ignore[attr-defined]
_PYTHON: Any = random.random.__self__  # type: ignore[attr-defined]
# NumPy documents these two, but leaves them out of its type stubs.
_get_bit_generator = np.random.get_bit_generator  # type: ignore[attr-defined]
_set_bit_generator = np.random.set_bit_generator  # type: ignore[attr-defined]


@dataclass(frozen=True, eq=False)
class _NumpyState:
    bit_generator: np.random.BitGenerator
    state: Any

    @classmethod
    def now(cls) -> Self:
        return cls(_get_bit_generator(), _NUMPY.get_state(legacy=False))

    def restore(self) -> None:
        _set_bit_generator(self.bit_generator)
        _NUMPY.set_state(self.state)

    def has_moved(self) -> bool:
        return not _is_same(self.now().state, self.state)


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(_is_same(one[key], other[key]) for key in one)
    return bool(np.array_equal(one, other) if isinstance(one, np.ndarray) else one == other)


class _GeneratorLock:
    """A readers-writer lock, granted in the order of asking.

    The first of those who share it saves the generator's state, and the last restores that.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._requests: dict[object, bool] = {}  # Whether each would share. Holders come first.
        self._sharers = 0

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        with self._granted(would_share=False):
            yield

    @contextmanager
    def shared(self) -> Iterator[_NumpyState]:
        with self._granted(would_share=True):
            with self._changed:
                if not self._sharers:
                    self._saved = _NumpyState.now()
                self._sharers += 1
            try:
                yield self._saved
            finally:
                with self._changed:
                    self._sharers -= 1
                    if not self._sharers:
                        self._saved.restore()

    @contextmanager
    def _granted(self, would_share: bool) -> Iterator[None]:
        mine, requests = object(), self._requests

        def is_my_turn() -> bool:
            blocking = (r for r in requests if r is mine or not (would_share and requests[r]))
            return next(blocking) is mine

        try:
            with self._changed:
                requests[mine] = would_share
                self._changed.wait_for(is_my_turn)
            yield
        finally:
            with self._changed:
                requests.pop(mine, None)
                self._changed.notify_all()


class _Thread(threading.local):
    is_sharing = is_alone = has_drawn = False
    python: random.Random = _PYTHON


_lock, _thread = _GeneratorLock(), _Thread()
_known_to_draw: set[Hashable] = set()


@contextmanager
def _setting(**values: Any) -> Iterator[None]:
    """Sets attributes of this thread for a while."""
    before = {name: getattr(_thread, name) for name in values}
    vars(_thread).update(values)
    try:
        yield
    finally:
        vars(_thread).update(before)


@contextmanager
def preserved() -> Iterator[None]:
    """Leaves both global generators as it found them."""
    numpy, python = _NumpyState.now(), random.getstate()
    try:
        yield
    finally:
        numpy.restore()
        random.setstate(python)


@contextmanager
def seeded(entropy: tuple[int, ...], with_numba: bool = False) -> Iterator[None]:
    """Fix the global draws by `entropy`. Other trials' draws, and later ones, are not affected.

    Compiled code has generators of its own in each thread, which numba has no way to restore.
    """
    seed = hashlib.sha256(repr(tuple(map(int, entropy))).encode()).digest()
    if with_numba:
        _numba_seeder()(int.from_bytes(seed[:4]), int.from_bytes(seed[4:8]))
    with _setting(python=random.Random(seed)):
        if _thread.is_sharing:  # `reproducibly` is watching for a draw.
            yield
            return
        with _alone(), preserved():
            if type(_get_bit_generator()) is not np.random.MT19937:
                _set_bit_generator(np.random.MT19937())
            _NUMPY.seed(np.frombuffer(seed, "<u4"))
            random.seed(seed)  # For code that is not a copy, as when the user's file is imported.
            start = None if _thread.has_drawn else _NumpyState.now()
            try:
                yield
            finally:
                _thread.has_drawn = start is None or start.has_moved()


def reproducibly(kind: Hashable, task: Callable[..., T], *arguments: Any) -> T:
    """`task(*arguments)`, which runs users' code under `seeded`, and may be called twice.

    Once a task of this `kind` has drawn from NumPy's generator, the next runs alone at once.
    """
    if _thread.is_sharing or _thread.is_alone:
        return task(*arguments)
    if kind not in _known_to_draw:
        with _lock.shared() as saved, _setting(is_sharing=True):
            try:
                result = task(*arguments)
                if not saved.has_moved():
                    return result
            except Exception:
                if not saved.has_moved():
                    raise
    with _alone():
        try:
            return task(*arguments)
        finally:  # It may have been another thread's task that drew.
            (_known_to_draw.add if _thread.has_drawn else _known_to_draw.discard)(kind)


@contextmanager
def _alone() -> Iterator[None]:
    if _thread.is_alone:
        yield
    else:
        with _lock.exclusive(), _setting(is_alone=True, has_drawn=False):
            yield


@cache
def _numba_seeder() -> Any:
    import numba

    def seed(for_numpy: int, for_python: int) -> None:
        np.random.seed(for_numpy)  # noqa: NPY002
        random.seed(for_python)

    return numba.njit(seed)


@cache
def trial_random() -> ModuleType:
    """A twin of the module `random`, whose functions draw from the current trial's generator."""
    twin = ModuleType(_TWIN)
    for name in random.__all__:
        member = getattr(random, name)
        setattr(twin, name, member if isinstance(member, type) else _of_trial(name))
    return twin


def _of_trial(name: str) -> Callable[..., Any]:
    from numba.extending import overload

    def function(*arguments: Any, **options: Any) -> Any:
        return getattr(_thread.python, name)(*arguments, **options)

    original = getattr(random, name)  # Compiled code goes on calling that.
    overload(function)(lambda *arguments: lambda *arguments: original(*arguments))
    function.__module__, function.__name__ = _TWIN, name
    return function


def is_from_random(value: Any) -> bool:
    """Whether it is the module `random`, its twin, or one of their functions."""
    if type(value) is ModuleType:
        return value is random or value.__name__ == _TWIN
    if type(value) is FunctionType:
        return value.__module__ == _TWIN
    return isinstance(value, MethodType | BuiltinMethodType) and value.__self__ is _PYTHON


def reduced_by_name(value: Any) -> tuple[Any, ...] | None:
    """How to pickle a global generator or its method, a copy of which would not be seeded."""
    if is_from_random(value):
        return (trial_random, ()) if type(value) is ModuleType else (_in_twin, (value.__name__,))
    if isinstance(value, MethodType) and value.__self__ is _NUMPY:
        return getattr, (_NUMPY, value.__name__)
    return (_numpy_generator, ()) if value is _NUMPY else None


def _in_twin(name: str) -> Any:
    return getattr(trial_random(), name)


def _numpy_generator() -> Any:
    return _NUMPY


def copied(value: T) -> T:
    """A deep copy. What held NumPy's generator, as SciPy's distributions do, still holds it."""
    return deepcopy(value, {id(_NUMPY): _NUMPY})
