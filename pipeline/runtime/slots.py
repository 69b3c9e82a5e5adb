"""A set number of tasks at once, whose reports are handed back as soon as they are made.

Where `dispatch` queues work ahead and repeats what is lost, this starts only what it is given.
"""

import asyncio
import math
import pickle
import queue
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from warnings import catch_warnings, filterwarnings

from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, get_worker, secede

from pipeline.common.errors import WorkerKilledError
from pipeline.runtime.cluster import connect
from pipeline.runtime.spec import LOCAL, ClusterSpec
from pipeline.runtime.workforce import Workforce

_REVIEW_SECONDS = 1.0
_REPORT_SECONDS = 0.1

#: Takes what all tasks share, its own argument, and a function to send interim reports with. That
#: one returns False once the driver is gone.
Work = Callable[[bytes, Any, Callable[[Any], bool]], Any]


class Report(NamedTuple):
    """A task's last report is its result or its error. One that Dask restarts may repeat others."""

    argument: Any
    value: Any
    is_last: bool


@contextmanager
def open_slots(
    function: Work,
    shared: bytes,
    count: int | None,
    cluster: ClusterSpec | None = None,
    client: Client | None = None,
) -> Iterator["Slots"]:
    """Slots for `function`: `count` of them, or else one a worker thread."""
    spec = cluster or ClusterSpec(LOCAL)
    with ExitStack() as stack:
        coming = 0
        if client is None:
            client = stack.enter_context(connect(_sized(spec, count)))
            coming = spec.workers or (CPU_COUNT if spec.adaptive else 0)
        slots = Slots(client, function, shared, count, coming, spec.wait)
        stack.callback(slots.close)
        yield slots


def _sized(spec: ClusterSpec, count: int | None) -> ClusterSpec:
    """Local workers with a thread for each slot, and none without one."""
    if spec.target != LOCAL or count is None:
        return spec
    workers = spec.workers or min(count, CPU_COUNT)
    options = {"threads_per_worker": math.ceil(count / workers), **spec.options}
    return replace(spec, workers=workers, options=options)


class Slots:
    """`coming` is how many workers a cluster that is still growing may reach."""

    def __init__(
        self,
        client: Client,
        function: Work,
        shared: bytes,
        count: int | None,
        coming: int,
        patience: float,
    ) -> None:
        self._client, self._function = client, function
        self._loop: Any = client.loop
        self._count, self._coming = count, coming
        self._workforce = Workforce(client, patience)
        self._topic, self._serial = f"call-{uuid.uuid4().hex[:8]}", 0
        self._threads: dict[str, int] = {}
        self._load: Counter[str] = Counter()
        self._running: dict[str, tuple[Future[Any], Any, str]] = {}
        self._news: queue.SimpleQueue[tuple[str, Any, bool]] = queue.SimpleQueue()
        # Events cost a fraction of what fetching a result does.
        client.subscribe_topic(self._topic, lambda event: self._news.put(pickle.loads(event[1])))
        self._review()
        with catch_warnings():
            filterwarnings("ignore", "Sending large graph")
            self._shared = client.submit(bytes, shared, key=f"shared-{self._topic}")

    @property
    def total(self) -> int:
        return self._count or self._capacity

    @property
    def busy(self) -> int:
        return len(self._running)

    @property
    def free(self) -> int:
        return max(self.total - self.busy, 0) if self._threads else 0

    @property
    def _capacity(self) -> int:
        return max(sum(self._threads.values()), self._coming, 1)

    def start(self, arguments: Sequence[Any]) -> None:
        """A task for each, on the least loaded workers. Dask would crowd them beside `shared`."""
        by_worker = defaultdict(list)
        for argument in arguments:
            worker = min(self._threads, key=lambda w: (self._load[w] + 1) / self._threads[w])
            self._load[worker] += 1
            by_worker[worker].append(argument)
        for worker, own in by_worker.items():
            first, self._serial = self._serial, self._serial + len(own)
            futures = self._client.map(
                _unsealer(self._topic, own_thread=self.total > self._capacity),
                [pickle.dumps((self._function, argument)) for argument in own],
                [self._shared] * len(own),
                key=[f"{self._topic}-{number}" for number in range(first, self._serial)],
                workers=[worker],
                allow_other_workers=True,
            )
            for future, argument in zip(futures, own, strict=True):
                self._running[str(future.key)] = future, argument, worker
                future.add_done_callback(partial(self._loop.add_callback, self._fetch))

    def reports(self, seconds: float) -> list[Report]:
        """All that have come, after waiting this long at most for the first."""
        found = []
        with suppress(queue.Empty):
            key, value, is_last = self._news.get(timeout=seconds)
            while True:
                if key in self._running:
                    _, argument, worker = self._running[key]
                    found.append(Report(argument, value, is_last))
                    if is_last:
                        del self._running[key]
                        self._load[worker] -= 1
                key, value, is_last = self._news.get_nowait()
        return found

    def watch(self) -> None:
        """Call this often. It raises StudyError if the scheduler or all the workers are gone."""
        if time.monotonic() - self._reviewed > _REVIEW_SECONDS:
            self._review()

    def close(self) -> None:
        for future in (*(future for future, _, _ in self._running.values()), self._shared):
            future.release()
        with suppress(Exception):  # The scheduler may be gone.
            self._client.unsubscribe_topic(self._topic)

    async def _fetch(self, future: Future[Any]) -> None:
        """For a task that has ended without its last report, as one that fails does."""
        await asyncio.sleep(_REPORT_SECONDS)
        if future.key not in self._running:
            return
        try:
            result = await future
        except KilledWorker:
            result = WorkerKilledError("the worker died each time that it was tried")
        except (Exception, CancelledError, asyncio.CancelledError) as error:
            result = error
        self._news.put((str(future.key), result, True))

    def _review(self) -> None:
        self._workforce.review()
        self._threads, self._reviewed = self._workforce.usable, time.monotonic()


def _unsealer(topic: str, own_thread: bool) -> Callable[[bytes, bytes], Any]:
    """Nested, so that it travels by value and the scheduler can do without this package."""

    def call(sealed: bytes, shared: bytes) -> Any:
        worker = get_worker()
        key = worker.get_current_task()
        if own_thread:  # Leaves the worker's thread free for the next.
            secede()

        def report(value: Any, is_last: bool = False) -> bool:
            worker.log_event(topic, pickle.dumps((key, value, is_last)))
            return getattr(worker.state.tasks.get(key), "state", "cancelled") != "cancelled"

        function, argument = pickle.loads(sealed)
        result = function(shared, argument, report)
        report(result, is_last=True)
        return result

    return call
