"""Noticing jobs that a batch queue refuses, or that die before their worker connects.

dask-jobqueue only logs the first, and never looks at the queue for the second.
"""

import asyncio
import getpass
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import SpecCluster
from distributed.deploy.spec import ProcessInterface

from pipeline.common.errors import StudyError
from pipeline.common.terminal import say

POLL_SECONDS = 10.0  # Sites ask users not to call squeue much more often.
_LOOK_SECONDS = 0.5
_MOST_DEATHS = 3  # In a row, with no worker connecting in between.
_LOG_LINES = 10


@dataclass
class _Jobs:
    """What has become of one cluster's jobs."""

    live: set[Any] = field(default_factory=set)  # Submitted, and not known to be over.
    connected: set[Any] = field(default_factory=set)
    deaths: int = 0
    fault: str = ""  # Why we have stopped asking for some job.
    reported: bool = False


def watched(job_class: Any) -> type:
    """A subclass of a dask-jobqueue job, which keeps a record of its cluster's jobs."""
    jobs = _Jobs()

    class Job(job_class):  # type: ignore[misc]
        record = jobs

        async def start(self) -> None:
            jobs.live.add(self)
            try:
                await super().start()
                if jobs.live == {self}:
                    jobs.fault = ""
            except (OSError, RuntimeError, ValueError) as error:
                jobs.fault = f"{self.submit_command} failed: {_reason(error)}."
                jobs.live.discard(self)
                await ProcessInterface.start(self)

        async def close(self) -> None:
            jobs.live.discard(self)
            jobs.connected.discard(self)
            await super().close()
            await ProcessInterface.close(self)  # Dask insists on this, and dask-jobqueue omits it.

    return Job


def check_jobs(cluster: object) -> None:
    """Raises StudyError if a job has been given up, and the queue holds no other of ours."""
    jobs = _jobs_of(cluster)
    if jobs is None or not jobs.fault:
        return
    if not jobs.live:
        raise StudyError(f"{jobs.fault}\nCheck cluster.options; the same command resumes")
    if not jobs.reported:
        jobs.reported = True
        say(f"warning: {jobs.fault}\nGoing on with the other jobs")


@contextmanager
def polling_slurm(cluster: SpecCluster) -> Iterator[None]:
    """While any SLURM job has yet to connect, ask the queue whether it is still there."""
    jobs, wanted = _jobs_of(cluster), True

    async def poll(jobs: _Jobs) -> None:
        while wanted:
            for _ in range(round(POLL_SECONDS / _LOOK_SECONDS)):
                await asyncio.sleep(_LOOK_SECONDS)
                waiting = _waiting(cluster, jobs)
            queued = await asyncio.to_thread(_queued) if wanted and waiting else None
            if queued is not None:
                for job in waiting:
                    if job.job_id not in queued and job in _waiting(cluster, jobs):
                        await _replace_or_give_up(job, jobs)

    if jobs is not None:
        assert cluster.loop is not None
        cluster.loop.add_callback(poll, jobs)
    try:
        yield
    finally:
        wanted = False


def _jobs_of(cluster: object) -> _Jobs | None:
    """Only dask-jobqueue's clusters have a class of job."""
    record = getattr(getattr(cluster, "job_cls", None), "record", None)
    return record if isinstance(record, _Jobs) else None


def _waiting(cluster: SpecCluster, jobs: _Jobs) -> list[Any]:
    """The SLURM jobs from which no worker has been seen."""
    names = {str(worker["name"]) for worker in cluster.scheduler_info["workers"].values()}
    names |= {name.rpartition("-")[0] for name in names}  # A job's workers are JOB-0, JOB-1, ...
    if arrived := {job for job in jobs.live - jobs.connected if str(job.name) in names}:
        jobs.connected |= arrived
        jobs.deaths = 0
    return [job for job in jobs.live - jobs.connected if job.config_name == "slurm" and job.job_id]


def _queued() -> set[str] | None:
    """The user's jobs, or None if SLURM does not say, as when its controller is busy."""
    try:
        line = ["squeue", "--noheader", "--all", "--format=%i", f"--user={getpass.getuser()}"]
        answer = subprocess.run(line, capture_output=True, text=True, timeout=30, check=True)
    except (OSError, KeyError, subprocess.SubprocessError):
        return None
    return set(answer.stdout.split())


async def _replace_or_give_up(job: Any, jobs: _Jobs) -> None:
    """One node may be bad, but a fault that recurs is in the job itself."""
    jobs.deaths += 1
    account = f"SLURM job {job.job_id} ended before its worker connected. {_end_of_log(job)}"
    if jobs.deaths < _MOST_DEATHS:
        say(f"warning: {account}\nSubmitting another")
        await job.close()  # `replacing_workers` does the rest.
    else:
        jobs.fault = account
        jobs.live.discard(job)


def _end_of_log(job: Any) -> str:
    pattern = f"*-{job.job_id}.*err" if job.log_directory else f"slurm-{job.job_id}.out"
    for log in Path(job.log_directory or ".").glob(pattern):
        if lines := log.read_text(errors="replace").strip().splitlines():
            return f"{log} ends:\n" + "\n".join(f"  {line}" for line in lines[-_LOG_LINES:])
    return f"It left no log that this machine can see; `sacct -j {job.job_id}` may say why."


def _reason(error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        return f"{error.filename} was not found on this machine"
    reason = str(error).rpartition("stderr:\n")[2].strip() or str(error)
    return " ".join(reason.split())
