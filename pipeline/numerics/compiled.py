"""Decorators for compiled functions. numba is imported when the first of them is called."""

import ctypes
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numpy as np

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_SECONDS_TO_LOAD = 0.4  # About what it takes to import numba and read a function from the cache.
_interpreting = ContextVar("interpreting", default=False)


def compiled(function: F) -> F:
    """Compile on first use, with IEEE arithmetic, on one thread and without the GIL."""
    return cast(F, _Kernel(function))


def borrowing(function: F) -> F:
    """As `compiled`, without counting references: it may neither make nor return an array."""
    return cast(F, _Kernel(function, _nrt=False))


def brief(function: F) -> F:
    """As `borrowing`, for one quick pass: handing the GIL to another thread would take longer."""
    return cast(F, _Kernel(function, nogil=False, _nrt=False))


def inlined(function: F) -> F:
    """As `borrowing`, compiled into each caller, whose loop can then be vectorised."""
    return cast(F, _Kernel(function, forceinline=True, _nrt=False))


def compiled_when_hot(function: F) -> F:
    """As `brief`, but interpreted until numba is worth loading. Only for plain arithmetic."""
    return cast(F, _PatientKernel(function, nogil=False, _nrt=False))


def interpreted(kernel: Callable[..., T], *arguments: Any) -> T:
    """A call too small to compile for. It is compiled only where Python refuses IEEE arithmetic."""
    token = _interpreting.set(True)
    try:
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            return kernel(*arguments)
    finally:
        _interpreting.reset(token)
    return kernel(*arguments)


class _Kernel:
    """Python calls its machine code, and other kernels take it into theirs."""

    def __init__(self, function: Callable[..., Any], nogil: bool = True, **options: bool) -> None:
        update_wrapper(self, function)
        self._function, self._nogil, self._options = function, nogil, options

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return (self._function if _interpreting.get() else self._entry)(*arguments, **keywords)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    @cached_property
    def _entry(self) -> Callable[..., Any]:
        from pipeline.numerics.compiler import entry_point

        return entry_point(self._function, self._nogil, **self._options)

    @cached_property
    def _subroutine(self) -> Any:
        from pipeline.numerics.compiler import subroutine

        return subroutine(self._function, **self._options)

    @property
    def _numba_type_(self) -> Any:
        return self._subroutine._numba_type_


class _PatientKernel(_Kernel):
    _interpreted = 0.0  # Seconds.

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if "numba" in sys.modules or self._interpreted > _SECONDS_TO_LOAD:
            return self._entry(*arguments, **keywords)
        start = time.perf_counter()
        with np.errstate(all="ignore"):
            result = self._function(*arguments, **keywords)
        self._interpreted += time.perf_counter() - start
        return result


def primitive(name: str, interpreted: F) -> F:
    """One of `primitives` in compiled code, and `interpreted` elsewhere."""
    return cast(F, _Primitive(name, interpreted))


class _Primitive:
    def __init__(self, name: str, interpreted: Callable[..., Any]) -> None:
        self._name, self._interpreted = name, interpreted

    def __call__(self, *arguments: Any) -> Any:
        return self._interpreted(*arguments)

    @property
    def _numba_type_(self) -> Any:
        from pipeline.numerics.compiler import type_of_primitive

        return type_of_primitive(self._name)


def _same(arrays: T) -> T:
    return arrays


def _pointer(address: int) -> Any:
    return ctypes.cast(int(address), ctypes.POINTER(ctypes.c_float))


def _nothing() -> None:
    pass


# The same tuple, with arrays that own nothing, so that a loop counts no references to them.
borrowed = primitive("borrowed", _same)

# The 32-bit floats from an address on, to index as an array. The caller keeps them alive.
floats_at = primitive("floats_at", _pointer)

# As a loop's last statement: work on several vectors of passes at once. That pays where each pass
# is a long chain of steps that wait for one another. It must not sum floats, which LLVM would then
# feel free to reorder.
overlap_passes = primitive("overlap_passes", _nothing)

# The same for a loop that cannot be vectorised, and whose passes are so short that counting them
# takes much of its time.
unroll_passes = primitive("unroll_passes", _nothing)
