"""One writer for a file or a folder. A writer that was killed blocks nobody for long."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from pipeline.common.errors import InputError, StudyError
from pipeline.common.terminal import say

LEASE_SECONDS = 30.0


def in_use(what: str, detail: str = "") -> InputError:
    return InputError(
        f"{what} is being written by another process{detail}; wait for it, or choose another"
    )


def taken_over(what: str) -> StudyError:
    return StudyError(f"another process has taken over {what}")


@contextmanager
def exclusive(path: Path, what: str) -> Iterator[Callable[[], None]]:
    """Hold the lock file `path`. Gives a function to call before each write.

    That function raises StudyError if the lock has been lost. `what` names the thing in messages.

    Raises:
        InputError: if another process holds the lock.
        OSError: if the file cannot be made.
    """
    with ExitStack() as stack:
        file = stack.enter_context(path.open("ab"))
        try:
            locked = filelock.lock_descriptor(file.fileno(), blocking=False)
        except OSError:  # Some network file systems have no locks.
            confirm = stack.enter_context(_lease(path.with_name(f"{path.name}.lease"), what))
        else:
            if not locked:
                raise in_use(what)
            stack.callback(filelock.unlock_descriptor, file.fileno())
            confirm = _held_until_exit
        yield confirm


def _held_until_exit() -> None:
    """The operating system's lock cannot be lost, and ends with its holder."""


@contextmanager
def _lease(path: Path, what: str) -> Iterator[Callable[[], None]]:
    """A marker file that its holder keeps renewing. One that stops changing is taken over."""
    lease = filelock.SoftFileLease(path, lease_duration=LEASE_SECONDS, thread_local=False)
    try:
        lease.acquire(timeout=LEASE_SECONDS / 30)
    except filelock.Timeout:
        say(f"Waiting {LEASE_SECONDS:g} s to see whether the last writer of {what} is still alive")
        try:
            lease.acquire(timeout=1.2 * LEASE_SECONDS)
        except filelock.Timeout:
            raise in_use(what) from None

    def confirm() -> None:
        # The marker is read each time, as a writer that was suspended has missed the takeover.
        if lease.owner is None or lease.owner.token != lease.token:
            raise taken_over(what)

    try:
        yield confirm
    finally:
        lease.release()
