"""Where a store is: a folder, a zip archive, or a URL such as s3://bucket/study.zarr."""

import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pipeline.common.errors import InputError
from pipeline.store.files import PARTIAL, ROOTS, Archive, Files, Folder

LOCK = ".writer.lock"
LEDGER = "ledger.json.zst"
_S3 = "s3://"


class Location:
    def __init__(self, where: str | os.PathLike[str]) -> None:
        self.text = os.fspath(where).rstrip("/") or "/"
        self.local = "://" not in self.text
        self.files: Files = _on_disk(self.text) if self.local else _on_s3(self.text)

    def __str__(self) -> str:
        return self.text

    @property
    def figures(self) -> Path:
        """The folder for the store's figures: beside it, or in `results` if it is remote."""
        store = Path(self.text).expanduser()
        folder = store.parent if self.local else Path("results")
        return folder / f"{store.name.removesuffix('.zip').removesuffix('.zarr')}-figures"

    def entries(self) -> list[str]:
        """What the folder holds, apart from a lock and the remains of an interrupted write."""
        names = self.files.names()
        return [name for name in names if not name.startswith(LOCK) and not name.endswith(PARTIAL)]

    def matches(self) -> list["Location"]:
        """What a pattern stands for. Only `*` is special, and a name that exists is no pattern."""
        if "*" not in self.text or self._exists():
            return [self]
        text = Path(self.text).expanduser().as_posix() if self.local else self.text
        start = text.rfind("/", 0, text.index("*")) + 1
        if not self.local and start == len(_S3):
            raise InputError(f"{self} has a * in its bucket's name; name the bucket")
        found = [text[:start]]
        for part in text[start:].split("/"):
            found = [f"{folder}{name}/" for folder in found for name in _matching(folder, part)]
        return [location for location in map(Location, found) if location._exists()]

    def may_be_store(self) -> bool:
        with self.reading():
            return any(self.files.read(key) is not None for key in (*ROOTS, LEDGER))

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"store {self} cannot be read: {error.strerror or error}") from None

    def _exists(self) -> bool:
        if self.local:
            return os.path.lexists(Path(self.text).expanduser())
        with self.reading():
            return bool(self.files.names())


def figures_folder(stores: Sequence[Location]) -> Path:
    """That of several stores is named for what their names share, and is not any one store's."""
    if len(stores) == 1:
        return stores[0].figures
    names = [store.figures.name.removesuffix("-figures") for store in stores]
    shared = os.path.commonprefix(names)  # noqa: RUF071
    words = re.sub(r"[-_.=,][^-_.=,]*$", "", shared)
    return stores[0].figures.with_name(f"{words}-combined-figures".lstrip("-"))


def _matching(folder: str, pattern: str) -> list[str]:
    if "*" not in pattern:
        return [pattern]
    parent = Location(folder or ".")
    with parent.reading():
        is_file = parent.local and not Path(parent.text).is_dir()
        names = [] if is_file else parent.files.names()
    if pattern in names:
        return [pattern]
    expression = re.compile(".*".join(map(re.escape, pattern.split("*"))), re.DOTALL)
    visible = (name for name in names if pattern.startswith(".") or not name.startswith("."))
    return sorted(filter(expression.fullmatch, visible))


def _on_disk(text: str) -> Files:
    path = Path(text).expanduser().absolute()
    return Archive(path) if zipfile.is_zipfile(path) else Folder(path)


def _on_s3(url: str) -> Files:
    if not url.startswith(_S3):
        raise InputError(
            f"store must be a folder's path or an s3:// URL, not {url.partition('://')[0]}://…"
        )
    # A secret key can hold a slash, so the "@" need not come before the first one.
    if re.match(r"[^/]*@|[^/:]*:.*@", url.removeprefix(_S3)):
        raise InputError(
            f"store {_S3}…@{url.rpartition('@')[2]} has credentials in its URL; give them in "
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead"
        )
    if "?versionId=" in url:  # s3fs would cut every key short there.
        raise InputError(f"store {url} names a version, and a store is many objects; leave it out")
    try:
        from pipeline.store.bucket import Bucket
    except ImportError:
        raise InputError(f"store {url} needs s3fs; install the `s3` extra") from None
    return Bucket(url.removeprefix(_S3))
