"""A line on stderr every two seconds, for a step that takes longer than that."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pipeline.common.terminal import say

PATIENCE = 2.0  # seconds

_status: ContextVar[list[str]] = ContextVar("status")


@contextmanager
def progress(step: str) -> Iterator[None]:
    status, done, start = [step], threading.Event(), time.monotonic()

    def speak() -> None:
        while not done.wait(PATIENCE):
            say(f"{': '.join(status)} ({time.monotonic() - start:.0f} s)")

    # A thread, because much of the time passes inside libraries that report nothing.
    speaker = threading.Thread(target=speak, daemon=True)
    speaker.start()
    token = _status.set(status)
    try:
        yield
    finally:
        _status.reset(token)
        done.set()
        speaker.join()


def reached(detail: str) -> None:
    """Say how far the current step has come, should it be slow enough to be shown."""
    _status.get([])[1:] = [detail]
