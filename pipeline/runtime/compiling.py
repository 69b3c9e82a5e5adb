"""Workers tell the driver when they compile, so that it says so once for all of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

from pipeline.numerics.jit import on_compiling, say_compiling

if TYPE_CHECKING:
    from distributed import Client

_TOPIC = "pipeline-compiling"


@contextmanager
def reporting_to_driver() -> Iterator[None]:
    """On a worker, around one task."""
    from distributed import get_worker  # Slow to import, and a finished study needs none of it.

    token = on_compiling.set(cache(lambda: get_worker().log_event(_TOPIC, "compiling")))
    try:
        yield
    finally:
        on_compiling.reset(token)


@contextmanager
def listening_to_workers(client: "Client") -> Iterator[None]:
    """On the driver, around a study."""
    client.subscribe_topic(_TOPIC, lambda _: say_compiling())
    try:
        yield
    finally:
        if client.status == "running":
            client.unsubscribe_topic(_TOPIC)
