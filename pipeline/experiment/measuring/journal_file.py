"""A file that is only appended to, and that is put back if another program replaces it."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from pipeline.common.errors import StudyError
from pipeline.common.terminal import say


class JournalFile:
    """An editor or a sync tool may replace, shorten or delete the file while we write to it.

    So all of its content is kept in memory too. `confirm` raises unless we are still the writer.
    """

    def __init__(self, path: Path, content: bytes, confirm: Callable[[], None]) -> None:
        """`content` is what the file is to begin with."""
        self.path, self._content, self._confirm = path, bytearray(content), confirm
        with self._writing():
            if self._on_disk() != content:
                replace_file(path, content)
            with path.open("ab") as file:  # Better to fail now than after the first call.
                self._written = _signature(os.fstat(file.fileno()))

    def __len__(self) -> int:
        return len(self._content)

    def append(self, data: bytes) -> None:
        """It is on the disk when this returns."""
        self._content += data
        with self._writing():
            if self._is_untouched(len(self) - len(data)):
                with self.path.open("ab") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                    self._written = _signature(os.fstat(file.fileno()))
            self._restore(len(data))

    def verify(self) -> None:
        """Call this before the file is read."""
        with self._writing():
            self._restore(0)

    def _restore(self, latest: int) -> None:
        """`latest` is the length of the last append, which the file may lack through no fault."""
        if self._is_untouched(len(self)):
            return
        found = self._on_disk()
        if found != self._content:
            if not self._content.startswith(found):
                names = (Path(f"{self.path}.replaced-{number}") for number in count(1))
                other = next(name for name in names if not name.exists())
                replace_file(other, found)
                say(f"warning: another program changed {self.path}. Its version is now {other}")
            elif len(found) < len(self._content) - latest:
                say(f"warning: another program took rows out of {self.path}. They are put back")
            replace_file(self.path, bytes(self._content))
        self._written = _signature(self.path.stat())

    def _is_untouched(self, size: int) -> bool:
        try:
            found = self.path.stat()
        except FileNotFoundError:
            return False
        return _signature(found) == self._written and found.st_size == size

    def _on_disk(self) -> bytes:
        try:
            return self.path.read_bytes()
        except FileNotFoundError:
            return b""

    @contextmanager
    def _writing(self) -> Iterator[None]:
        self._confirm()
        try:
            yield
        except OSError as error:
            raise StudyError(f"journal {self.path} cannot be written: {error.strerror}") from None


def _signature(status: os.stat_result) -> tuple[int, int]:
    return status.st_ino, status.st_mtime_ns


def replace_file(path: Path, content: bytes) -> None:
    """Even after a power cut, the file has either its old content or all of this."""
    real = path.resolve()
    real.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(f"{real}.draft")
    with draft.open("wb") as file:
        with suppress(FileNotFoundError):  # Prompts may have been kept private.
            shutil.copymode(real, draft)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(real)
    with suppress(OSError):  # Windows has no need to sync a folder, and no way.
        descriptor = os.open(real.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
