"""Feeding sites' tasks to the scheduler, a bounded number at a time, and storing what returns."""

import queue
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass

from distributed import Client, Future, KilledWorker

from pipeline.errors import StudyError
from pipeline.results.writer import Writer
from pipeline.runtime.worker import Timed, sealed
from pipeline.runtime.workforce import Roster
from pipeline.study import jobs
from pipeline.study.rounds import Site, Tally
from pipeline.study.stages import Task

IN_FLIGHT_BASE, IN_FLIGHT_A_THREAD = 96, 16
_STAY_ON_WORKERS = ("folds", "program")  # Large values, which the driver has no use for.
_FLUSH_SECONDS = 2.0
_REVIEW_SECONDS = 1.0
_FRUITLESS_ROUNDS = 6
_LARGE_FOLDS = 1000  # Prior entries or readings beyond which the folds are sent only once.


@dataclass(eq=False)
class _Round:
    site: Site
    tasks: Iterator[Task] | None
    fruitless_before: int
    waiting: int = 0
    fruitful: bool = False
    error: BaseException | None = None


class Dispatcher:
    """Runs sites to completion. A lost task is just missing when its site next plans a round."""

    def __init__(
        self, client: Client, writer: Writer, tally: Tally, sites: list[Site], patience: float
    ) -> None:
        self.client, self.writer, self.tally = client, writer, tally
        self.roster = Roster(client, patience)
        self.busy_seconds = self.compile_seconds = 0.0
        self._token = uuid.uuid4().hex[:8]
        self._serial = 0
        self._sites: deque[tuple[Site, int]] = deque((site, 0) for site in sites)
        self._round: _Round | None = None
        self._in_flight: dict[Future[Timed], tuple[Task, _Round]] = {}
        self._finished: queue.SimpleQueue[Future[Timed]] = queue.SimpleQueue()
        self._shared: dict[float, Task] = {}

    def run(self, heartbeat: Callable[[], None]) -> None:
        """`heartbeat` is called several times a second, and may raise to stop the run."""
        flushed = reviewed = 0.0
        try:
            while self._sites or self._round or self._in_flight:
                heartbeat()
                if time.monotonic() - reviewed > _REVIEW_SECONDS:
                    self._review()
                    reviewed = time.monotonic()
                self.submit()
                self._collect()
                if time.monotonic() - flushed > _FLUSH_SECONDS:
                    self.writer.flush()
                    flushed = time.monotonic()
        finally:
            for future in self._in_flight:
                future.release()

    def submit(self) -> None:
        """Top the scheduler up. A task goes together with all that it waits for."""
        if self.roster.allowed == []:
            return
        while len(self._in_flight) < IN_FLIGHT_BASE + IN_FLIGHT_A_THREAD * self.roster.threads:
            if self._round is None:
                if not self._sites:
                    return
                site, fruitless = self._sites.popleft()
                planned = site.next_round(self._shared_folds(site), self.tally)
                self._round = None if planned is None else _Round(site, planned, fruitless)
                continue
            current = self._round
            task = next(current.tasks or iter(()), None)
            if task is None:
                current.tasks = self._round = None
                self._close_if_done(current)
            else:
                for needed in task.unsubmitted():
                    self._send(needed, current)

    def _send(self, task: Task, current: _Round) -> None:
        self._serial += 1
        kind, *rest = task.name
        arguments = [... if isinstance(a, Task) else a for a in task.arguments]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # The shared folds, once.
            task.future = self.client.submit(
                *sealed(task.function, arguments),
                *(a.future for a in task.arguments if isinstance(a, Task)),
                key=(f"{kind}-{self._token}", *current.site.place, *rest, self._serial),
                workers=self.roster.allowed,
                # Tasks that others wait for go first, so that workers always have trials to run.
                priority=0 if kind == "trials" else 1,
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
            fetch = task.name[0] not in _STAY_ON_WORKERS or future.status != "finished"
            result = future.result(timeout=5) if fetch else Timed(None, 0.0, 0.0)
        except TimeoutError:
            future.add_done_callback(self._finished.put)
            return
        except (Exception, CancelledError) as error:
            current.error = error
            if isinstance(error, KilledWorker) and task.on_crash:
                task.on_crash()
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
            p0, per_test = current.site.place
            raise StudyError(
                f"tasks at p0={p0:g}, B={per_test:g} keep failing with {current.error!r}. "
                "Finished trials are stored"
            )
        if current.error:
            self._shared.clear()
        self.writer.flush()
        self._sites.appendleft((current.site, fruitless))

    def _review(self, suspicious: bool = False) -> None:
        """Take back all tasks if the workers that they may run on have changed."""
        if not self.roster.review(suspicious):
            return
        self.client.cancel(list(self._in_flight))
        self._shared.clear()
        current, self._round = self._round, None
        if current is not None:
            current.tasks = None
            self._close_if_done(current)
        for future in list(self._in_flight):
            self._retire(future)

    def _shared_folds(self, site: Site) -> Task | None:
        world = site.folds[0].scored
        size = world.problem.prior.log_odds.size
        if world.recording is None and size <= _LARGE_FOLDS:
            return None
        # A task, not scattered data, so that the scheduler can restore it after a worker dies.
        return self._shared.setdefault(site.place[0], Task(("folds",), jobs.same, (site.folds,)))
