"""Telling a task's working time from the time that numba takes to compile for it."""

import threading
import time


class _Compiling(threading.local):
    seconds = since = 0.0
    depth = 0


_compiling = _Compiling()


def time_compiling() -> None:
    """Call this once in a process: numba tells every listener of every thread's events."""
    from numba.core import event

    class Timer(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            _compiling.depth += 1
            if _compiling.depth == 1:
                _compiling.since = time.perf_counter()

        def on_end(self, _: object) -> None:
            if _compiling.depth == 1:
                _compiling.seconds += time.perf_counter() - _compiling.since
            _compiling.depth = max(_compiling.depth - 1, 0)

    event.register("numba:compiler_lock", Timer())


def compile_seconds() -> float:
    """How long this thread has compiled, or waited for another to."""
    return _compiling.seconds


def working_clock() -> float:
    """Seconds, on a clock that stands still while this thread compiles."""
    return time.perf_counter() - _compiling.seconds
