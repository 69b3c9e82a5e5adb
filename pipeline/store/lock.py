"""One writer a store. A dead writer's lock blocks nobody."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import TYPE_CHECKING, Any, cast

import filelock
import psutil

from pipeline.common.errors import InputError, StudyError
from pipeline.store.files import Archive, Folder
from pipeline.store.location import LOCK, Location

if TYPE_CHECKING:
    from pipeline.store.bucket import Bucket

LEASE_SECONDS = 60.0


def exclusive(location: Location) -> AbstractContextManager[Callable[[], None]]:
    """Hold the store's lock. Gives a function that raises if the lock has since been lost."""
    if isinstance(location.files, Archive):
        raise InputError(f"store {location} is a zip archive, which cannot grow; unzip it first")
    if isinstance(location.files, Folder):
        return _file_lock(location, location.files)
    return _lease(location, cast("Bucket", location.files))


def _taken(location: Location, detail: str = "") -> InputError:
    return InputError(
        f"store {location} is being written by another process{detail}; "
        "wait for it, or choose another store"
    )


@contextmanager
def _file_lock(location: Location, folder: Folder) -> Iterator[Callable[[], None]]:
    """The operating system releases this lock when its holder dies."""
    folder.create()
    lock = filelock.FileLock(folder.path / LOCK, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise _taken(location) from None
    try:
        yield lambda: None
    finally:
        lock.release()


@contextmanager
def _lease(location: Location, bucket: "Bucket") -> Iterator[Callable[[], None]]:
    """An object store has no locks, so the writer keeps a lease and renews it."""
    me = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}

    def holder() -> dict[str, Any]:
        return dict(json.loads(bucket.read(LOCK) or "{}"))

    def signed() -> bytes:
        return json.dumps(me | {"renewed": time.time()}).encode()

    def confirm() -> None:
        if holder().get("token") != me["token"]:
            raise StudyError(f"another process has taken over store {location}")

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(Exception):  # A lost lease is reported by the next write.
                confirm()
                bucket.write({LOCK: signed()})

    if other := holder():
        if not _abandoned(other):
            detail = f" on {other['host']} (a dead one's lease ends in {LEASE_SECONDS:g} s)"
            raise _taken(location, detail)
        bucket.remove_file(LOCK)
    try:
        bucket.write_new(LOCK, signed())
    except FileExistsError:
        if holder().get("token") != me["token"]:  # A retry can meet its own first attempt.
            raise _taken(location) from None
    released = threading.Event()
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield confirm
    finally:
        released.set()
        renewer.join()
        with suppress(Exception):
            confirm()
            bucket.remove_file(LOCK)


def _abandoned(lease: dict[str, Any]) -> bool:
    if time.time() - lease["renewed"] > LEASE_SECONDS:
        return True
    if lease["host"] != socket.gethostname():
        return False
    try:
        return bool(psutil.Process(lease["pid"]).status() == psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return True
