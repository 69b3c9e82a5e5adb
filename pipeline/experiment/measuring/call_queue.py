"""Which of a stage's calls goes next, such that the bill can never pass the budget.

A call's price is reserved before it is sent. First tries have theirs from the start, so a retry
can spend only what the stage had not planned to.
"""

import heapq
import math
import time
from collections import defaultdict, deque
from collections.abc import Iterable
from decimal import Decimal

from pipeline.experiment.measuring.calls import Call, Series
from pipeline.experiment.measuring.journal import Journal


class CallQueue:
    def __init__(self, calls: Iterable[Call], journal: Journal, budget: Decimal) -> None:
        """Leaves out those calls that the budget cannot pay for, as when it has been lowered."""
        self._journal, self._budget = journal, budget
        self._prices: dict[Call, Decimal] = {}
        self._reserved = Decimal(0)
        self.ready = deque(call for call in calls if self._reserve(call))
        self._waiting: list[tuple[float, Call]] = []  # A heap, by when each may be tried again.
        self._unfunded: deque[Call] = deque()
        self._held: defaultdict[Series, list[Call]] = defaultdict(list)

    @property
    def spare(self) -> Decimal:
        """The part of the budget that is neither billed nor reserved."""
        return self._budget - self._journal.billed - self._reserved

    @property
    def has_spare(self) -> bool:
        return self.spare >= self._journal.prices.cheapest

    @property
    def next_due(self) -> float:
        return self._waiting[0][0] if self._waiting else math.inf

    def has_more(self) -> bool:
        """With no call in flight: whether any is left that the budget can pay for."""
        waiting = [*self._unfunded, *(call for _, call in self._waiting)] if not self.ready else []
        return bool(self.ready) or any(self._journal.price(call) <= self.spare for call in waiting)

    def left_over(self) -> int:
        """How many calls are held, or still wait for a retry."""
        return len(self._unfunded) + len(self._waiting) + sum(map(len, self._held.values()))

    def release(self, call: Call) -> None:
        """The call has ended, and the journal has whatever it cost."""
        self._reserved -= self._prices.pop(call)

    def add(self, call: Call, first: bool = False) -> None:
        """Queue a call, or the rest of one, with the funds that have just been released."""
        if self._reserve(call):
            (self.ready.appendleft if first else self.ready.append)(call)
        else:
            self._unfunded.appendleft(call)

    def retry(self, call: Call, seconds: float) -> None:
        heapq.heappush(self._waiting, (time.monotonic() + seconds, call))

    def hold(self, call: Call) -> None:
        """Put a call aside until its series gives a reading. Others may spend its funds."""
        self.release(call)
        self._held[call.series].append(call)

    def unhold(self, series: Series) -> None:
        self._unfunded.extend(self._held.pop(series, ()))

    def admit_retries(self) -> None:
        """Those that are due, and that can be paid for, go to the front."""
        while self._waiting and self._waiting[0][0] <= time.monotonic():
            self._unfunded.append(heapq.heappop(self._waiting)[1])
        for _ in range(len(self._unfunded) if self.has_spare else 0):
            if self._reserve(call := self._unfunded.popleft()):
                self.ready.appendleft(call)
            else:
                self._unfunded.append(call)

    def _reserve(self, call: Call) -> bool:
        if (price := self._journal.price(call)) > self.spare:
            return False
        self._prices[call] = price
        self._reserved += price
        return True
