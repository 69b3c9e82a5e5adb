"""Feeding tasks to the scheduler, a bounded number at a time, and handing back what returns."""

import queue
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Protocol
from weakref import WeakKeyDictionary

from distributed import Client, Future, KilledWorker

from pipeline.errors import StudyError, WorkerKilledError
from pipeline.runtime.worker import Timed, sealed
from pipeline.runtime.workforce import Workforce
from pipeline.tasks import Task

IN_FLIGHT_BASE, IN_FLIGHT_A_THREAD = 96, 16
_FLUSH_SECONDS = 2.0
_REVIEW_SECONDS = 1.0
_FRUITLESS_ROUNDS = 6


class Job(Protocol):
    """A source of tasks. Its text names it in messages."""

    def next_round(self) -> Iterator[Task] | None:
        """Tasks for all that is still undone, or None if nothing is. Asked after each round."""


@dataclass(eq=False)
class _Round:
    job: Job
    tasks: Iterator[Task] | None
    fruitless_before: int
    waiting: int = 0
    fruitful: bool = False
    error: BaseException | None = None


class Dispatcher:
    """Runs jobs to completion. A lost task is just missing when its job next plans a round."""

    def __init__(
        self, client: Client, jobs: Sequence[Job], save: Callable[[], None], patience: float
    ) -> None:
        """`save` is called every few seconds, and before a job plans another round."""
        self.client, self._save = client, save
        self.workforce = Workforce(client, patience)
        self.busy_seconds = self.compile_seconds = 0.0
        self._token = uuid.uuid4().hex[:8]
        self._serial = 0
        self._jobs: deque[tuple[Job, int]] = deque((job, 0) for job in jobs)
        self._round: _Round | None = None
        self._in_flight: dict[Future[Timed], tuple[Task, _Round]] = {}
        self._finished: queue.SimpleQueue[Future[Timed]] = queue.SimpleQueue()
        self._failed: WeakKeyDictionary[Task, _Round] = WeakKeyDictionary()

    def run(self, heartbeat: Callable[[], None]) -> None:
        """`heartbeat` is called several times a second, and may raise to stop the run."""
        flushed = reviewed = 0.0
        try:
            while self._jobs or self._round or self._in_flight:
                heartbeat()
                if time.monotonic() - reviewed > _REVIEW_SECONDS:
                    self._review()
                    reviewed = time.monotonic()
                self.submit()
                self._collect()
                if time.monotonic() - flushed > _FLUSH_SECONDS:
                    self._save()
                    flushed = time.monotonic()
        finally:
            for future in self._in_flight:
                future.release()

    def submit(self) -> None:
        """Top the scheduler up. A task goes together with all that it waits for."""
        if self.workforce.allowed == []:
            return
        while len(self._in_flight) < IN_FLIGHT_BASE + IN_FLIGHT_A_THREAD * self.workforce.threads:
            if self._round is None:
                if not self._jobs:
                    return
                job, fruitless = self._jobs.popleft()
                planned = job.next_round()
                self._round = None if planned is None else _Round(job, planned, fruitless)
                continue
            current = self._round
            task = next(current.tasks or iter(()), None)
            if task is None:
                current.tasks = self._round = None
                self._close_if_done(current)
            else:
                self._send(task, current)

    def _send(self, task: Task, current: _Round, awaited: bool = False) -> None:
        call, dependencies = task.detached()
        for needed in dependencies:
            if needed.future is None or needed.future.status == "cancelled" or self._stale(needed):
                self._send(needed, current, awaited=True)
        self._serial += 1
        self._failed.pop(task, None)
        kind, *rest = task.name
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # Shared data, once.
            task.future = self.client.submit(
                *sealed(call),
                *(needed.future for needed in dependencies),
                key=(f"{kind}-{self._token}", *rest, self._serial),
                workers=self.workforce.allowed,
                # Tasks that others wait for go first, so that workers always have work.
                priority=int(awaited),
            )
        self._in_flight[task.future] = task, current
        current.waiting += 1
        task.future.add_done_callback(self._finished.put)

    def _collect(self) -> None:
        futures = []
        try:
            futures.append(self._finished.get(timeout=0.2))
            while True:
                futures.append(self._finished.get_nowait())
        except queue.Empty:
            pass
        for future in futures:
            if future in self._in_flight:
                self._receive(future)

    def _receive(self, future: Future[Timed]) -> None:
        task, current = self._in_flight[future]
        try:
            # A result can be lost with its worker before it is fetched, and is then recomputed.
            fetch = not task.large or future.status != "finished"
            result = future.result(timeout=5) if fetch else Timed(None, 0.0, 0.0)
        except TimeoutError:
            future.add_done_callback(self._finished.put)
            return
        except (Exception, CancelledError) as error:
            current.error = error
            self._failed[task] = current
            if task.on_error:
                killed = isinstance(error, KilledWorker)
                task.on_error(WorkerKilledError(str(error)) if killed else error)
            self._retire(future)
            self._review(suspicious=True)
            return
        if task.on_result:
            task.on_result(result.value)
            current.fruitful = True
        self.busy_seconds += result.seconds
        self.compile_seconds += result.compiling
        self._retire(future)

    def _retire(self, future: Future[Timed]) -> None:
        _, current = self._in_flight.pop(future)
        current.waiting -= 1
        self._close_if_done(current)

    def _close_if_done(self, current: _Round) -> None:
        if current.waiting or current.tasks is not None:
            return
        fruitless = 0 if current.fruitful else current.fruitless_before + bool(current.error)
        if fruitless >= _FRUITLESS_ROUNDS:
            raise StudyError(
                f"tasks at {current.job} keep failing with {current.error!r}. "
                "What had finished is stored"
            )
        self._save()
        self._jobs.appendleft((current.job, fruitless))

    def _review(self, suspicious: bool = False) -> None:
        """Take back all tasks if the workers that they may run on have changed."""
        if not self.workforce.review(suspicious):
            return
        self.client.cancel(list(self._in_flight))
        current, self._round = self._round, None
        if current is not None:
            current.tasks = None
            self._close_if_done(current)
        for future in list(self._in_flight):
            self._retire(future)

    def _stale(self, task: Task) -> bool:
        """Whether it failed in an earlier round. In its own round, its error is passed on."""
        return task in self._failed and self._failed[task] is not self._round
