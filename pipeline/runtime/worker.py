"""What runs on a worker: a check of its code, then a task on one thread."""

import pickle
import time
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.event import install_timer
from threadpoolctl import ThreadpoolController

from pipeline.fingerprint import source_digest
from pipeline.tasks import Call


class WrongCodeError(RuntimeError):
    """This worker would not compute what the driver computes."""


class Timed(NamedTuple):
    value: Any
    seconds: float
    compiling: float  # The part of them that numba took.


def code_fingerprint() -> str:
    digest = source_digest("inference", "models", "policies", "simulation", "study", "usercode")
    return f"source {digest}, numpy {np.__version__}, numba {numba.__version__}"


def sealed(call: Call) -> tuple[Any, bytes]:
    """A function and its first argument to submit, before the call's dependencies.

    Neither needs this package to be unpickled. A worker without it thus fails one task instead of
    crashing, and the scheduler can do without it.
    """

    def unseal(payload: bytes, *dependencies: Any) -> Any:  # Nested, so it travels by value.
        run, fingerprint, call = pickle.loads(payload)
        return run(fingerprint, call, [dependency.value for dependency in dependencies])

    return unseal, pickle.dumps((_work, code_fingerprint(), call))


def _work(fingerprint: str, call: Call, values: Sequence[Any]) -> Timed:
    if fingerprint != code_fingerprint():
        raise WrongCodeError(f"this worker has {code_fingerprint()}")
    start = time.perf_counter()
    numba.set_num_threads(1)  # Dask caps BLAS in the workers that it starts, but never numba.
    compiling: list[float] = []
    with _thread_pools().limit(limits=1), install_timer("numba:compiler_lock", compiling.append):
        value = call.run(values)
    return Timed(value, time.perf_counter() - start, sum(compiling))


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
