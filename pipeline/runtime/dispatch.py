"""Feeding tasks to the scheduler, a bounded number at a time, and handing back what returns."""

import asyncio
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import dask
from distributed import Client, Future, KilledWorker

from pipeline.common.errors import StudyError, WorkerKilledError
from pipeline.common.tasks import Task
from pipeline.runtime.bundling import Bundler
from pipeline.runtime.worker import Timed, sealed
from pipeline.runtime.workforce import Workforce

# Tasks in flight, and those of them that wait for no other: a base, and so many for each thread.
_IN_FLIGHT, _READY = (96, 16), (48, 2)
_REFILL_BELOW = 0.875  # Of those limits. A message to the scheduler costs as much as a few tasks.
_TASKS_A_MESSAGE = 256
_SAVE_SECONDS = 2.0
_REVIEW_SECONDS = 1.0
_COMPANY_SECONDS = 0.3  # For which a step that is only timed waits to share a request.
_FRUITLESS_ROUNDS = 6


class Job(Protocol):
    """A source of tasks. Its text names it in messages."""

    def next_round(self) -> Iterator[Task] | None:
        """Tasks for all that is still undone, or None if nothing is. Asked after each round."""


@dataclass(eq=False)
class _Round:
    job: Job
    fruitless_before: int
    open: int = 0  # Its tasks in flight, and its sources of further ones.
    fruitful: bool = False
    error: str = ""


@dataclass(eq=False)
class _Flight:
    round: _Round
    key: tuple[Any, ...]
    blockers: int = 0
    dependents: list["_Flight"] = field(default_factory=list)


class Dispatcher:
    """Runs jobs to completion. A lost task is just missing when its job next plans a round."""

    def __init__(
        self, client: Client, jobs: Sequence[Job], save: Callable[[], None], patience: float
    ) -> None:
        """`save` is called every few seconds, and before a job plans another round."""
        self.client, self._save = client, save
        self._loop: Any = client.loop
        self.workforce = Workforce(client, patience)
        self.busy_seconds = self.compile_seconds = 0.0
        self._bundler = Bundler()
        self._token = uuid.uuid4().hex[:8]
        self._serial = self._blocked = 0
        self._jobs: deque[tuple[Job, int]] = deque((job, 0) for job in jobs)
        self._sources: deque[tuple[Iterator[Task], _Round]] = deque()
        self._in_flight: dict[Task, _Flight] = {}
        self._unsent: dict[Task, Any] = {}
        self._returned: queue.SimpleQueue[tuple[Task, Future[Timed], Any]] = queue.SimpleQueue()
        self._fetching = asyncio.Event()
        self._failed: WeakKeyDictionary[Task, _Round] = WeakKeyDictionary()

    def run(self, heartbeat: Callable[[], None]) -> None:
        """`heartbeat` is called several times a second, and may raise to stop the run."""
        saved = reviewed = -_REVIEW_SECONDS
        try:
            while self._jobs or self._sources or self._in_flight:
                if time.monotonic() - reviewed > _REVIEW_SECONDS:
                    self._review()
                    reviewed = time.monotonic()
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
        if self.workforce.allowed == [] or not self._has_room(_REFILL_BELOW):
            return
        while (self._sources or self._jobs) and self._has_room():
            if not self._sources:
                job, fruitless = self._jobs.popleft()
                if (planned := job.next_round()) is not None:
                    self._sources.append((planned, _Round(job, fruitless, open=1)))
                continue
            tasks, current = self._sources[0]
            if (task := next(tasks, None)) is None:
                self._sources.popleft()
                self._close_one(current)
            elif task not in self._in_flight:
                self._send(task, current)
            if len(self._unsent) >= _TASKS_A_MESSAGE:
                self._post()
        self._post()

    def _has_room(self, share: float = 1.0) -> bool:
        flying, threads = len(self._in_flight), self.workforce.threads
        counts = (flying, _IN_FLIGHT), (flying - self._blocked, _READY)
        return all(count < share * (base + each * threads) for count, (base, each) in counts)

    def _send(self, task: Task, current: _Round) -> None:
        call, dependencies = task.detached()
        new = (each for each in dependencies if each.future is None and each not in self._in_flight)
        # Near the end, a thread would sit idle beside another's bundle.
        if len(self._jobs) >= self.workforce.threads and self._bundler.bundle(new):
            call, dependencies = task.detached()
        for needed in dependencies:
            if needed not in self._in_flight and not self._is_at_hand(needed, current):
                self._send(needed, current)
        self._serial += 1
        self._failed.pop(task, None)
        kind, *rest = task.name
        flight = _Flight(current, (f"{kind}-{self._token}", *rest, self._serial))
        keys = []
        for needed in dependencies:
            if blocker := self._in_flight.get(needed):
                blocker.dependents.append(flight)
                flight.blockers += 1
            keys.append(blocker.key if blocker else needed.future.key)
        self._unsent[task] = sealed(flight.key, call, keys)
        self._in_flight[task] = flight
        self._blocked += bool(flight.blockers)
        current.open += 1

    def _is_at_hand(self, task: Task, current: _Round) -> bool:
        """Its error is passed on within its own round. In a later one, it is tried again."""
        sent = task.future is not None and task.future.status != "cancelled"
        return sent and self._failed.get(task, current) is current

    def _post(self) -> None:
        unsent, self._unsent = self._unsent, {}
        for priority in (2, 1, 0):
            tasks = [task for task in unsent if self._priority(task) == priority]
            if not tasks:
                continue
            graph = {unsent[task].key: unsent[task] for task in tasks}
            # Shared data goes once, however large.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
                futures = self.client.get(
                    graph,
                    list(graph),
                    sync=False,
                    workers=self.workforce.allowed,
                    priority=priority,
                    fifo_timeout=0,
                )
            for task, future in zip(tasks, futures, strict=True):
                task.future = future
                if task.large:
                    future.add_done_callback(partial(self._note, task))
                else:
                    self._loop.add_callback(self._fetch, task, future)

    def _priority(self, task: Task) -> int:
        """Tasks that others wait for go early, so that workers always have work."""
        flight = self._in_flight[task]
        if task.urgent:
            return 1 if flight.blockers else 2
        return int(bool(flight.dependents))

    async def _fetch(self, task: Task, future: Future[Timed]) -> None:
        """Runs on the client's loop, which joins fetches that coincide into one request."""
        try:
            await future.exception(asynchronous=True)  # Until it is done, one way or another.
            if not task.on_result:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_COMPANY_SECONDS):
                        await self._fetching.wait()
            self._fetching.set()
            self._fetching.clear()
            self._returned.put((task, future, await future))
        except (Exception, CancelledError) as error:
            self._returned.put((task, future, error))

    def _note(self, task: Task, future: Future[Timed]) -> None:
        if future.status in ("error", "cancelled"):
            self._loop.add_callback(self._fetch, task, future)
        else:
            self._returned.put((task, future, Timed(None, 0.0, 0.0)))

    def _collect(self) -> None:
        returned = []
        with suppress(queue.Empty):
            returned.append(self._returned.get(timeout=0.2))
            while True:
                returned.append(self._returned.get_nowait())
        suspicious = False
        for task, future, outcome in returned:
            if task in self._in_flight and task.future is future:
                suspicious |= isinstance(outcome, BaseException)
                self._receive(task, outcome)
        if suspicious:
            self._review(suspicious)

    def _receive(self, task: Task, outcome: Timed | BaseException) -> None:
        current = self._in_flight[task].round
        if isinstance(outcome, BaseException):
            current.error, self._failed[task] = repr(outcome), current
            if task.on_error:
                killed = isinstance(outcome, KilledWorker)
                task.on_error(WorkerKilledError(str(outcome)) if killed else outcome)
        else:
            self.busy_seconds += outcome.seconds
            self.compile_seconds += outcome.compiling
            self._bundler.learn(task, outcome.seconds - outcome.compiling)
            if task.on_result:
                task.on_result(outcome.value)
                current.fruitful = True
            if task.sequel:
                self._sources.appendleft((task.sequel(outcome.value), current))
                current.open += 1
        self._retire(task)

    def _retire(self, task: Task) -> None:
        flight = self._in_flight.pop(task)
        self._blocked -= flight.blockers > 0
        flight.blockers = 0
        for dependent in flight.dependents:
            dependent.blockers -= 1
            self._blocked -= dependent.blockers == 0
        self._close_one(flight.round)

    def _close_one(self, current: _Round) -> None:
        current.open -= 1
        if current.open:
            return
        fruitless = 0 if current.fruitful else current.fruitless_before + bool(current.error)
        if fruitless >= _FRUITLESS_ROUNDS:
            raise StudyError(
                f"tasks at {current.job} keep failing with {current.error}. "
                "What had finished is stored"
            )
        self._save()
        self._jobs.appendleft((current.job, fruitless))

    def _review(self, suspicious: bool = False) -> None:
        """Take back all tasks if the workers that they may run on have changed."""
        if not self.workforce.review(suspicious):
            return
        self.client.cancel([task.future for task in self._in_flight])
        while self._sources:
            self._close_one(self._sources.pop()[1])
        for task in list(self._in_flight):
            self._retire(task)
