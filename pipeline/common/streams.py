"""Standard streams for our own processes: the commands, and the workers that they start.

A function that is called from a user's program never comes here.
"""

import codecs
import errno
import io
import os
import sys
import unicodedata
from collections.abc import Callable
from typing import Any, TextIO

from pipeline.common.redaction import scrub

_IN_ASCII = {"±": "+/-", "×": "x", "−": "-", "–": "-", "—": "-", "≤": "<=", "≥": ">=", "†": "+"}
_READER_LEFT = (errno.EPIPE, errno.ECONNRESET, errno.EINVAL)  # Windows gives the last.


def replace_streams(scrub_stdout: bool = False) -> Callable[[], OSError | None]:
    """Make stdout and stderr take any character and outlive their reader, and scrub stderr.

    Returns a function that gives the error by which wanted output was lost, if any was.
    """
    codecs.register_error("spelled", _spelled)
    sys.stdout, output = _reopened(sys.stdout, _ScrubbedFile if scrub_stdout else _TolerantFile)
    sys.stderr, _ = _reopened(sys.stderr, _ScrubbedFile)
    return lambda: output.error


class _TolerantFile(io.FileIO):
    """After a failed write it discards the rest, since a study should not stop for a print."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self.error: OSError | None = None
        self._was_terminal = self.isatty()

    def write(self, data: Any) -> int:
        left = bytes(data)
        try:
            while left:
                left = left[super().write(left) or 0 :]
        except OSError as error:
            if not self._was_terminal and error.errno not in _READER_LEFT:
                self.error = error
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())  # For child processes too.
        return len(data)


class _ScrubbedFile(_TolerantFile):
    """Libraries' logs and tracebacks can quote a credential, as our own messages could."""

    def write(self, data: Any) -> int:
        text = scrub(bytes(data).decode(errors="surrogateescape"))
        super().write(text.encode(errors="surrogateescape"))
        return len(data)


def _reopened(stream: TextIO | None, kind: type[_TolerantFile]) -> tuple[TextIO, _TolerantFile]:
    if stream is None:  # Closed by the shell.
        file, encoding = kind(os.open(os.devnull, os.O_WRONLY)), None
    else:
        stream.flush()
        file, encoding = kind(stream.fileno()), stream.encoding
    return io.TextIOWrapper(io.BufferedWriter(file), encoding, "spelled", line_buffering=True), file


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
