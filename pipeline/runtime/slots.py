"""A set number of tasks at once, each handed back as soon as it ends.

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
from typing import Any
from warnings import catch_warnings, filterwarnings

from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker

from pipeline.errors import StudyError, WorkerKilledError
from pipeline.runtime.cluster import connect
from pipeline.runtime.spec import ClusterSpec
from pipeline.terminal import say

_LOCAL = "distributed.LocalCluster"
_REVIEW_SECONDS = 1.0
_NOTICE_SECONDS = 10.0


@contextmanager
def open_slots(
    function: Callable[[bytes, Any], Any],
    shared: bytes,
    count: int | None,
    cluster: ClusterSpec | None = None,
    client: Client | None = None,
) -> Iterator["Slots"]:
    """Slots for `function(shared, argument)`: `count` of them, or else one a worker thread."""
    spec = cluster or ClusterSpec(_LOCAL)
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
    if spec.target != _LOCAL or count is None:
        return spec
    workers = spec.workers or min(count, CPU_COUNT)
    options = {"threads_per_worker": math.ceil(count / workers), **spec.options}
    return replace(spec, workers=workers, options=options)


class Slots:
    """`coming` is how many workers a cluster that is still growing may reach."""

    def __init__(
        self,
        client: Client,
        function: Callable[[bytes, Any], Any],
        shared: bytes,
        count: int | None,
        coming: int,
        patience: float,
    ) -> None:
        self._client, self._function = client, function
        self._loop: Any = client.loop
        self._count, self._coming, self._patience = count, coming, patience
        self._token, self._serial = uuid.uuid4().hex[:8], 0
        self._threads: dict[str, int] = {}
        self._load: Counter[str] = Counter()
        self._running: dict[Future[Any], tuple[Any, str]] = {}
        self._ended: queue.SimpleQueue[tuple[Future[Any], Any]] = queue.SimpleQueue()
        self._staffed, self._noticed = time.monotonic(), False
        self._review()
        with catch_warnings():
            filterwarnings("ignore", "Sending large graph")
            self._shared = client.submit(bytes, shared, key=f"shared-{self._token}")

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
                _unsealer(own_thread=self.total > self._capacity),
                [pickle.dumps((self._function, argument)) for argument in own],
                [self._shared] * len(own),
                key=[f"call-{self._token}-{number}" for number in range(first, self._serial)],
                workers=[worker],
                allow_other_workers=True,
            )
            for future, argument in zip(futures, own, strict=True):
                self._running[future] = argument, worker
                self._loop.add_callback(self._fetch, future)

    def ended(self, seconds: float) -> list[tuple[Any, Any]]:
        """Arguments with their results or errors, after waiting this long at most for the first."""
        found = []
        with suppress(queue.Empty):
            future, result = self._ended.get(timeout=seconds)
            while True:
                argument, worker = self._running.pop(future)
                self._load[worker] -= 1
                found.append((argument, result))
                future, result = self._ended.get_nowait()
        return found

    def watch(self) -> None:
        """Call this often. It raises StudyError if the scheduler or all the workers are gone."""
        if time.monotonic() - self._reviewed > _REVIEW_SECONDS:
            self._review()

    def close(self) -> None:
        for future in (*self._running, self._shared):
            future.release()

    async def _fetch(self, future: Future[Any]) -> None:
        try:
            result = await future
        except KilledWorker:
            result = WorkerKilledError("the worker died each time that it was tried")
        except (Exception, CancelledError, asyncio.CancelledError) as error:
            result = error
        self._ended.put((future, result))

    def _review(self) -> None:
        try:
            self._threads = self._client.nthreads(callback_timeout=self._patience)
        except (OSError, RuntimeError, AttributeError) as error:
            raise StudyError(f"lost the scheduler ({str(error) or 'no answer'})") from None
        self._reviewed = time.monotonic()
        if self._threads:
            self._staffed, self._noticed = self._reviewed, False
        waited = self._reviewed - self._staffed
        if waited > self._patience:
            raise StudyError(
                f"no worker arrived in {self._patience:g} s. Start some, or raise cluster.wait"
            )
        if waited > _NOTICE_SECONDS and not self._noticed:
            self._noticed = True
            say(f"Waiting for workers, for up to {self._patience:g} s (cluster.wait)")


def _unsealer(own_thread: bool) -> Callable[[bytes, bytes], Any]:
    """Nested, so that it travels by value and the scheduler can do without this package."""

    def call(sealed: bytes, shared: bytes) -> Any:
        if own_thread:  # Leaves the worker's thread free for the next.
            from distributed import secede

            secede()
        function, argument = pickle.loads(sealed)
        return function(shared, argument)

    return call
