"""Compiling kernels with numba, and caching their machine code."""

import os
import shutil
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event
from numba.extending import overload

from pipeline.common.fingerprint import imports_digest
from pipeline.common.terminal import say

F = TypeVar("F", bound=Callable[..., Any])

_UNUSED_SECONDS = 30 * 86_400
_lock = threading.Lock()


@cache
def say_compiling() -> None:
    say("Compiling for this machine, which can take a minute. Later runs will skip this.")


# Called when a kernel is not in the cache. A worker sets this, to tell the driver instead.
on_compiling: ContextVar[Callable[[], None]] = ContextVar("on_compiling", default=say_compiling)


def jit(function: F, forceinline: bool = False) -> F:
    """A kernel, for Python and other kernels to call. It has IEEE arithmetic and frees the GIL."""
    if numba.config.DISABLE_JIT:
        return function
    options = {"error_model": "numpy", "nogil": True, "forceinline": forceinline}
    compiled = _Compiled(function, options)

    @wraps(function)
    def kernel(*arguments: Any) -> Any:
        return compiled.call(*arguments)

    overload(kernel, jit_options=options, strict=False)(lambda *arguments: function)
    return cast(F, kernel)


def inlined(function: F) -> F:
    """A kernel that is copied into each caller, so that the caller's loop can be vectorised."""
    return jit(function, forceinline=True)


class _Compiled:
    """A kernel as Python calls it: loaded from the cache at its first call, or else compiled."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options
        # numba notices changes to a kernel's own file only. A folder for each state of all the
        # files that it imports covers its callees and constants too.
        self._digest = imports_digest(function.__module__)
        self._dispatcher: Any = None
        self._cached_in: Path | None = None

    def call(self, *arguments: Any) -> Any:
        try:
            if self._dispatcher is not None:
                return self._dispatcher(*arguments)
            with event.install_listener("numba:compile", _Announcer()):
                return self._open()(*arguments)
        except Exception:  # A damaged file can raise anything. A kernel's own error comes again.
            if self._cached_in is None:
                raise
            shutil.rmtree(self._cached_in, ignore_errors=True)
        self._dispatcher = numba.njit(self._function, **self._options)
        return self._dispatcher(*arguments)

    def _open(self) -> Any:
        with _lock:
            if self._dispatcher is None:
                cached = self._with_cache()
                self._dispatcher = cached or numba.njit(self._function, **self._options)
            return self._dispatcher

    def _with_cache(self) -> Any:
        """None if our folder cannot be written."""
        configured = numba.config.CACHE_DIR
        root = configured or platformdirs.user_cache_dir("adaptive-sensing-pipeline")
        # A folder for each host, because numba's cache needs atomic renames, which a network
        # file system may lack.
        folder = Path(root, socket.gethostname(), self._digest)
        numba.config.CACHE_DIR = str(folder)  # numba reads this only while it decorates.
        try:
            _mark_as_used(folder)
            dispatcher = numba.njit(self._function, cache=True, **self._options)
        except (OSError, RuntimeError):
            return None
        finally:
            numba.config.CACHE_DIR = configured
        if folder not in Path(dispatcher.stats.cache_path).parents:
            return None  # numba chose another place, where the code could go stale.
        self._cached_in = folder
        return dispatcher


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        on_compiling.get()()

    def on_end(self, _: object) -> None:
        pass


def _mark_as_used(folder: Path) -> None:
    """Whenever a folder is new, those that have gone unused for a month are removed."""
    if not folder.exists():
        for other in folder.parent.glob("[0-9a-f]" * len(folder.name)):
            with suppress(OSError):
                if time.time() - other.stat().st_mtime > _UNUSED_SECONDS:
                    shutil.rmtree(other)
    folder.mkdir(parents=True, exist_ok=True)
    os.utime(folder)
