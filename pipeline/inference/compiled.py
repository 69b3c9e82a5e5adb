"""The one place that calls numba's compiler, and its cache."""

import os
import shutil
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import caching

from pipeline.fingerprint import imports_digest

F = TypeVar("F", bound=Callable[..., Any])

# A folder a host, because numba's cache races on network file systems.
_CACHE = (
    Path(numba.config.CACHE_DIR or platformdirs.user_cache_dir("adaptive-sensing-pipeline"))
    / socket.gethostname()
)
_UNUSED_SECONDS = 30 * 86_400


def compiled(function: F) -> F:
    """Compile on first use, with IEEE arithmetic, on one thread and without the GIL."""
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = _ForgivingCache(function)
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """Compile into each caller, whose loop can then be vectorised."""
    return cast(F, numba.njit(forceinline=True, error_model="numpy")(function))


class _ByContent(caching._CacheLocator):  # type: ignore[misc]
    """numba goes by one file's date, and misses a change to a function called from another file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._digest, self._line = (
            imports_digest(function.__module__),
            function.__code__.co_firstlineno,
        )
        self._py_file = function.__code__.co_filename

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_ByContent":
        return cls(function)

    def get_cache_path(self) -> str:
        return str(_CACHE / self._digest)

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_ByContent,)


class _ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    """A damaged or unwritable cache costs only the time to compile."""

    _impl_class = _Storage

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError):
            os.utime(self.cache_path)
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            _prune()
            super().save_overload(signature, result)


@cache
def _prune() -> None:
    """Remove the code of other releases, once it has gone unused for a month."""
    for folder in _CACHE.glob("[0-9a-f]" * 12):
        if time.time() - folder.stat().st_mtime > _UNUSED_SECONDS:
            shutil.rmtree(folder, ignore_errors=True)
