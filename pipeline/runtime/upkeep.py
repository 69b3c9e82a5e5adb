"""Keeping a cluster that we started at strength, and hearing when its queue refuses a job."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from distributed import SpecCluster, Status
from distributed.deploy.spec import ProcessInterface

from pipeline.common.errors import StudyError
from pipeline.common.terminal import say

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


@dataclass
class _Submissions:
    standing: set[int] = field(default_factory=set)  # Jobs that are neither refused nor over.
    refusal: str = ""
    reported: bool = False


def minding_refusals(job_class: Any) -> type:
    """A dask-jobqueue job that notes why it was refused. Dask would only log it, and wait."""
    record = _Submissions()

    class Job(job_class):  # type: ignore[misc]
        submissions = record

        async def start(self) -> None:
            record.standing.add(id(self))
            try:
                await super().start()
                record.refusal = record.refusal if record.standing - {id(self)} else ""
            except (OSError, RuntimeError, ValueError) as error:
                reason = str(error).rpartition("stderr:\n")[2].strip() or str(error)
                if isinstance(error, FileNotFoundError):
                    reason = f"{error.filename} was not found on this machine"
                record.refusal = f"{self.submit_command} failed: {' '.join(reason.split())}"
                record.standing.discard(id(self))
                await ProcessInterface.start(self)

        async def close(self) -> None:
            record.standing.discard(id(self))
            await super().close()
            await ProcessInterface.close(self)  # Dask insists on this, and dask-jobqueue omits it.

    return Job


def check_submissions(cluster: object) -> None:
    """Raises StudyError if the queue has refused a job and holds no other of ours."""
    record = getattr(getattr(cluster, "job_cls", None), "submissions", None)
    if not (isinstance(record, _Submissions) and record.refusal):
        return
    if not record.standing:
        raise StudyError(f"{record.refusal}. Check cluster.options; the same command resumes")
    if not record.reported:
        record.reported = True
        say(f"warning: {record.refusal}. Going on with the jobs that were accepted")
