"""Progress on stderr: a bar on a terminal, and a plain line now and then anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from pipeline.common.terminal import say

_LINE_SECONDS = 10.0


@contextmanager
def progress(total: int, at_most: bool) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of trials done. With `at_most`, fewer may do."""
    start = last_line = time.monotonic()
    first: tuple[float, int] | None = None

    def status(done: int) -> str:
        nonlocal first
        now = time.monotonic()
        text = f"{done:,} of {'up to ' * at_most}{total:,} trials in {_clock(now - start)}"
        if first is None and done:
            first = now, done  # Starting and compiling say nothing of the pace.
        if first is None or not first[1] < done < total:
            return text
        left = (total - done) * (now - first[0]) / (done - first[1])
        return f"{text}, {'at most' if at_most else 'about'} {_clock(left)} left"

    def line(done: int) -> None:
        nonlocal last_line
        text = status(done)
        if time.monotonic() - last_line > _LINE_SECONDS:
            last_line = time.monotonic()
            say(text)

    if not sys.stderr.isatty():
        yield line
        return
    columns = BarColumn(bar_width=24), TextColumn("{task.description}")
    with Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda done: bar.update(task, completed=done, description=status(done))


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds))).removeprefix("0:")
