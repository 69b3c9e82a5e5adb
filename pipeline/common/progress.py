"""Progress on stderr, for steps of unknown length and for work that can be counted."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta

from pipeline.common.terminal import say

PATIENCE = 2.0  # seconds
_LINE_SECONDS = 10.0

_status: ContextVar[list[str]] = ContextVar("status")


@contextmanager
def progress(step: str) -> Iterator[None]:
    """Name the step every two seconds, if it takes longer than that."""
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


@contextmanager
def bar(start: int, end: int, describe: Callable[[int], str]) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with a count that goes from `start` to `end`.

    A terminal shows a bar. Anywhere else, such as in a log, a plain line appears now and then.
    """
    last_line = time.monotonic()

    def line(count: int) -> None:
        nonlocal last_line
        text = describe(count)
        if time.monotonic() - last_line > _LINE_SECONDS:
            last_line = time.monotonic()
            say(text)

    if sys.stderr is None or not sys.stderr.isatty():
        yield line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(bar_width=12), TextColumn("{task.description}")
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as shown:
        task = shown.add_task("", total=end - start)
        yield lambda count: shown.update(task, completed=count - start, description=describe(count))


def with_time_left(total: int, noun: str, at_most: bool = False) -> Callable[[int], str]:
    """A description for `bar`. With `at_most`, the work may end before `total` is reached."""
    start = time.monotonic()
    first: tuple[float, int] | None = None

    def describe(done: int) -> str:
        nonlocal first
        now = time.monotonic()
        text = f"{done:,} of {'up to ' * at_most}{total:,} {noun} in {_clock(now - start)}"
        if first is None and done:
            first = now, done  # Starting and compiling say nothing of the pace.
        if first is None or not first[1] < done < total:
            return text
        left = (total - done) * (now - first[0]) / (done - first[1])
        return f"{text}, {'at most' if at_most else 'about'} {_clock(left)} left"

    return describe


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds))).removeprefix("0:")
