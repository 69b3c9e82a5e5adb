"""Running jobs that plan their tasks in rounds, with a bounded number on the scheduler."""

import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol
from weakref import WeakKeyDictionary

from distributed import Future, KilledWorker

from pipeline.common.errors import StudyError, WorkerKilledError
from pipeline.common.tasks import Task
from pipeline.runtime.dispatch import Dispatcher
from pipeline.runtime.membership import Membership
from pipeline.runtime.worker import Timed, sealed

# Tasks in flight, and those of them that wait for no other: a base, and so many for each thread.
_IN_FLIGHT, _READY = (96, 16), (48, 2)
_REFILL_BELOW = 0.875  # Of those limits. A message to the scheduler costs as much as a few tasks.
_TASKS_A_MESSAGE = 256
_SAVE_SECONDS, _STALL_SECONDS = 2.0, 20.0
_MOST_FAILED_ROUNDS = 6  # In a row, with an error and no result.


class Job(Protocol):
    """A source of tasks. Its text names it in messages."""

    def next_round(self) -> Iterator[Task] | None:
        """Tasks for all that is still undone, or None if nothing is. Asked after each round."""


@dataclass(eq=False)
class _Round:
    job: Job
    failed_before: int
    open: int = 0  # Its tasks in flight, and its sources of further ones.
    has_results: bool = False
    error: str = ""


@dataclass(eq=False)
class _Sent:
    round: _Round
    key: tuple[Any, ...]
    blockers: int = 0
    dependents: list["_Sent"] = field(default_factory=list)


class JobRunner:
    """Runs jobs to completion. A lost task is just missing when its job next plans a round."""

    def __init__(self, workers: Membership, jobs: Sequence[Job], save: Callable[[], None]) -> None:
        """`save` is called every few seconds, and before a job plans another round."""
        self._dispatcher = Dispatcher[tuple[Task, Future[Timed]]](workers)
        self.workers, self._save = workers, save
        self.busy_seconds = self.compile_seconds = 0.0
        self._token = uuid.uuid4().hex[:8]
        self._serial = self._blocked = 0
        self._jobs: deque[tuple[Job, int]] = deque((job, 0) for job in jobs)
        self._sources: deque[tuple[Iterator[Task], _Round]] = deque()
        self._in_flight: dict[Task, _Sent] = {}
        self._unsent: dict[Task, Any] = {}
        self._failed: WeakKeyDictionary[Task, _Round] = WeakKeyDictionary()
        self._last_heard, self._departures = time.monotonic(), workers.departures

    def run(self, heartbeat: Callable[[], None]) -> None:
        """`heartbeat` is called several times a second, and may raise to stop the run."""
        saved = -_SAVE_SECONDS
        try:
            while self._jobs or self._sources or self._in_flight:
                self._review()
                heartbeat()
                self.submit()
                if self._jobs or self._sources or self._in_flight:
                    self._collect()
                if time.monotonic() - saved > _SAVE_SECONDS:
                    self._save()
                    saved = time.monotonic()
        finally:
            for task in self._in_flight:
                if task.future is not None:
                    task.future.release()

    def submit(self) -> None:
        """Top the scheduler up. A task goes together with all that it waits for."""
        if self.workers.allowed == [] or not self._has_room(_REFILL_BELOW):
            return
        while (self._sources or self._jobs) and self._has_room():
            if not self._sources:
                job, failed_rounds = self._jobs.popleft()
                if (planned := job.next_round()) is not None:
                    self._sources.append((planned, _Round(job, failed_rounds, open=1)))
                continue
            tasks, current = self._sources[0]
            if (task := next(tasks, None)) is None:
                self._sources.popleft()
                self._close_one(current)
            elif task not in self._in_flight:
                self._send(task, current)
            if len(self._unsent) >= _TASKS_A_MESSAGE:
                self._flush()
        self._flush()

    def _has_room(self, share: float = 1.0) -> bool:
        unfinished, threads = len(self._in_flight), self.workers.threads
        counts = (unfinished, _IN_FLIGHT), (unfinished - self._blocked, _READY)
        return all(count < share * (base + each * threads) for count, (base, each) in counts)

    def _send(self, task: Task, current: _Round) -> None:
        call, dependencies = task.detached()
        for needed in dependencies:
            if needed not in self._in_flight and not self._is_computed(needed, current):
                self._send(needed, current)
        self._serial += 1
        self._failed.pop(task, None)
        kind, *rest = task.name
        sent = _Sent(current, (f"{kind}-{self._token}", *rest, self._serial))
        keys = []
        for needed in dependencies:
            if blocker := self._in_flight.get(needed):
                blocker.dependents.append(sent)
                sent.blockers += 1
            keys.append(blocker.key if blocker else needed.future.key)
        self._unsent[task] = sealed(sent.key, call, keys)
        self._in_flight[task] = sent
        self._blocked += bool(sent.blockers)
        current.open += 1

    def _is_computed(self, task: Task, current: _Round) -> bool:
        """Its error is passed on within its own round. In a later one, it is tried again."""
        sent = task.future is not None and task.future.status != "cancelled"
        return sent and self._failed.get(task, current) is current

    def _flush(self) -> None:
        unsent, self._unsent = self._unsent, {}
        for priority in (2, 1, 0):
            tasks = [task for task in unsent if self._priority(task) == priority]
            if not tasks:
                continue
            futures = self._dispatcher.submit([unsent[task] for task in tasks], priority)
            for task, future in zip(tasks, futures, strict=True):
                task.future = future
                self._dispatcher.watch((task, future), partial(_result, future, task.large))

    def _priority(self, task: Task) -> int:
        """Tasks that others wait for go early, so that workers always have work."""
        sent = self._in_flight[task]
        if task.urgent:
            return 1 if sent.blockers else 2
        return int(bool(sent.dependents))

    def _collect(self) -> None:
        has_failures = False
        for (task, future), result in self._dispatcher.completed(0.2):
            if task in self._in_flight and task.future is future:
                has_failures |= isinstance(result, BaseException)
                self._last_heard = time.monotonic()
                self._receive(task, result)
        if has_failures:
            self._review(after_failure=True)

    def _receive(self, task: Task, result: Timed | BaseException) -> None:
        current = self._in_flight[task].round
        if isinstance(result, BaseException):
            current.error, self._failed[task] = repr(result), current
            if task.on_error:
                killed = isinstance(result, KilledWorker)
                task.on_error(WorkerKilledError(str(result)) if killed else result)
        else:
            self.busy_seconds += result.seconds
            self.compile_seconds += result.compiling
            if task.on_result:
                task.on_result(result.value)
                current.has_results = True
            if task.sequel:
                self._sources.appendleft((task.sequel(result.value), current))
                current.open += 1
        self._forget(task)

    def _forget(self, task: Task) -> None:
        sent = self._in_flight.pop(task)
        self._blocked -= sent.blockers > 0
        sent.blockers = 0
        for dependent in sent.dependents:
            dependent.blockers -= 1
            self._blocked -= dependent.blockers == 0
        self._close_one(sent.round)

    def _close_one(self, current: _Round) -> None:
        current.open -= 1
        if current.open:
            return
        failed_rounds = 0 if current.has_results else current.failed_before + bool(current.error)
        if failed_rounds >= _MOST_FAILED_ROUNDS:
            raise StudyError(
                f"tasks at {current.job} keep failing with {current.error}. "
                "What had finished is stored"
            )
        self._save()
        self._jobs.appendleft((current.job, failed_rounds))

    def _review(self, after_failure: bool = False) -> None:
        """Take back all tasks if they are stalled, or the workers allowed them have changed."""
        has_changed = self._dispatcher.review(check_code=after_failure, at_once=after_failure)
        if not (has_changed or self._has_stalled()):
            return
        self._dispatcher.client.cancel([task.future for task in self._in_flight])
        while self._sources:
            self._close_one(self._sources.pop()[1])
        for task in list(self._in_flight):
            self._forget(task)

    def _has_stalled(self) -> bool:
        """After a worker's death, a task may never be heard of again, while the others idle."""
        workers, now = self.workers, time.monotonic()
        if not workers.threads:
            self._last_heard = now
        if workers.departures == self._departures or now - self._last_heard < _STALL_SECONDS:
            return False
        self._last_heard = now
        if not workers.are_idle():
            return False
        self._departures = workers.departures
        return True


async def _result(future: Future[Timed], stays_on_workers: bool) -> Timed:
    if (
        stays_on_workers
        and not await future.exception(asynchronous=True)
        and not future.cancelled()
    ):
        return Timed(None, 0.0, 0.0)
    result: Timed = await future
    return result
