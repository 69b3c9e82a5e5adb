"""What runs on a worker: the user's function, under a time limit, and a look at what it returns."""

import asyncio
import ctypes
import importlib
import inspect
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pipeline.common.errors import InputError
from pipeline.common.terminal import counted
from pipeline.common.usercode.loading import importable
from pipeline.common.usercode.shipping import Parcel, pack
from pipeline.experiment.measuring.calls import Call
from pipeline.numerics.checks import Floats

Measure = Callable[[str, int, np.random.Generator], Any]

#: Readings wait on a worker only until this much work has gathered. A crash takes no more with it.
REPORT_SECONDS = 0.02
_opening = threading.Lock()


class Terms(NamedTuple):
    """What all of a run's calls share. `run` tells it from other runs of the same function."""

    seed: int
    timeout: float | None
    run: str

    @classmethod
    def fresh(cls, seed: int, timeout: float | None) -> "Terms":
        return cls(seed, timeout, uuid.uuid4().hex)


class Batch(NamedTuple):
    """Calls to make in turn. None starts after `seconds`."""

    terms: Terms
    calls: list[Call]
    seconds: float


class Outcome(NamedTuple):
    """A call's readings, or else what went wrong. `began` is by the worker's clock."""

    result: Floats | str
    began: float


class Answer(NamedTuple):
    """For the batch's calls so far."""

    outcomes: list[Outcome]
    seconds: float


def shipped(measure: Measure) -> bytes:
    """By value, or by name where its file holds what cannot travel, such as a service's client."""
    try:
        with importable():
            return pack("measure", measure).payload
    except InputError:
        name = getattr(measure, "__name__", "")
        module = sys.modules.get(getattr(measure, "__module__", ""))
        if module is None or module.__name__ == "__main__" or vars(module).get(name) is not measure:
            raise
        file = Path(str(module.__file__)).absolute()
        root = file.parents[module.__name__.count(".") + (file.name == "__init__.py")]
        return pack("measure", _ByName(str(root), module.__name__, name)).payload


@dataclass(frozen=True)
class _ByName:
    folder: str
    module: str
    name: str

    def imported(self) -> Any:
        if self.folder not in sys.path:
            sys.path.insert(0, self.folder)
        return getattr(importlib.import_module(self.module), self.name)


def run_batch(payload: bytes, batch: Batch, report: Callable[[Answer], bool]) -> Answer:
    with _opening:
        measure = _opened(payload, batch.terms)
    start, reported, outcomes = time.perf_counter(), 0.0, []
    for call in batch.calls:
        began = time.time()
        outcomes.append(Outcome(_in_time(measure, call, batch.terms), began))
        seconds = time.perf_counter() - start
        if call is batch.calls[-1] or seconds > batch.seconds:
            break
        if seconds - reported > REPORT_SECONDS:
            # A failure may be the start of an outage, which the driver must judge.
            if isinstance(outcomes[-1].result, str) or not report(Answer(outcomes, seconds)):
                break
            reported = seconds
    return Answer(outcomes, seconds)


@lru_cache(maxsize=4)
def _opened(payload: bytes, terms: Terms) -> Any:
    """One copy a process and run, so that what the function loads or caches is kept."""
    measure = Parcel(payload).open()
    return measure.imported() if isinstance(measure, _ByName) else measure


class _Abandoned(BaseException):
    """Raised inside a call that is out of time."""


def _in_time(measure: Measure, call: Call, terms: Terms) -> Floats | str:
    if terms.timeout is None:
        return _result(measure, call, terms.seed)
    box: list[Floats | str] = []
    thread = threading.Thread(
        target=lambda: box.append(_result(measure, call, terms.seed)), daemon=True
    )
    thread.start()
    thread.join(terms.timeout)
    frame = sys._current_frames().get(thread.ident or 0)
    if box or frame is None:
        thread.join()
        return box[0]
    stack = traceback.extract_stack(frame)
    own = max((i for i, each in enumerate(stack) if each.filename == __file__), default=0)
    # A thread cannot be killed. This ends it as soon as it next runs Python code.
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread.ident or 0), ctypes.py_object(_Abandoned)
    )
    place = "".join(traceback.format_list(stack[own + 1 :]))
    return f"{place}TimeoutError: no answer within the timeout of {terms.timeout:g} s"


def _result(measure: Measure, call: Call, seed: int) -> Floats | str:
    try:
        given = measure(call.item, call.units, call.rng(seed))
        if inspect.iscoroutine(given):
            given = asyncio.run(given)
        if isinstance(given, Iterable) and not isinstance(
            given, np.ndarray | str | bytes | Mapping
        ):
            given = list(given)  # A generator measures only now.
        return _readings(given, call.units)
    except BaseException as error:  # Even sys.exit() is only a failed call.
        users = error.__traceback__ and error.__traceback__.tb_next
        return "".join(traceback.format_exception(type(error), error, users)).rstrip()


def _readings(given: Any, units: int) -> Floats | str:
    values = None
    with suppress(TypeError, ValueError, OverflowError):
        array = np.asarray(given)
        is_text = array.dtype.kind == "O" and any(isinstance(v, str | bytes) for v in array.flat)
        if array.dtype.kind in "biufO" and not is_text:
            values = array.astype(np.float64)
    if values is None or not np.isfinite(values).all():
        wanted = "every value must be a finite number"
    elif values.ndim != 1:
        wanted = "it must return a flat list, with one value a unit"
    elif values.size != units:
        wanted = f"that is {values.size:,} values for {counted(units, 'unit')}"
    else:
        return values
    return f"measure returned {' '.join(repr(given)[:80].split())}, but {wanted}"
