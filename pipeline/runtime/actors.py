"""Running a function on the workers at most once for each argument, with a Dask actor on each.

Dask runs a dead worker's tasks again without saying so, which is wrong for work that costs money.
It never repeats a call to an actor. Such a call also takes a fraction of a task's time.
"""

import asyncio
import math
import pickle
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any, Generic, NamedTuple, TypeVar

import dask
from dask.system import CPU_COUNT
from distributed import Client, Future

from pipeline.common.errors import StudyError
from pipeline.common.redaction import scrub
from pipeline.runtime.cluster import connect
from pipeline.runtime.dispatch import Dispatcher
from pipeline.runtime.membership import Membership
from pipeline.runtime.spec import LOCAL, ClusterSpec

Argument = TypeVar("Argument")
Result = TypeVar("Result")

_MOST_THREADS = 100_000  # They are started only as they are needed.
_POLL_SECONDS = 1.0
_FETCH_SECONDS = 10.0
_MOST_FAILED_STARTS = 3  # For each worker.


@contextmanager
def open_actors(
    load: Callable[[], Callable[[Argument], Result]],
    slots: int | None,
    cluster: ClusterSpec | None = None,
    client: Client | None = None,
) -> Iterator["ActorPool[Argument, Result]"]:
    """A pool that runs `slots` arguments at once, or else one for each worker thread.

    Each worker calls `load` once, to get the function. That function must not raise.
    """
    spec = _for_actors(cluster or ClusterSpec(LOCAL), slots)
    with ExitStack() as stack:
        if client is None:
            # A daemonic worker could not start a process pool.
            stack.enter_context(dask.config.set({"distributed.worker.daemon": False}))
            client = stack.enter_context(connect(spec))
        # A user's adaptive cluster may start no worker until it sees a task.
        stack.callback(client.submit(int, pure=False).release)
        pool = ActorPool(Dispatcher(Membership(client, spec.wait)), load, slots)
        stack.callback(pool.close)
        yield pool


def _for_actors(spec: ClusterSpec, slots: int | None) -> ClusterSpec:
    """The scheduler cannot see an actor's load, so a cluster that we start has a fixed size.

    Its dashboard is off unless the options ask for it, since errors may quote prompts and replies.
    """
    workers, options = spec.workers, dict(spec.options)
    if "scheduler_options" in options or (spec.target or "").startswith("dask_jobqueue."):
        given = options.get("scheduler_options") or {}
        options["scheduler_options"] = {"dashboard": False, **given}
    if spec.adaptive or (spec.target == LOCAL and workers is None):
        workers = workers or CPU_COUNT
        workers = min(workers, slots or workers)
    return replace(spec, workers=workers, adaptive=False, dashboard=False, options=options)


class Finished(NamedTuple, Generic[Argument, Result]):
    """What a pool has heard. `interrupted` has, for each lost worker, what it was running."""

    results: list[tuple[Argument, Result]]
    interrupted: list[list[Argument]]


@dataclass(eq=False)
class _Worker:
    """The driver's record of one actor."""

    address: str
    future: Future[Any]
    actor: Any = None
    is_loaded: bool = False
    is_polled: bool = False
    running: dict[int, Any] = field(default_factory=dict)


class ActorPool(Generic[Argument, Result]):
    def __init__(
        self,
        dispatcher: Dispatcher[tuple[_Worker, Callable[[_Worker, Any], Any]]],
        load: Callable[[], Callable[[Argument], Result]],
        slots: int | None,
    ) -> None:
        self._dispatcher, self._load, self._slots = dispatcher, pickle.dumps(load), slots
        self._workers: dict[str, _Worker] = {}
        self._numbers, self._failed_starts, self._load_error = count(), 0, ""
        self._finished = Finished[Argument, Result]([], [])

    @property
    def slots(self) -> int:
        return self._slots or self._dispatcher.workers.threads

    def busy(self, address: str | None = None) -> int:
        """The slots in use, on one worker or on all."""
        workers = self._workers.values() if address is None else [self._workers[address]]
        return sum(len(worker.running) for worker in workers)

    def idle_slots(self) -> dict[str, int]:
        """For each worker that can take work, what is free of its share of the slots."""
        workers = self._dispatcher.workers
        return {
            address: max(math.ceil(self.slots * threads / workers.threads) - self.busy(address), 0)
            for address, threads in workers.usable.items()
            if address in self._workers and self._workers[address].is_loaded
        }

    def start(self, address: str, arguments: Sequence[Argument]) -> None:
        worker = self._workers[address]
        numbered = {next(self._numbers): argument for argument in arguments}
        worker.running |= numbered
        if numbered:
            self._exchange(worker, numbered)

    def finished(self, seconds: float) -> Finished[Argument, Result]:
        """All that has ended since the last time. Waits at most this long for the first of it."""
        for worker in self._workers.values():
            if worker.running and not worker.is_polled:
                self._exchange(worker, {})
        for (worker, handle), value in self._dispatcher.completed(seconds):
            if self._workers.get(worker.address) is not worker:
                continue
            if isinstance(value, BaseException):
                self._drop(worker)
            else:
                handle(worker, value)
        found, self._finished = self._finished, Finished([], [])
        return found

    def review(self) -> None:
        """Call this often. Raises StudyError if no worker is left that can run the function."""
        if self._load_error:
            raise StudyError(self._load_error)
        self._dispatcher.review(check_code=True)
        usable = self._dispatcher.workers.usable
        for worker in list(self._workers.values()):
            is_gone = worker.actor is not None and worker.future.status != "finished"
            if is_gone or (worker.address not in usable and not worker.running):
                self._drop(worker)
        if self._failed_starts > _MOST_FAILED_STARTS * max(len(usable), 1):
            raise StudyError(
                "workers keep dying while they load the function. Check what its file does when "
                "it is imported, and that they have memory enough"
            )
        # A worker that has not answered the check of its versions must not unpickle the function.
        for address in (usable.keys() & self._dispatcher.workers.checked) - self._workers.keys():
            future = self._dispatcher.submit_actor(_Actor(), address)
            worker = self._workers[address] = _Worker(address, future)
            done = partial(future.exception, asynchronous=True)
            self._dispatcher.watch((worker, self._on_created), done)

    def close(self) -> None:
        for worker in list(self._workers.values()):
            self._drop(worker)

    def _on_created(self, worker: _Worker, _: None) -> None:
        try:
            with self._dispatcher.client.as_current():  # An actor's handle binds to that client.
                actor = worker.actor = worker.future.result(timeout=_FETCH_SECONDS)
        except (Exception, CancelledError):
            self._drop(worker)
        else:
            self._dispatcher.watch((worker, self._on_loaded), lambda: actor.load(self._load))

    def _on_loaded(self, worker: _Worker, error: str) -> None:
        if error:
            self._load_error = f"worker {worker.address} cannot load the function:\n{error}"
        else:
            worker.is_loaded, self._failed_starts = True, 0

    def _exchange(self, worker: _Worker, numbered: dict[int, Argument]) -> None:
        """One request at a time waits for a worker's results. Others only bring it work."""
        polls, worker.is_polled = not worker.is_polled, True
        actor, handle = worker.actor, self._on_results if polls else _ignore
        sent = pickle.dumps(numbered)
        self._dispatcher.watch((worker, handle), lambda: actor.exchange(sent, polls))

    def _on_results(self, worker: _Worker, results: bytes) -> None:
        worker.is_polled = False
        for number, result in pickle.loads(results).items():
            self._finished.results.append((worker.running.pop(number), result))

    def _drop(self, worker: _Worker) -> None:
        del self._workers[worker.address]
        self._failed_starts += worker.actor is not None and not worker.is_loaded
        if worker.running:
            self._finished.interrupted.append(list(worker.running.values()))
        worker.future.release()
        worker.actor = None  # The handle holds a future of its own.


def _ignore(worker: _Worker, value: object) -> None:
    pass


class _Actor:
    """Its methods run on its worker's event loop, and the function in threads."""

    async def load(self, pickled_load: bytes) -> str:
        """Returns a traceback if that fails."""
        self._threads = ThreadPoolExecutor(_MOST_THREADS, "measure")
        self._results: dict[int, Any] = {}
        self._has_results = asyncio.Event()

        def load() -> str:
            try:
                self._function = pickle.loads(pickled_load)()
            except BaseException as error:  # Such as a sys.exit() in the user's file.
                return scrub("".join(traceback.format_exception(error, limit=-3)).rstrip())
            return ""

        return await asyncio.get_running_loop().run_in_executor(self._threads, load)

    async def exchange(self, pickled_arguments: bytes, polls: bool) -> bytes:
        """Start on these arguments. With `polls`, wait a while for results, and return them."""
        loop = asyncio.get_running_loop()
        for number, argument in pickle.loads(pickled_arguments).items():
            future = loop.run_in_executor(self._threads, self._function, argument)
            future.add_done_callback(partial(self._keep, number))
        if not polls:
            return b""
        with suppress(TimeoutError):
            async with asyncio.timeout(_POLL_SECONDS):
                await self._has_results.wait()
        results, self._results = self._results, {}
        self._has_results.clear()
        return pickle.dumps(results)

    def _keep(self, number: int, future: "asyncio.Future[Any]") -> None:
        self._results[number] = future.result()
        self._has_results.set()
