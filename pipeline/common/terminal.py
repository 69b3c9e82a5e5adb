"""What the commands share: messages on stderr, aligned tables, and exits without a traceback."""

import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn, SupportsInt

from pipeline.common.errors import InputError, InputWarning, StudyError
from pipeline.common.redaction import scrub
from pipeline.common.streams import replace_streams


def say(message: str) -> None:
    """Write to stderr, without credentials. That nobody listens is no reason to stop."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(scrub(message), file=sys.stderr, flush=True)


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
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: object) -> None:
        if issubclass(category, InputWarning):
            say(f"warning: {message}")
        else:
            show_other(message, category, *rest)  # type: ignore[arg-type]

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            command()
        except (InputError, StudyError) as error:
            say(f"error: {error}")
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt as interrupt:
            say("Interrupted.")
            return 128 + int(interrupt.args[0] if interrupt.args else signal.SIGINT)
    return 0


def as_process(main: Callable[[], int]) -> NoReturn:
    """Run a command as the whole of this process, which a closed pipe or terminal does not stop."""
    lost_output = replace_streams()
    if hasattr(signal, "SIGHUP"):  # As under nohup. Workers inherit it.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    status = main()
    sys.stdout.flush()
    if (error := lost_output()) and not status:
        say(f"error: the output could not be written: {error.strerror}")
        status = 1
    sys.exit(status)
