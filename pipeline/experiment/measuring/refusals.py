"""Telling a call that a service refused, and so did not bill, from one that it may have billed."""

import math
import re
import socket
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

_BUSY, _REQUEST_TIMEOUT = (429, 503), 408
# HTTP libraries raise these while they handle the socket's own error, which says what happened.
_WRAPPER = re.compile("Connect|URLError|MaxRetryError")
_LONGEST_CHAIN = 10


class Wait(Exception):
    """Raise this in `measure` to pause all calls for `seconds`, and then repeat this one.

    It says that the service did not bill the call, so it uses up no budget and no retry. Without
    `seconds`, the pauses grow for as long as calls keep raising it.
    """

    def __init__(self, seconds: float | None = None) -> None:
        if seconds is not None and not 0 <= float(seconds) < math.inf:
            raise ValueError(f"Wait takes a finite number of seconds from 0, not {seconds!r}")
        super().__init__(seconds)
        self.seconds = None if seconds is None else float(seconds)


class Refusal(NamedTuple):
    """`is_busy` if the service asks us to slow down, perhaps for so many `seconds`."""

    is_busy: bool = False
    seconds: float | None = None


def refusal_in(error: BaseException) -> Refusal | None:
    """None unless this exception, or one that it was raised from, is plainly a refusal."""
    for _ in range(_LONGEST_CHAIN):
        if isinstance(error, Wait):
            return Refusal(True, error.seconds)
        if isinstance(error, ConnectionRefusedError | socket.gaierror):
            return Refusal()
        response = getattr(error, "response", None)
        status = _http_status(error) or _http_status(response)
        if status in _BUSY:
            headers = getattr(error, "headers", None) or getattr(response, "headers", None)
            return Refusal(True, _retry_after(headers))
        if status:
            return Refusal() if status < 500 and status != _REQUEST_TIMEOUT else None
        is_wrapper = _WRAPPER.search(type(error).__name__)
        if (cause := error.__cause__ or (error.__context__ if is_wrapper else None)) is None:
            break
        error = cause
    return None


def _http_status(holder: object) -> int | None:
    """requests and httpx have `status_code`, aiohttp `status`, and urllib `code`."""
    for name in ("status_code", "status", "code"):
        with suppress(Exception):  # It may be a property, and raise anything.
            if isinstance(status := getattr(holder, name), int) and 400 <= status < 600:
                return status
    return None


def _retry_after(headers: Any) -> float | None:
    """The header holds either seconds or a date."""
    with suppress(AttributeError, TypeError, ValueError):
        text = headers.get("Retry-After", headers.get("retry-after"))
        try:
            seconds = float(text)
        except ValueError:
            seconds = parsedate_to_datetime(text).timestamp() - time.time()
        return max(seconds, 0.0) if math.isfinite(seconds) else None
    return None
