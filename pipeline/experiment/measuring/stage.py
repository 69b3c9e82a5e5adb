"""Making a stage's calls, and entering each reading and each billed failure in the journal."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from pipeline.common.errors import StudyError
from pipeline.common.redaction import scrub
from pipeline.common.terminal import counted, say
from pipeline.experiment.measuring.call_queue import CallQueue
from pipeline.experiment.measuring.calling import CallBatch, Reply
from pipeline.experiment.measuring.calls import Call, Series
from pipeline.experiment.measuring.isolation import Isolation
from pipeline.experiment.measuring.journal import Journal
from pipeline.experiment.measuring.outage import CircuitBreaker
from pipeline.experiment.measuring.retries import Backoff, Throttle
from pipeline.experiment.measuring.screening import screened
from pipeline.numerics.checks import Floats
from pipeline.runtime.batching import BatchSizer

if TYPE_CHECKING:
    from pipeline.runtime.actors import ActorPool

# A crash loses a whole batch's readings. So only calls too quick to be a service's are batched,
# and a batch is a small share of the stage.
_BATCH_SECONDS, _LEAST_BATCHES = 0.001, 256
_FAILURES_TO_HOLD, _CRASHES_TO_HOLD = 10, 2  # Of one item, in a row.
_TICK_SECONDS, _GRACE_SECONDS = 0.1, 5.0
_CRASH = Reply(np.empty(0), 0.0, "Its worker died, by a crash or for want of memory.")


class StageRunner:
    """Runs one stage after another, and remembers how the function and its service behave.

    `check` raises InputError for values that cannot be readings.

    Attributes:
        refused: the units that were asked for in calls that the service refused.
    """

    def __init__(
        self,
        pool: "ActorPool[CallBatch, list[Reply]]",
        journal: Journal,
        retries: int,
        check: Callable[[Floats], None],
    ) -> None:
        self._pool, self._journal, self._retries, self._check = pool, journal, retries, check
        self._sizer = BatchSizer(fixed_seconds=_BATCH_SECONDS)
        self._throttle, self._isolation = Throttle(), Isolation()
        self._breaker = CircuitBreaker(journal.failures_in_a_row, retries)
        self._sent_at: dict[Call, float] = {}  # Of the calls in flight.
        self.refused = 0

    def run(self, queue: CallQueue, items: int, heartbeat: Callable[[], None]) -> None:
        """`heartbeat` is called often, and may raise to stop. Raises StudyError for an outage."""
        self._queue, self._given_up, self._last_failure = queue, 0, ""
        self._batch_units = sum(call.units for call in queue.ready) / _LEAST_BATCHES
        self._backoffs: dict[Call, Backoff] = {}  # Of the calls that have failed.
        self._tried: set[Series] = set()
        self._wrong_value = ""
        try:
            while self._sent_at or self._has_more():
                heartbeat()
                self._pool.review()
                self._send()
                self._receive()
        except BaseException:
            with suppress(StudyError):  # The first fault is the one to report.
                self._drain()
            raise
        breaker = self._breaker
        if (
            not all(self._journal.readings[series.arm] for series in self._tried)
            or (queue.has_spare and breaker.ended_badly(items))
            or (breaker.is_exhausted and queue.has_more())
        ):
            raise StudyError(f"most calls are failing. The last was {self._last_failure}")
        if self._wrong_value:
            say(f"warning: some readings count as lost, as {self._wrong_value}")
        if count := self._given_up + queue.left_over():
            say(f"warning: gave up on {counted(count, 'call')}. The last was {self._last_failure}")

    def _has_more(self) -> bool:
        has_calls = bool(self._isolation.waiting) or self._queue.has_more()
        return has_calls and not self._breaker.is_exhausted

    def _drain(self) -> None:
        """Calls in flight are paid for. Those that end soon are kept, and the others charged."""
        deadline = time.monotonic() + _GRACE_SECONDS
        try:
            while self._sent_at and time.monotonic() < deadline:
                self._receive()
        finally:
            self._journal.charge(list(self._sent_at))

    @property
    def _resume_at(self) -> float:
        return max(self._throttle.resume_at, self._breaker.resume_at)

    def _send(self) -> None:
        self._queue.admit_retries()
        if time.monotonic() < self._resume_at or self._breaker.is_exhausted:
            return
        most = 1 if self._breaker.is_open else int(min(self._pool.slots, self._throttle.limit))
        idle = self._pool.idle_slots()
        if (kept := self._isolation.worker(idle)) is not None and kept in idle:
            del idle[kept]
            if not self._pool.busy(kept) and self._pool.busy() < most:
                self._send_alone(kept)
        batches: dict[str, list[CallBatch]] = {worker: [] for worker in idle}
        for _ in range(min(most - self._pool.busy(), sum(idle.values()))):
            if not (calls := self._next_calls()):
                break
            worker = max(idle, key=idle.__getitem__)
            idle[worker] -= 1
            batches[worker].append(self._batch(calls))
        for worker, own in batches.items():
            self._pool.start(worker, own)

    def _send_alone(self, worker: str) -> None:
        while self._isolation.waiting:
            call = self._isolation.waiting.popleft()
            if call.series not in self._isolation.suspects or self._keeps_failing(call):
                self._queue.ready.appendleft(call)
            else:
                self._isolation.started(call, worker)
                self._pool.start(worker, [self._batch([call])])
                return

    def _next_calls(self) -> list[Call]:
        """As many as make a batch. On the way, those of troubled items are put aside."""
        ready, units = self._queue.ready, 0
        calls: list[Call] = []
        size = self._sizer.size(["call"], _BATCH_SECONDS, len(ready))
        while ready and len(calls) < (1 if self._isolation.has_seen_crash else size):
            if calls and units + ready[0].units > self._batch_units:
                break
            call = ready.popleft()
            if self._keeps_failing(call):
                self._queue.hold(call)
            elif call.series in self._isolation.suspects:
                self._isolation.waiting.append(call)
            else:
                calls.append(call)
                units += call.units
        return calls

    def _keeps_failing(self, call: Call) -> bool:
        """Such an item gets one call a stage, with its retries, until it gives a reading."""
        most = _CRASHES_TO_HOLD if call.series in self._isolation.killers else _FAILURES_TO_HOLD
        is_failing = self._breaker.failures[call.series] >= most
        return is_failing and call.series in self._tried and call not in self._backoffs

    def _batch(self, calls: list[Call]) -> CallBatch:
        self._sent_at.update(dict.fromkeys(calls, time.monotonic()))
        self._tried.update(call.series for call in calls)
        return CallBatch(calls, self._sizer.limit)

    def _receive(self) -> None:
        now = time.monotonic()
        waits = [when - now for when in (self._resume_at, self._queue.next_due) if when > now]
        results, interrupted = self._pool.finished(min([_TICK_SECONDS, *waits]))
        replies: dict[Call, Reply] = {}
        for batch, made in results:
            replies.update(zip(batch.calls, made, strict=False))
            self._sizer.learn(["call"], max(sum(each.seconds for each in made) / len(made), 1e-6))
            for call in batch.calls[: len(made)]:
                self._isolation.returned(call)
            for call in reversed(batch.calls[len(made) :]):
                del self._sent_at[call]
                self._queue.ready.appendleft(call)
        for batches in interrupted:
            calls = [call for batch in batches for call in batch.calls]
            self._isolation.crashed(calls)
            if len(calls) == 1:
                replies[calls[0]] = _CRASH
            else:
                self._repeat(calls)
        self._enter(screened(replies, self._check))

    def _repeat(self, calls: list[Call]) -> None:
        """They died together, so each may have been billed, but none is known to have failed."""
        for call in calls:
            del self._sent_at[call]
            self._queue.release(call)
        self._journal.charge(calls)
        self._last_failure = f"among {len(calls)} calls whose worker died"
        for call in calls:
            self._queue.add(call, first=True)

    def _enter(self, replies: dict[Call, Reply]) -> None:
        sent_at = {call: self._sent_at.pop(call) for call in replies}
        rests = {call: self._journal.rest_of(call, len(r.values)) for call, r in replies.items()}
        is_first_try = {call: not self._journal.failed_tries[call] for call in replies}
        self._journal.append(
            [(call, reply.values) for call, reply in replies.items()],
            [rests[call] for call, reply in replies.items() if reply.error and not reply.refusal],
        )
        for call in replies:
            self._queue.release(call)
        for call, reply in replies.items():
            first = is_first_try[call] and call not in self._backoffs
            self._follow_up(call, rests[call], reply, sent_at[call], first)

    def _follow_up(
        self, call: Call, rest: Call, reply: Reply, sent_at: float, is_first_try: bool
    ) -> None:
        """`rest` is the part of the call that has brought nothing yet."""
        self._wrong_value = reply.wrong_value or self._wrong_value
        has_reading = not np.isnan(reply.values).all()
        if has_reading:
            self._breaker.succeeded(call.series, sent_at)
            self._queue.unhold(call.series)
        if refusal := reply.refusal:
            self.refused += rest.units
            in_flight = self._pool.busy() + 1
            if (
                refusal.is_busy
                and rest.units
                and self._throttle.refused(refusal.seconds, sent_at, in_flight)
            ):
                self._queue.add(rest)
                return
        else:
            self._throttle.succeeded()
        if not has_reading:
            self._breaker.failed(call.series, sent_at, is_first_try)
        if reply.error or not has_reading:
            cause = reply.error or reply.wrong_value or "It returned only None or NaN."
            self._last_failure = f"{_shown(call)}:\n{cause}"
        if rest.units and reply.error:
            self._retry(call, rest)
        elif rest.units:
            self._queue.add(rest, first=True)

    def _retry(self, call: Call, rest: Call) -> None:
        backoff = self._backoffs[rest] = self._backoffs.get(call) or Backoff.of(self._retries)
        if (seconds := backoff.next_wait()) is None:
            self._given_up += 1
        else:
            self._queue.retry(rest, seconds)


def _shown(call: Call) -> str:
    arm = f", arm={call.arm!r}" if call.arm else ""
    return f"measure({scrub(call.item)!r:.80}, {call.units}, rng{arm})"
