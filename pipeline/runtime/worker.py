"""What runs on a worker: a check of its code, then a task on one thread."""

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
from pipeline.runtime.compiling import reporting_to_driver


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
    python = "{}.{}".format(*sys.version_info)  # Users' code travels as its bytecode.
    source = source_digest(*packages, "experiment")
    return f"source {source}, Python {python}, numpy {np.__version__}, numba {numba}"


def sealed(key: Any, call: Call, dependencies: Sequence[Any]) -> task_spec.Task:
    """The call as a node of a Dask graph, given its own key and its dependencies' keys.

    The node is unpickled without this package. A worker that lacks it thus fails one task instead
    of crashing, and the scheduler can do without it. The call itself is unpickled only once the
    worker has passed its check.
    """
    payload = pickle.dumps(partial(_work, code_fingerprint(), pickle.dumps(call)))
    unsealed = task_spec.Task(None, pickle.loads, payload)
    return task_spec.Task(key, operator.call, unsealed, *map(task_spec.TaskRef, dependencies))


def _work(fingerprint: str, pickled_call: bytes, *dependencies: Timed) -> Timed:
    with _one_thread_each(), reporting_to_driver():
        if fingerprint != code_fingerprint():
            raise WrongCodeError(f"this worker has {code_fingerprint()}")
        start, compiled = time.perf_counter(), compile_seconds()
        value = pickle.loads(pickled_call).run([dependency.value for dependency in dependencies])
        return Timed(value, time.perf_counter() - start, compile_seconds() - compiled)


@contextmanager
def _one_thread_each() -> Iterator[None]:
    """Dask already runs a task on each core, and sums on several threads could round otherwise."""
    import numba

    with _starting:
        _start_timing()
    threads = numba.get_num_threads()  # This also loads OpenMP, which must be there to be limited.
    numba.set_num_threads(1)
    try:
        with _one_thread:
            yield
    finally:
        numba.set_num_threads(threads)


_starting, _start_timing = threading.Lock(), cache(time_compiling)
_one_thread = OneThread("blas", "openmp")
