"""Telling an outage, which must stop the run, from a few items or calls that fail."""

import math
import time
from collections import Counter

from pipeline.experiment.measuring.calls import Series
from pipeline.experiment.measuring.retries import Backoff

_TO_OPEN, _AT_THE_END = 16, 4  # Failed calls in a row.
_FAILURES_AN_ITEM = 3  # An item's further failures in a row say more of it than of the service.


class CircuitBreaker:
    """Failed calls cost money, so after many in a row they are sent singly, with growing waits.

    Calls are taken in the order in which they were sent, since failures often return sooner.

    Attributes:
        failures: the failed tries of each series since its last reading.
        resume_at: when the next call may start, by `time.monotonic`.
        is_exhausted: whether the single calls have failed too.
    """

    def __init__(self, failures: Counter[Series], retries: int) -> None:
        self.failures, self._retries = failures.copy(), retries
        self.resume_at, self.is_exhausted = -math.inf, False
        self._last_success = -math.inf
        self._failed_since: list[float] = []
        self._opened: tuple[float, Backoff] | None = None

    @property
    def is_open(self) -> bool:
        return self._opened is not None

    def ended_badly(self, items: int) -> bool:
        """For an outage that began too near a stage's end to open the breaker."""
        return len(self._failed_since) >= min(_AT_THE_END, items)

    def succeeded(self, series: Series, sent_at: float) -> None:
        del self.failures[series]
        self._last_success = max(self._last_success, sent_at)
        self._failed_since = [each for each in self._failed_since if each > sent_at]
        if len(self._failed_since) < _TO_OPEN:
            self._opened, self.resume_at, self.is_exhausted = None, -math.inf, False

    def failed(self, series: Series, sent_at: float, is_first_try: bool) -> None:
        self.failures[series] += 1
        is_news = is_first_try and self.failures[series] <= _FAILURES_AN_ITEM
        if is_news and sent_at > self._last_success:
            self._failed_since.append(sent_at)
        if self._opened is None and len(self._failed_since) >= _TO_OPEN:
            self._opened = time.monotonic(), Backoff.of(self._retries)
            self._wait(self._opened[1])
        elif self._opened is not None and sent_at > self._opened[0]:
            self._wait(self._opened[1])

    def _wait(self, backoff: Backoff) -> None:
        if (seconds := backoff.next_wait()) is None:
            self.is_exhausted = True
        else:
            self.resume_at = time.monotonic() + seconds
