"""Sending work to a Dask cluster, and hearing what returns without ever blocking on it.

A study's rounds of tasks (`jobs`) and an experiment's paid calls (`actors`) both go through here.
"""

import asyncio
import pickle
import queue
import time
import uuid
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, Generic, TypeVar

import dask
from dask import task_spec
from distributed import Future

from pipeline.runtime.membership import Membership

Tag = TypeVar("Tag")
_REVIEW_SECONDS = 0.5


class Dispatcher(Generic[Tag]):
    def __init__(self, workers: Membership) -> None:
        self.client, self.workers = workers.client, workers
        self._completed: queue.SimpleQueue[tuple[Tag, Any]] = queue.SimpleQueue()
        self._reviewed = -_REVIEW_SECONDS

    def submit(self, nodes: Sequence[task_spec.Task], priority: int = 0) -> list[Future[Any]]:
        """Send tasks in one message. They may depend on each other, and on earlier ones."""
        graph = {node.key: node for node in nodes}
        # Shared data goes once, however large.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            futures = self.client.get(
                graph,
                list(graph),
                sync=False,
                workers=self.workers.allowed,
                priority=priority,
                fifo_timeout=0,
            )
        return list(futures)

    def submit_actor(self, instance: object, worker: str) -> Future[Any]:
        """Make a copy an actor, on this worker alone. The scheduler need not know its class."""
        key = f"actor-{uuid.uuid4().hex}"
        pickled = pickle.dumps(instance)
        return self.client.submit(pickle.loads, pickled, key=key, workers=[worker], actor=True)

    def watch(self, tag: Tag, awaitable: Callable[[], Awaitable[Any]]) -> None:
        """Await something on the client's event loop. `completed` gives its value with `tag`."""
        assert self.client.loop is not None
        self.client.loop.add_callback(self._await, tag, awaitable)

    async def _await(self, tag: Tag, awaitable: Callable[[], Awaitable[Any]]) -> None:
        try:
            self._completed.put((tag, await awaitable()))
        except (Exception, CancelledError, asyncio.CancelledError) as error:
            self._completed.put((tag, error))

    def completed(self, seconds: float) -> list[tuple[Tag, Any]]:
        """All the values or exceptions that have come. Waits at most this long for the first."""
        found = []
        with suppress(queue.Empty):
            found.append(self._completed.get(timeout=seconds))
            while True:
                found.append(self._completed.get_nowait())
        return found

    def review(self, check_code: bool = False, at_once: bool = False) -> bool:
        """Call this often. Returns whether the workers that tasks may run on have changed.

        Raises:
            StudyError: if the scheduler or all the workers are gone.
        """
        if not at_once and time.monotonic() - self._reviewed < _REVIEW_SECONDS:
            return False
        has_changed = self.workers.review(check_code)
        self._reviewed = time.monotonic()
        return has_changed
