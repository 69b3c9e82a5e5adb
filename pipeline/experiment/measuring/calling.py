"""What runs on a worker: the user's function, under a time limit, and a look at what it returns."""

import asyncio
import ctypes
import inspect
import math
import re
import sys
import threading
import time
import traceback
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from pipeline.common.redaction import scrub
from pipeline.common.terminal import counted
from pipeline.experiment.measuring.calls import Call
from pipeline.experiment.measuring.function import Measure, loaded
from pipeline.experiment.measuring.refusals import Refusal, refusal_in
from pipeline.numerics.checks import Floats

_REMEDIES = {
    "daemonic processes": "These workers cannot start a process pool. Start them with Dask's "
    "setting distributed.worker.daemon=False, or let `run` start its own.",
    r"Can't (pickle|get (local object|attribute))|BrokenProcessPool": "A process pool finds its "
    "functions by name. Define them and `measure` at the top level of a file that is not the main "
    "script, and import `measure` from it.",
}


class CallBatch(NamedTuple):
    """Calls to make in turn. None starts after `seconds`, or after one that fails."""

    calls: list[Call]
    seconds: float


class Reply(NamedTuple):
    """What came of one try of a call.

    Attributes:
        values: the readings that came, with NaN for a lost one. They may be fewer than were asked.
        error: why the others did not come, if that was a failure.
        refusal: set if the service plainly did not bill those others.
        wrong_value: why a value was taken as lost, if the function did not say that it was.
    """

    values: Floats
    seconds: float
    error: str = ""
    refusal: Refusal | None = None
    wrong_value: str = ""


def load_caller(payload: bytes, seed: int, timeout: float | None) -> "Caller":
    return Caller(loaded(payload), seed, timeout)


@dataclass(frozen=True)
class Caller:
    measure: Measure
    seed: int
    timeout: float | None

    def __call__(self, batch: CallBatch) -> list[Reply]:
        """A reply for each call that was made, which is at least the first."""
        replies, deadline = [], time.perf_counter() + batch.seconds
        for call in batch.calls:
            replies.append(self._reply(call))
            if replies[-1].error or time.perf_counter() > deadline:
                break
        return replies

    def _reply(self, call: Call) -> Reply:
        given: list[Any] = []
        start, receive = time.perf_counter(), partial(self._receive, call, given)
        error = receive() if self.timeout is None else _within(self.timeout, receive)
        values, seconds = _as_numbers(given[: call.units]), time.perf_counter() - start
        if error is None:
            return Reply(values, seconds)
        return Reply(values, seconds, _described(error), refusal_in(error))

    def _receive(self, call: Call, given: list[Any]) -> BaseException | None:
        """Fills `given` as the values come, so that those before a generator's error are kept."""
        try:
            returned = self.measure(call.item, call.units, call.rng(self.seed), **call.keywords)
            if inspect.isawaitable(returned):
                returned = _awaited(returned, self.timeout)
            if isinstance(returned, AsyncIterable):
                _awaited(_gathered(returned, given), self.timeout)
            elif _is_flat(returned):
                given.extend(returned.tolist() if isinstance(returned, np.ndarray) else returned)
            if 0 < len(given) <= call.units and _are_numbers(given):
                return None
            given.clear()
            shown = " ".join(scrub(repr(returned))[:80].split())
            return _FailedCallError(
                f"measure returned {shown}, but it must return a flat list of at most "
                f"{counted(call.units, 'number')}, with None for a lost reading"
            )
        except BaseException as error:  # Even sys.exit() is only a failed call.
            return error


class _FailedCallError(Exception):
    """Its text is the whole message."""


def _is_flat(returned: Any) -> bool:
    if isinstance(returned, np.ndarray):
        return returned.ndim == 1
    return isinstance(returned, Iterable) and not isinstance(returned, str | bytes | Mapping)


def _are_numbers(given: list[Any]) -> bool:
    """At least one value is a number or None. Any other beside it is only a lost reading."""
    return any(value is None or _number(value) is not None for value in given)


def _number(value: Any) -> float | None:
    if not isinstance(value, str | bytes):
        with suppress(Exception):  # A user's type may raise anything.
            return float(value)
    return None


def _as_numbers(given: list[Any]) -> Floats:
    return np.array([math.nan if (n := _number(value)) is None else n for value in given], float)


def _described(error: BaseException) -> str:
    """The traceback through the user's code. A worker knows keys that the driver may not."""
    if isinstance(error, _FailedCallError):
        return scrub(str(error))
    summary = traceback.TracebackException.from_exception(error)
    own = [place for place, frame in enumerate(summary.stack) if frame.filename == __file__]
    del summary.stack[: max(own, default=-1) + 1]
    text = "".join(summary.format()).rstrip()
    remedies = [remedy for symptom, remedy in _REMEDIES.items() if re.search(symptom, text)]
    return scrub("\n".join([text, *remedies]))


class _OutOfTime(BaseException):
    """Raised inside a call that is out of time."""


def _within(seconds: float, receive: Callable[[], BaseException | None]) -> BaseException | None:
    returned: list[BaseException | None] = []

    def run() -> None:
        with suppress(_OutOfTime):
            returned.append(receive())

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(seconds)
    frame = sys._current_frames().get(thread.ident or 0)
    if returned or frame is None:
        thread.join()
        return returned[0]
    stack = traceback.extract_stack(frame)
    own = max((place for place, each in enumerate(stack) if each.filename == __file__), default=0)
    # A thread cannot be killed. This ends it as soon as it next runs Python code.
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread.ident or 0), ctypes.py_object(_OutOfTime)
    )
    place = "".join(traceback.format_list(stack[own + 1 :]))
    return _FailedCallError(f"{place}TimeoutError: no answer within the timeout of {seconds:g} s")


async def _gathered(values: AsyncIterable[Any], given: list[Any]) -> None:
    async for value in values:
        given.append(value)


def _awaited(awaitable: Awaitable[Any], timeout: float | None) -> Any:
    async def outcome() -> tuple[Any, BaseException | None]:
        try:
            async with asyncio.timeout(timeout):
                return await awaitable, None
        except BaseException as error:  # A SystemExit would otherwise end the loop.
            return None, error

    with _starting_loop:
        loop = _event_loop()
    value, error = asyncio.run_coroutine_threadsafe(outcome(), loop).result()
    if error is not None:
        raise error
    return value


@cache
def _event_loop() -> asyncio.AbstractEventLoop:
    """One for the process, since semaphores and clients belong to the loop that first uses them.

    It is not the worker's own, which a function that blocks would stall.
    """
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="measure-loop", daemon=True).start()
    return loop


_starting_loop = threading.Lock()
