"""One writer a store. A dead writer's lock blocks nobody for long."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, cast

from pipeline.common import locking
from pipeline.common.errors import InputError
from pipeline.store.files import Archive, Folder
from pipeline.store.location import LOCK, Location

if TYPE_CHECKING:
    from pipeline.store.bucket import Bucket


def exclusive(location: Location) -> AbstractContextManager[Callable[[], None]]:
    """Hold the store's lock. Gives a function that raises if the lock has since been lost."""
    files, what = location.files, f"store {location}"
    if isinstance(files, Archive):
        raise InputError(f"{what} is a zip archive, which cannot grow; unzip it first")
    if isinstance(files, Folder):
        files.create()
        return locking.exclusive(files.path / LOCK, what)

    from pipeline.store.lease import leased

    return leased(cast("Bucket", files), what)
