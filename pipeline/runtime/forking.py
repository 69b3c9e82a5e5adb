"""Forking local workers from one process, whose imports and memory they then share."""

import sys
from multiprocessing.connection import Listener

import dask
from distributed.utils import get_mp_context

from pipeline.runtime.spec import LOCAL, ClusterSpec

_METHOD = "distributed.worker.multiprocessing-method"


def forking(spec: ClusterSpec) -> dict[str, str]:
    """Dask's settings for that, or none where each worker had better start afresh."""
    if spec.ancestor is None or spec.target != LOCAL or sys.platform != "linux":
        return {}
    if {"env", "preload"} & spec.options.keys():  # They must take effect before our imports.
        return {}
    try:
        Listener(family="AF_UNIX").close()  # Not every temporary folder can hold such a socket.
    except OSError:
        return {}
    with dask.config.set({_METHOD: "forkserver"}):
        get_mp_context().set_forkserver_preload([spec.ancestor])
    return {_METHOD: "forkserver"}
