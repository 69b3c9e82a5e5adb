"""Replacing the workers of a cluster that we started."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from distributed import SpecCluster, Status

_LOOK_SECONDS = 0.5


@contextmanager
def replacing_workers(cluster: SpecCluster) -> Iterator[None]:
    """Dask restarts a worker that dies, but not one that retires or is dismissed."""
    wanted = True

    async def keep() -> None:
        while wanted and cluster.status == Status.running:
            for name, worker in list(cluster.workers.items()):
                if worker.status in (Status.closed, Status.failed):
                    del cluster.workers[name]
            if cluster.worker_spec.keys() - cluster.workers.keys():
                with suppress(Exception):  # It is tried again, until cluster.wait runs out.
                    await cluster
            await asyncio.sleep(_LOOK_SECONDS)

    assert cluster.loop is not None
    cluster.loop.add_callback(keep)
    try:
        yield
    finally:
        wanted = False
