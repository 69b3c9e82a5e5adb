"""Where machine code is kept, and a second process that compiles it on a first run."""

import atexit
import hashlib
import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import IO

import platformdirs

from pipeline.common.fingerprint import source_digest
from pipeline.common.tasks import cores

# A folder a host, because numba's cache races on network file systems.
CACHE = Path(
    os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("adaptive-sensing-pipeline"),
    socket.gethostname(),
)
_ONE_CORE = {"OPENBLAS_NUM_THREADS": "1"}  # Its idle threads would spin.
_standing_by: list[IO[bytes]] = []


def compile_aside(topic: str, *rehearsals: Callable[[], object]) -> None:
    """The first time that this release meets `topic` here, let other cores call `rehearsals`.

    That only fills the cache. What is not there when it is needed is compiled as usual.
    """
    if not _has_idle_core():
        return
    with suppress(OSError):
        _marks().mkdir(parents=True, exist_ok=True)
        (_marks() / hashlib.sha256(topic.encode()).hexdigest()[:12]).touch(exist_ok=False)
        (_standing_by.pop() if _standing_by else _start_helper()).write(pickle.dumps(rehearsals))


def stand_by() -> None:
    """If this release has compiled nothing here, let a helper load before its work is known."""
    with suppress(OSError):
        if _has_idle_core() and not _standing_by and not _marks().exists():
            _standing_by.append(_start_helper())


def _has_idle_core() -> bool:
    """Any other thread than the main one is taken for a worker's."""
    return threading.current_thread() is threading.main_thread() and cores() > 1


def _marks() -> Path:
    return CACHE / source_digest("numerics", "models", "policies", "simulation")


def _start_helper() -> IO[bytes]:
    script = (
        f"import gc, sys; gc.disable(); sys.path.insert(0, {str(Path(__file__).parents[2])!r}); "
        f"from {__name__} import _rehearse; _rehearse()"
    )
    words, quiet = [sys.executable, "-P", "-c", script], subprocess.DEVNULL
    helper = subprocess.Popen(
        words, 0, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=os.environ | _ONE_CORE
    )
    atexit.register(helper.communicate)
    atexit.register(helper.kill)
    assert helper.stdin is not None
    return helper.stdin


def _rehearse() -> None:
    """The helper's whole life, which ends with its parent's at the latest."""
    import_module("pipeline.numerics.compiler").load_numba()
    rehearsals = pickle.load(sys.stdin.buffer)
    while len(rehearsals) > 1 and sys.platform == "linux":  # A copy need not load numba again.
        rehearsals = rehearsals[:1] if os.fork() else rehearsals[1:]

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    for rehearsal in rehearsals:
        rehearsal()
    os._exit(0)
