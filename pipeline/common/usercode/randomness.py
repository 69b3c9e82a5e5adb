"""Reproducible draws from the global generators of `numpy.random` and `random`.

Seeding them would not do, since a worker's threads share them. So within `seeded` each thread
draws from a stream of its own, which is made only when it is first used.
"""

import hashlib
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, cached_property
from typing import Any

import numpy as np

_NUMPY: Any = np.random.mtrand._rand
_PYTHON: Any = random._inst


class _Stream:
    def __init__(self, entropy: tuple[int, ...] | None) -> None:
        self.seed = hashlib.sha256(repr(entropy).encode()).digest()
        self.numpy_state: Any = None

    @cached_property
    def python(self) -> random.Random:
        return random.Random(self.seed)


_OUTSIDE = _Stream(None)
_OUTSIDE.python = _PYTHON
_stream = ContextVar("stream", default=_OUTSIDE)


@contextmanager
def seeded(entropy: tuple[int, ...]) -> Iterator[None]:
    """Fix this thread's global draws by `entropy`. Other threads, and later draws, are unmoved."""
    with _installing:
        _install()
    stream = _Stream(tuple(map(int, entropy)))
    if helpers := sys.modules.get("numba._helperlib"):  # Compiled code has a generator a thread.
        helpers.rnd_seed(helpers.rnd_get_np_state_ptr(), int.from_bytes(stream.seed[:4]))
        helpers.rnd_seed(helpers.rnd_get_py_state_ptr(), int.from_bytes(stream.seed[4:8]))
    token = _stream.set(stream)
    try:
        yield
    finally:
        _stream.reset(token)


def global_source(value: object) -> tuple[str, str] | None:
    """A name for a global generator or one of its functions, neither of which may be copied."""
    if value is _NUMPY:
        return "numpy.random.mtrand", "_rand"
    method: Any = value.original if isinstance(value, _Redirected) else value
    owner = getattr(method, "__self__", None) if callable(method) else None
    if owner is _PYTHON:
        return "random", method.__name__
    return ("numpy.random", method.__name__) if owner is _NUMPY or method is _SEED else None


def global_named(module: str, name: str) -> Any:
    """This process's counterpart of what `global_source` named."""
    with _installing:
        _install()
    return getattr(sys.modules[module], name)


class _Turnstile:
    """The lock of NumPy's global generator, which loads the state of whoever takes it.

    Every draw takes the lock, so this also serves SciPy and whatever else holds the generator.
    """

    def __init__(self) -> None:
        self.lock, self.loaded = threading.RLock(), _OUTSIDE

    def acquire(self, *_: object) -> bool:
        self.lock.acquire()
        if (stream := _stream.get()) is not self.loaded:
            last, self.loaded = self.loaded, stream
            last.numpy_state = _NUMPY.get_state(legacy=False)
            if stream.numpy_state is None:
                _NUMPY.seed(np.frombuffer(stream.seed, "<u4"))
            else:
                _NUMPY.set_state(stream.numpy_state)
        return True

    def release(self, *_: object) -> None:
        self.lock.release()

    __enter__, __exit__ = acquire, release


class MT19937(np.random.MT19937):  # A state names its generator's class.
    lock: Any = _Turnstile()


class _Redirected:
    """Replaces a module's function, and equals it so that numba still knows it."""

    def __init__(self, original: Any, call: Callable[..., Any]) -> None:
        self.original, self.call = original, call

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.call(self.original, *arguments, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)

    def __eq__(self, other: object) -> bool:
        return bool(self.original == getattr(other, "original", other))

    def __hash__(self) -> int:
        return hash(self.original)

    def __reduce__(self) -> tuple[Any, ...]:
        return global_named, global_source(self)


def _in_turn(function: Any, /, *arguments: Any, **options: Any) -> Any:
    with MT19937.lock:
        return function(*arguments, **options)


def _on_stream(function: Any, /, *arguments: Any, **options: Any) -> Any:
    return getattr(_stream.get().python, function.__name__)(*arguments, **options)


_SEED = np.random.seed
_installing = threading.Lock()


@cache
def _install() -> None:
    state = _NUMPY.get_state(legacy=False)
    np.random.mtrand.set_bit_generator(MT19937())
    if state["bit_generator"] == "MT19937":
        _NUMPY.set_state(state)
    for name in ("seed", "get_state", "set_state"):  # These do not take the lock by themselves.
        setattr(np.random, name, _Redirected(getattr(np.random, name), _in_turn))
    for name in random.__all__:
        if getattr(function := getattr(random, name), "__self__", None) is _PYTHON:
            setattr(random, name, _Redirected(function, _on_stream))
