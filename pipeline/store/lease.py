"""One writer for a store on S3, which has no locks.

Providers differ on conditional writes, so none is used. A writer puts down a claim under a name of
its own, and then lists the claims. Of two writers at least one sees the other, and that one
withdraws. The holder keeps rewriting a second object, its heartbeat, and a claim whose heartbeat
has stopped is removed by the next writer. All ages are by the server's clock.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from pipeline.common.locking import in_use, taken_over
from pipeline.store.bucket import Bucket
from pipeline.store.location import LOCK

LEASE_SECONDS = 60.0
_ATTEMPTS = 4
_HEARTBEAT = ".alive"


@contextmanager
def leased(bucket: Bucket, what: str) -> Iterator[Callable[[], None]]:
    """Gives a function to call before each write, which raises if the lease has been lost."""
    claim, released = _claimed(bucket, what), threading.Event()

    def confirm() -> None:
        # In this order. A successor removes the claim and then looks at the heartbeat again, so
        # either it sees that we live or we see that it has come.
        bucket.write({claim + _HEARTBEAT: b""})
        if bucket.read(claim) is None:
            raise taken_over(what)

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(Exception):  # A lost lease is reported by the next write.
                confirm()

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield confirm
    finally:
        released.set()
        renewer.join()
        with suppress(OSError):  # The lease then runs out by itself.
            _remove(bucket, claim)


def _claimed(bucket: Bucket, what: str) -> str:
    """The name of our claim, once it is the only one."""
    holder = json.dumps({"host": socket.gethostname(), "pid": os.getpid()}).encode()
    for attempt in range(_ATTEMPTS):
        # Two that arrive together both withdraw, so each tries again after a pause of its own.
        time.sleep(attempt * random.SystemRandom().uniform(0, 0.5))
        claim = f"{LOCK}.{uuid.uuid4().hex}"
        bucket.write({claim: holder})
        if (rival := _rival(bucket, claim)) is None:
            return claim
        bucket.remove_file(claim)
    place = f" on {rival['host']}" if rival else ""
    raise in_use(what, f"{place} (a dead one's lease ends in {LEASE_SECONDS:g} s)")


def _rival(bucket: Bucket, claim: str) -> dict[str, Any] | None:
    """The holder of another claim that lives, if there is one. Dead claims are removed."""
    for other, age in _ages(bucket, claim).items():
        holder = dict(json.loads(bucket.read(other) or "{}"))
        if not (holder and _has_exited(holder)):
            if age <= LEASE_SECONDS:
                return holder
            bucket.remove_file(other)
            if _ages(bucket, claim).get(other, age) <= LEASE_SECONDS:
                return holder
        _remove(bucket, other)
    return None


def _ages(bucket: Bucket, claim: str) -> dict[str, float]:
    """For each other claim, how long before ours it last showed life."""
    written: dict[str, float] = {}
    for name, seconds in bucket.modified().items():
        if name.startswith(f"{LOCK}."):
            owner = name.removesuffix(_HEARTBEAT)
            written[owner] = max(seconds, written.get(owner, seconds))
    if claim not in written:
        raise OSError("its listing lacks an object just written, so it cannot keep writers apart")
    now = written.pop(claim)
    return {other: now - seconds for other, seconds in written.items()}


def _has_exited(holder: dict[str, Any]) -> bool:
    """Known only for a process of this host."""
    if holder["host"] != socket.gethostname():
        return False
    try:
        return bool(psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return True


def _remove(bucket: Bucket, claim: str) -> None:
    bucket.remove_file(claim)
    bucket.remove_file(claim + _HEARTBEAT)
