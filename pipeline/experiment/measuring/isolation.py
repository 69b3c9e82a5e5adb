"""Finding the item that kills workers, so that its neighbours stop losing their readings."""

from collections import deque
from collections.abc import Collection, Sequence

from pipeline.experiment.measuring.calls import Call, Series


class Isolation:
    """An item that was being measured when a worker died is next measured alone on one.

    Attributes:
        suspects: such items, until one of their calls ends without a crash.
        killers: those of them that were alone on the worker.
        waiting: the suspects' calls that are next.
    """

    def __init__(self) -> None:
        self.suspects: set[Series] = set()
        self.killers: set[Series] = set()
        self.waiting: deque[Call] = deque()
        self.has_seen_crash = False
        self._running: dict[Call, str] = {}  # The one call that is alone now, and its worker.

    def worker(self, workers: Collection[str]) -> str | None:
        """The one to keep free of other calls, if any."""
        return next(
            iter(self._running.values()), min(workers, default=None) if self.waiting else None
        )

    def started(self, call: Call, worker: str) -> None:
        self._running[call] = worker

    def returned(self, call: Call) -> None:
        self._running.pop(call, None)
        self.suspects.discard(call.series)
        self.killers.discard(call.series)

    def crashed(self, calls: Sequence[Call]) -> None:
        """These were all that a worker was running when it died."""
        self.has_seen_crash = True
        self.suspects.update(call.series for call in calls)
        if len(calls) == 1:
            self.killers.add(calls[0].series)
        for call in calls:
            self._running.pop(call, None)
