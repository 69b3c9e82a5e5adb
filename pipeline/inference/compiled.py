"""The one place that calls numba's compiler."""

import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

from pipeline.fingerprint import source_digest

F = TypeVar("F", bound=Callable[..., Any])

# A folder a host, because numba's cache races on network file systems. A folder a source digest,
# because numba does not notice when a function called from another file has changed.
_CACHE = (
    Path(numba.config.CACHE_DIR or platformdirs.user_cache_dir("adaptive-sensing-pipeline"))
    / socket.gethostname()
    / source_digest("inference", "models", "policies", "simulation")
)


def compiled(function: F) -> F:
    """Compile on first use, with IEEE arithmetic, on one thread and without the GIL."""
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_CACHE)
    try:
        return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # Nowhere to write a cache.
        return cast(F, numba.njit(nogil=True, error_model="numpy")(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def inlined(function: F) -> F:
    """Compile into each caller, whose loop can then be vectorised."""
    return cast(F, numba.njit(forceinline=True, error_model="numpy")(function))
