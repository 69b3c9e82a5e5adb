"""Ctrl-C and SIGTERM, at a moment of the driver's choosing."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pipeline.common.errors import StudyError


@contextmanager
def deferred_signals() -> Iterator[Callable[[], None]]:
    """Hold Ctrl-C and SIGTERM until a safe moment, so that no write or job submission is cut short.

    Gives the function that raises KeyboardInterrupt once one has come. A third acts at once.
    """
    received: list[int] = []

    def check() -> None:
        if received:
            raise KeyboardInterrupt(received[0])

    def note(number: int, frame: object) -> None:
        received.append(number)
        if len(received) > 2:
            check()

    in_main = threading.current_thread() is threading.main_thread()
    previous = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield check
    except StudyError:
        check()  # A signal to the whole process group is the likelier cause.
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    check()
