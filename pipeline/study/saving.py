"""Writing results from a thread of its own, so that a slow disk holds up no worker."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

_REST_SECONDS = 1.5


@contextmanager
def in_background(flush: Callable[[], None]) -> Iterator[Callable[[], None]]:
    """Gives a function that starts `flush` unless one is recent, and raises if the last failed."""
    running: Future[None] | None = None
    started = -_REST_SECONDS

    def save() -> None:
        nonlocal running, started
        if running is not None:
            if not running.done():
                return
            running.result()
        if time.monotonic() - started >= _REST_SECONDS:
            running, started = pool.submit(flush), time.monotonic()

    with ThreadPoolExecutor(1, "saving") as pool:
        yield save
    if running is not None:
        running.result()
