"""What the commands share: messages on stderr, aligned tables, and exits without a traceback."""

import codecs
import errno
import gc
import io
import os
import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NoReturn, SupportsInt

from pipeline.common.errors import InputError, InputWarning, StudyError
from pipeline.common.redaction import scrub

_IN_ASCII = {"±": "+/-", "×": "x", "−": "-", "–": "-", "—": "-", "≤": "<=", "≥": ">=", "†": "+"}
_OBJECTS_A_COLLECTION = 50_000
_lost_output: list[OSError] = []


def say(message: str) -> None:
    """Write to stderr, without credentials. That nobody listens is no reason to stop."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(scrub(message), file=sys.stderr, flush=True)


@cache
def prepare() -> None:
    """Make this process's stdout and stderr take any character, and outlive their reader."""
    codecs.register_error("spelled", _spelled)
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # Closed by the shell.
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_WRONLY), "w"))
        stream = getattr(sys, f"__{name}__")
        if isinstance(stream, io.TextIOWrapper) and not stream.closed:
            _guard(getattr(stream.buffer, "raw", stream.buffer), is_output=name == "stdout")
            stream.reconfigure(errors="spelled")


def _guard(raw: Any, is_output: bool) -> None:
    """Works beneath the buffer, where progress bars, logs and tracebacks all pass."""
    write, was_terminal = raw.write, raw.isatty()

    def guarded(data: bytes) -> int:
        left = bytes(data)
        if not is_output:
            left = scrub(left.decode(errors="surrogateescape")).encode(errors="surrogateescape")
        try:
            while left:
                left = left[write(left) or 0 :]
        except OSError as error:
            # A reader such as `head` has had enough. Windows says so with EINVAL.
            unwanted = was_terminal or error.errno in (errno.EPIPE, errno.EINVAL, errno.ECONNRESET)
            if is_output and not unwanted:
                _lost_output.append(error)
            os.dup2(os.open(os.devnull, os.O_WRONLY), raw.fileno())  # For child processes too.
        return len(data)

    raw.write = guarded


def _spelled(error: UnicodeError) -> tuple[str | bytes, int]:
    """ρ becomes rho where the encoding lacks it, and what has no spelling becomes an escape."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":  # A byte of a file's name.
        return character.encode(errors="surrogateescape"), error.start + 1
    name = unicodedata.name(character, "")
    greek = name.split()[-1].lower() if name.startswith("GREEK SMALL LETTER") else None
    escape = character.encode("ascii", "backslashreplace").decode()
    return _IN_ASCII.get(character) or greek or escape, error.start + 1


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count):,} {noun}{'s' * (int(count) != 1)}"


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Rows as a table, the first `left` columns flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i < left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def exit_status(command: Callable[[], None]) -> int:
    """Run a command: 0 if it ends well, 1 if a study failed, 2 for bad input, 128 + a signal."""
    prepare()
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: object) -> None:
        if issubclass(category, InputWarning):
            say(f"warning: {message}")
        else:
            show_other(message, category, *rest)  # type: ignore[arg-type]

    with warnings.catch_warnings(), _surviving_hangup():
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            command()
            sys.stdout.flush()
        except (InputError, StudyError) as error:
            say(f"error: {error}")
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt as interrupt:
            say("Interrupted.")
            return 128 + int(interrupt.args[0] if interrupt.args else signal.SIGINT)
    if _lost_output:
        say(f"error: the output could not be written: {_lost_output.pop().strerror}")
        return 1
    return 0


def as_process(main: Callable[[], int]) -> NoReturn:
    """Run and exit, without the seconds that Python would spend searching libraries for garbage."""
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")  # Idle, they spin for 2²⁸ cycles.
    status = main()
    gc.freeze()
    sys.exit(status)


@contextmanager
def _surviving_hangup() -> Iterator[None]:
    """As under nohup. Workers that are started meanwhile inherit it."""
    hangup = getattr(signal, "SIGHUP", None)
    if hangup is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(hangup, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(hangup, before)
