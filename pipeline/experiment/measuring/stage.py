"""One stage's calls: batched while they are quick, retried when they fail, and all journalled."""

import heapq
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np

from pipeline.common.errors import InputError, StudyError
from pipeline.common.terminal import counted, say
from pipeline.experiment.measuring.calling import REPORT_SECONDS, Answer, Batch, Outcome, Terms
from pipeline.experiment.measuring.calls import Call
from pipeline.experiment.measuring.journal import Journal
from pipeline.experiment.measuring.outage import OutageWatch
from pipeline.experiment.measuring.settings import wait_after
from pipeline.numerics.checks import Floats

if TYPE_CHECKING:
    from pipeline.runtime.slots import Report, Slots

_FIRST_BATCH, _LARGEST_BATCH = 16, 64
# Dask starts only a few hundred tasks a second, so beyond a few slots each task must last longer.
_FEW_SLOTS, _SECONDS_A_SLOT, _LONGEST_BATCH = 8, 0.05, 3.0
_TICK_SECONDS = 0.1
_GRACE_SECONDS = 5.0


class Stage:
    """Makes the `wanted` calls. `check` raises InputError for readings of the wrong kind."""

    def __init__(
        self,
        wanted: Sequence[Call],
        watch: OutageWatch,
        slots: "Slots",
        journal: Journal,
        terms: Terms,
        retries: int,
        check: Callable[[Floats], None],
    ) -> None:
        self._watch, self._slots, self._journal = watch, slots, journal
        self._terms, self._retries, self._check = terms, retries, check
        self._fresh = deque(wanted)
        self._untried_units = sum(call.units for call in wanted)  # Those in flight too.
        self._due: list[tuple[float, Call]] = []  # A heap, by when each may be tried again.
        self._alone: list[Call] = []  # From a batch that killed its worker.
        self._failures: Counter[Call] = Counter()
        self._lost: list[Call] = []
        self._last_loss = ""
        self._is_outage = False
        self._batch_size = _FIRST_BATCH if slots.total > _FEW_SLOTS else 1
        self._heard: dict[int, int] = {}  # How many outcomes each batch in flight has reported.

    def run(self, heartbeat: Callable[[], None]) -> None:
        """`heartbeat` is called often, and may raise to stop. Raises StudyError for an outage."""
        try:
            while self._is_unfinished() and not self._is_outage:
                heartbeat()
                self._slots.watch()
                self._slots.start(self._batches())
                self._receive()
        except (KeyboardInterrupt, StudyError):
            with suppress(StudyError):  # The first fault is the one to report.
                self._drain()
            raise
        if self._is_outage or self._watch.ended_badly:
            self._drain()
            raise StudyError(f"most calls are failing. The last was {self._last_loss}")
        # Only now, so that the calls that an outage took are made again on resuming.
        self._journal.append([(call, None) for call in self._lost])
        if self._lost:
            count = counted(len(self._lost), "call")
            say(f"warning: gave up on {count}. The last was {self._last_loss}")

    def _is_unfinished(self) -> bool:
        return bool(self._fresh or self._due or self._alone or self._slots.busy)

    def _drain(self) -> None:
        """Calls in flight are paid for, so those that end soon are kept."""
        deadline = time.monotonic() + _GRACE_SECONDS
        while self._slots.busy and time.monotonic() < deadline:
            self._receive()

    @property
    def _batch_seconds(self) -> float:
        total = self._slots.total
        return (
            min(total * _SECONDS_A_SLOT, _LONGEST_BATCH) if total > _FEW_SLOTS else REPORT_SECONDS
        )

    def _batches(self) -> list[Batch]:
        batches = (self._next_calls() for _ in range(self._slots.free))
        return [
            Batch(self._terms, calls, self._batch_seconds) for calls in takewhile(bool, batches)
        ]

    def _next_calls(self) -> list[Call]:
        if self._alone:
            return [self._alone.pop()]
        calls: list[Call] = []
        while self._due and self._due[0][0] <= time.monotonic() and len(calls) < self._batch_size:
            calls.append(heapq.heappop(self._due)[1])
        if calls or self._watch.paused:
            return calls
        # No more than one slot's share of what is left, so that all of them end together.
        share = self._untried_units / self._slots.total
        while self._fresh and len(calls) < self._batch_size:
            share -= self._fresh[0].units
            if calls and share < 0:
                break
            calls.append(self._fresh.popleft())
        return calls

    def _receive(self) -> None:
        seconds = _TICK_SECONDS
        if self._due and self._slots.free:
            seconds = min(max(self._due[0][0] - time.monotonic(), 0.001), seconds)
        news = [each for report in self._slots.reports(seconds) for each in self._news(report)]
        results = self._checked([outcome.result for _, outcome in news])
        pairs = [(call, result) for (call, _), result in zip(news, results, strict=True)]
        self._journal.append([(call, each) for call, each in pairs if not isinstance(each, str)])
        for (call, outcome), result in zip(news, results, strict=True):
            self._untried_units -= 0 if self._failures[call] else call.units
            if isinstance(result, str):
                self._watch.failed(call, outcome.began)
                self._retry_or_lose(call, result)
            else:
                self._watch.succeeded(call, outcome.began)

    def _news(self, report: "Report") -> list[tuple[Call, Outcome]]:
        calls, answer = report.argument.calls, report.value
        heard = self._heard.pop(id(report.argument), 0)
        if isinstance(answer, BaseException):
            self._batch_size = 1
            if len(calls) == 1:
                return [(calls[0], Outcome(f"{type(answer).__name__}: {answer}", began=0.0))]
            self._alone.extend(calls[heard:])  # To find which of them it was.
            return []
        made = max(len(answer.outcomes), heard)
        if report.is_last:
            self._take_back(calls[made:])
            self._fit_batches(answer)
        else:
            self._heard[id(report.argument)] = made
        return list(zip(calls, answer.outcomes, strict=False))[heard:]

    def _take_back(self, calls: list[Call]) -> None:
        for call in reversed(calls):
            if self._failures[call]:
                heapq.heappush(self._due, (0.0, call))
            else:
                self._fresh.appendleft(call)

    def _fit_batches(self, answer: Answer) -> None:
        """They grow gradually, and only on readings, since failures are often quick."""
        worked = sum(not isinstance(outcome.result, str) for outcome in answer.outcomes)
        fitting = int(0.8 * self._batch_seconds * len(answer.outcomes) / max(answer.seconds, 1e-9))
        self._batch_size = max(min(fitting, max(self._batch_size, 8 * worked), _LARGEST_BATCH), 1)

    def _checked(self, results: list[Floats | str]) -> list[Floats | str]:
        """All at once, and one by one only if some are wrong."""
        arrays = [each for each in results if not isinstance(each, str)]
        if not arrays or not self._fault(np.concatenate(arrays)):
            return results
        return [each if isinstance(each, str) else self._fault(each) or each for each in results]

    def _fault(self, values: Floats) -> str | None:
        try:
            self._check(values)
        except InputError as error:
            return f"measure returned a wrong value: {error}"
        return None

    def _retry_or_lose(self, call: Call, cause: str) -> None:
        self._failures[call] += 1
        failures = self._failures[call]
        if failures <= self._retries:
            heapq.heappush(self._due, (time.monotonic() + wait_after(failures), call))
            return
        self._lost.append(call)
        times = f"{failures} times" if failures > 1 else "once"
        self._last_loss = f"measure({call.item!r:.80}, {call.units}, rng), tried {times}:\n{cause}"
        self._is_outage |= self._watch.lost(call)
