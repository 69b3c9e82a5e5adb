"""Which of a cluster's workers may compute: those with the driver's code, and memory to spare."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from concurrent.futures import wait
from contextlib import suppress
from time import monotonic
from typing import Any

from distributed import Client

from pipeline.common.errors import StudyError
from pipeline.common.terminal import say
from pipeline.runtime.jobqueue import check_jobs
from pipeline.runtime.worker import code_fingerprint

_NOTICE_SECONDS = 10
_STUCK_SECONDS = 3
_LONGEST_STEP = 2.0  # A longer gap between two reviews was a suspension, and is no time waited.


class Membership:
    """`patience` is how many seconds to go without a usable worker before giving up."""

    def __init__(self, client: Client, patience: float) -> None:
        self.client, self.patience = client, patience
        self.threads = 0
        self.departures = 0
        self.refused: set[str] = set()
        self.checked: set[str] = set()
        self.usable: dict[str, int] = {}  # Each one's threads.
        self._paused: dict[str, float] = {}  # For how long each has been paused, and idle.
        self._stuck: set[str] = set()
        self._reviewed, self._waited = monotonic(), 0.0
        self._noticed = False

    @property
    def allowed(self) -> list[str] | None:
        """The workers to keep tasks on, or None while there is no reason to."""
        return sorted(self.usable) if self.refused or self._stuck else None

    def review(self, suspicious: bool = False) -> bool:
        """Look at who is there now. Returns whether `allowed` has changed.

        Each task checks its own worker, so workers are only asked for their code once a task has
        failed (`suspicious`), or once one has been refused.
        """
        check_jobs(self.client.cluster)
        before, now = self.allowed, monotonic()
        step, self._reviewed = min(now - self._reviewed, _LONGEST_STEP), now
        try:
            present, paused = self._ask(self._list_all)
            if suspicious or self.refused:
                self._check(sorted(set(present) - self.checked))
        except (OSError, RuntimeError, AttributeError) as error:
            raise StudyError(
                f"lost the scheduler ({str(error) or 'no answer'}). What had finished is stored; "
                "run the same command again to resume"
            ) from None
        self._track_paused(paused, step)
        self.departures += len(self.usable.keys() - present.keys())
        self.usable = {w: present[w] for w in sorted(set(present) - self.refused - self._stuck)}
        self.threads = sum(self.usable.values())
        self._track_waiting(step)
        return self.allowed != before

    def are_idle(self) -> bool:
        """Whether there are usable workers, and no worker is running a task."""
        scheduler: Any = self.client.scheduler
        with suppress(OSError, RuntimeError, AttributeError):  # `review` reports a lost scheduler.
            workers = self._ask(lambda: scheduler.identity(n_workers=-1))["workers"]
            return bool(self.threads) and not any(map(_is_executing, workers.values()))
        return False

    def _ask(self, question: Callable[[], Awaitable[Any]]) -> Any:
        """Waits a second at a time, as one long timeout would run out during a suspension."""
        loop = self.client.loop.asyncio_loop  # type: ignore[union-attr]
        answer: Any = asyncio.run_coroutine_threadsafe(question(), loop)  # type: ignore[arg-type]
        for _ in range(math.ceil(self.patience) + 1):
            if wait([answer], timeout=1).done:
                return answer.result()
        answer.cancel()
        raise TimeoutError

    async def _list_all(self) -> tuple[dict[str, int], dict[str, int]]:
        """Each worker's threads, and the memory limit of each that is paused and runs nothing."""
        scheduler: Any = self.client.scheduler
        present = await scheduler.ncores()
        if present.keys() <= (await scheduler.ncores_running()).keys():
            return present, {}
        workers = (await scheduler.identity(n_workers=-1))["workers"]
        return present, {
            address: worker["memory_limit"] or 0
            for address, worker in workers.items()
            if worker["status"] == "paused" and not _is_executing(worker)
        }

    def _check(self, workers: list[str]) -> None:
        if not workers:
            return
        answers = self.client.run(code_fingerprint, workers=workers, on_error="return")
        for worker, answer in answers.items():
            if isinstance(answer, OSError):  # It has just left.
                continue
            self.checked.add(worker)
            if answer != code_fingerprint():
                self.refused.add(worker)
                has = answer if isinstance(answer, str) else f"no usable package ({answer!r})"
                say(
                    f"warning: worker {worker} has different code and gets no work: it has {has}; "
                    f"the driver has {code_fingerprint()}"
                )

    def _track_paused(self, limits: dict[str, int], step: float) -> None:
        """A paused worker keeps the tasks that it was given, and once idle may never resume."""
        self._paused = {worker: self._paused.get(worker, -step) + step for worker in limits}
        stuck = {worker for worker, seconds in self._paused.items() if seconds > _STUCK_SECONDS}
        for worker in sorted(stuck - self._stuck):
            say(
                f"warning: worker {worker} is paused, near its memory limit of "
                f"{limits[worker] / 2**30:.2g} GiB, and gets no work until it resumes"
            )
        self._stuck = stuck

    def _track_waiting(self, step: float) -> None:
        if self.threads:
            self._waited, self._noticed = 0.0, False
            return
        self._waited += step
        if self._waited > self.patience and self._stuck:
            raise StudyError(
                f"the workers have been paused for want of memory for {self.patience:g} s. "
                "Restart them with a higher memory limit; the same command resumes"
            )
        if self._waited > self.patience:
            kind = "worker with the driver's code" if self.refused else "worker"
            raise StudyError(
                f"no {kind} arrived in {self.patience:g} s. Start some, or raise cluster.wait; "
                "the same command resumes"
            )
        if self._waited > _NOTICE_SECONDS and not self._noticed:
            self._noticed = True
            say(f"Waiting for workers, for up to {self.patience:g} s (cluster.wait)")


def _is_executing(worker: dict[str, Any]) -> bool:
    return bool(worker["metrics"].get("task_counts", {}).get("executing"))
