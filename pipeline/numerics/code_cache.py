"""Machine code on disk, found by the content of its source."""

import hashlib
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.runtime import rtsys

from pipeline.common.fingerprint import imports_digest
from pipeline.numerics.aside import CACHE

_IN_ALL_CODE = [f"pipeline.numerics.{name}" for name in ("compiler", "array_fields", "primitives")]
_LONGEST_WAIT = 15.0
_UNUSED_SECONDS = 30 * 86_400


class _ByContent(caching._CacheLocator):  # type: ignore[misc]
    """numba goes by one file's date, and misses a change to a function called from another file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        sources = map(imports_digest, (function.__module__, *_IN_ALL_CODE))
        self._digest = hashlib.sha256("".join(sources).encode()).hexdigest()[:12]
        self._line = function.__code__.co_firstlineno
        self._py_file = function.__code__.co_filename

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_ByContent":
        return cls(function)

    def get_cache_path(self) -> str:
        return str(CACHE / self._digest)

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Storage(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_ByContent,)


class ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    """A damaged or unwritable cache costs only the time to compile."""

    _impl_class = _Storage

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError):
            os.utime(self.cache_path)
        # numba would first import all that it can compile, of which finished code needs nothing.
        rtsys.initialize(context)
        try:
            found = self._load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that save at once can give two signatures the same file.
        return found if found and found.signature.args == tuple(signature) else None

    @contextmanager
    def turn(self) -> Iterator[None]:
        """While no code is saved, one process compiles it and the others wait, for a time."""
        with ExitStack() as stack:
            with suppress(Exception):
                self._impl.locator.ensure_cache_path()
                if not self._cache_file._load_index():
                    from filelock import FileLock

                    lock = Path(self.cache_path, f"{self._impl.filename_base}.lock")
                    stack.enter_context(FileLock(lock, _LONGEST_WAIT))
            yield

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            _prune()
            super().save_overload(signature, result)


@cache
def _prune() -> None:
    """Remove the code of other releases, once it has gone unused for a month."""
    for folder in CACHE.glob("[0-9a-f]" * 12):
        if time.time() - folder.stat().st_mtime > _UNUSED_SECONDS:
            shutil.rmtree(folder, ignore_errors=True)
