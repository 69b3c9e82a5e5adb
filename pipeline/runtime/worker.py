"""What runs on a worker: a check of its code, then a task on one thread."""

import atexit
import gc
import operator
import pickle
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
from dask import task_spec

from pipeline.common.fingerprint import source_digest
from pipeline.common.tasks import Call
from pipeline.numerics.threads import OneThread
from pipeline.runtime.clock import compile_seconds, time_compiling

# A thread that waits for the GIL wakes every switch interval, and hundreds then do little else.
_SWITCH_SECONDS_A_TASK = 1e-4
# A search for garbage is slow while each of many tasks holds objects that will soon go unaided.
_OBJECTS_A_COLLECTION, _OBJECTS_A_TASK = 20_000, 700


class WrongCodeError(RuntimeError):
    """This worker would not compute what the driver computes."""


class Timed(NamedTuple):
    value: Any
    seconds: float
    compiling: float  # The part of them that numba took.


@cache
def code_fingerprint() -> str:
    packages = "numerics", "models", "policies", "runtime", "simulation", "study", "common"
    numba = metadata.version("numba")  # The driver compiles nothing, and need not load it.
    return f"source {source_digest(*packages)}, numpy {np.__version__}, numba {numba}"


def sealed(key: Any, call: Call, dependencies: Sequence[Any]) -> task_spec.Task:
    """The call as a node of a Dask graph, given its own key and its dependencies' keys.

    The node is unpickled without this package. A worker that lacks it thus fails one task instead
    of crashing, and the scheduler can do without it.
    """
    payload = pickle.dumps(partial(_work, code_fingerprint(), call))
    unsealed = task_spec.Task(None, pickle.loads, payload)
    return task_spec.Task(key, operator.call, unsealed, *map(task_spec.TaskRef, dependencies))


def _work(fingerprint: str, call: Call, *dependencies: Timed) -> Timed:
    with _process.one_thread_each():
        if fingerprint != code_fingerprint():
            raise WrongCodeError(f"this worker has {code_fingerprint()}")
        start, compiled = time.perf_counter(), compile_seconds()
        value = call.run([dependency.value for dependency in dependencies])
        return Timed(value, time.perf_counter() - start, compile_seconds() - compiled)


class _Process:
    """What a worker's threads share, and only the first of them should set up."""

    def __init__(self) -> None:
        self._lock, self._running, self._interval = threading.Lock(), 0, 0.0
        self._one_thread = OneThread("blas", "openmp")

    @contextmanager
    def one_thread_each(self) -> Iterator[None]:
        import numba

        with self._lock:
            if not self._running:
                _set_up()
                self._interval = sys.getswitchinterval()
            self._running += 1
            if self._running * _SWITCH_SECONDS_A_TASK > sys.getswitchinterval():
                sys.setswitchinterval(2 * sys.getswitchinterval())
            objects = max(_OBJECTS_A_COLLECTION, self._running * _OBJECTS_A_TASK)
            gc.set_threshold(max(gc.get_threshold()[0], objects))
        try:
            numba.set_num_threads(1)  # Also loads OpenMP, which must be there to be limited.
            with self._one_thread:
                yield
        finally:
            with self._lock:
                self._running -= 1
                if not self._running:
                    sys.setswitchinterval(self._interval)


@cache
def _set_up() -> None:
    code_fingerprint()
    time_compiling()
    gc.freeze()  # Else each collection of the tasks' litter walks every library too.
    atexit.register(gc.freeze)  # Nor is the compiler's worth collecting at the end.


_process = _Process()
