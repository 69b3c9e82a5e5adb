"""The files of one store, in a folder or a zip archive. Names are literal, and writes are whole."""

import errno
import os
import shutil
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Protocol, TypeVar

A = TypeVar("A")
R = TypeVar("R")

PARTIAL = ".partial"
_THREADS = 8
_SHARING_SECONDS = 10.0
ROOTS = ("zarr.json", ".zgroup")


class Files(Protocol):
    """Keys are paths within the store, joined by "/". Every fault is an OSError."""

    def read(self, key: str) -> bytes | None:
        """None if there is no such file."""

    def names(self) -> list[str]:
        """What the store's own folder holds."""

    def keys(self) -> list[str]:
        """Every file in the store."""

    def each(self, reading: Callable[[A], R], items: Iterable[A]) -> list[R]:
        """Side by side where reads are mostly waiting, and otherwise in turn."""
        return list(map(reading, items))

    def write(self, contents: Mapping[str, bytes]) -> None:
        """Replace each file whole, in any order. On return, all would survive a power cut."""

    def remove(self, name: str) -> None:
        """Remove a folder with all that it holds."""


def side_by_side(function: Callable[[A], R], items: Iterable[A]) -> list[R]:
    """Waits for a disk or a network overlap. The first fault cancels what has not begun."""
    items = list(items)
    if len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(function, items))


class Folder(Files):
    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self, key: str) -> bytes | None:
        read = (self.path / key).read_bytes
        try:
            return _once_released(read) if os.name == "nt" else read()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self) -> list[str]:
        try:
            return [entry.name for entry in self.path.iterdir()]
        except FileNotFoundError:
            return []

    def keys(self) -> list[str]:
        paths = (path for path in self.path.rglob("*") if path.is_file())
        return [path.relative_to(self.path).as_posix() for path in paths]

    def write(self, contents: Mapping[str, bytes]) -> None:
        paths = {self.path / key: content for key, content in contents.items()}
        changed = {path.parent for path in paths}
        for folder in list(changed):
            changed |= _make(folder)
        side_by_side(lambda path: _replace(path, paths[path]), paths)
        side_by_side(_sync_folder, changed)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            _once_released(lambda: shutil.rmtree(self.path / name))
            _sync_folder(self.path)

    def create(self) -> None:
        for folder in _make(self.path):
            with suppress(PermissionError):  # One may be allowed to write a folder, not to open it.
                _sync_folder(folder)

    def clear_partial_files(self) -> None:
        for leftover in self.path.rglob(f"*{PARTIAL}"):
            leftover.unlink()


def _make(folder: Path) -> set[Path]:
    """Make a folder, and return those that gained an entry."""
    if folder.is_dir():
        return set()
    changed = _make(folder.parent)
    folder.mkdir(exist_ok=True)
    return changed | {folder.parent}


def _replace(path: Path, content: bytes) -> None:
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _once_released(lambda: partial.replace(path))
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def _sync_folder(folder: Path) -> None:
    if os.name == "nt":  # Windows cannot open a folder.
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some network mounts cannot.
            raise
    finally:
        os.close(descriptor)


def _once_released(action: Callable[[], R]) -> R:
    """Windows, and shares that it serves, refuse to replace a file while a reader has it open."""
    deadline = time.monotonic() + _SHARING_SECONDS
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(0.02)
    return action()


class Archive(Files):
    """A zipped store, whether its folder was zipped or that folder's contents."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @cached_property
    def _contents(self) -> dict[str, bytes]:
        """The last copy of each file, as zarr appends one when it replaces it."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                names = [name for name in archive.namelist() if not name.endswith("/")]
                roots = [name for name in names if name.rpartition("/")[2] in ROOTS]
                folder, slash, _ = min(roots, key=lambda n: n.count("/"), default="").rpartition(
                    "/"
                )
                inside = {name for name in names if name.startswith(folder + slash)}
                contents = {}
                for name in inside:
                    with suppress(zipfile.BadZipFile, zlib.error):  # It then counts as lost.
                        contents[name.removeprefix(folder + slash)] = archive.read(name)
                return contents
        except zipfile.BadZipFile as error:
            raise OSError(str(error)) from None

    def read(self, key: str) -> bytes | None:
        return self._contents.get(key)

    def names(self) -> list[str]:
        return list({key.partition("/")[0] for key in self._contents})

    def keys(self) -> list[str]:
        return list(self._contents)

    def write(self, contents: Mapping[str, bytes]) -> None:
        raise OSError("it is a zip archive")

    def remove(self, name: str) -> None:
        raise OSError("it is a zip archive")
