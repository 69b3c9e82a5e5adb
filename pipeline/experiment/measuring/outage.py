"""Telling an outage, which must stop the run, from a few items or calls that fail."""

import math
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from pipeline.experiment.measuring.calls import Call

# How far failures must lead: among the latest attempts to pause, and in a run of calls to stop.
_PAUSE_LEAD, _STOP_LEAD = 24, 16
_NEIGHBOURS = 256
_FAILING_END = 4


class OutageWatch:
    """Follows one stage's calls, which are sent in the order given.

    An item that always fails stays in doubt, and so draws ever more calls. Each item therefore
    counts only a few times, and one whose earlier readings were all lost not at all.
    """

    def __init__(
        self, calls: Sequence[Call], done: Collection[Call], broken: Collection[str]
    ) -> None:
        self._position = {call: position for position, call in enumerate(calls)}
        self._votes = np.array([-(call in done) for call in calls], dtype=np.int64)
        items = {call.item for call in calls}.difference(broken)
        self._say = Counter(dict.fromkeys(items, math.ceil(_PAUSE_LEAD / max(len(items), 1))))
        self._suspects: dict[Call, float] = {}  # Those that count, and when each first began.
        self._lead = 0
        self._last_worked = math.inf
        self._lost_since: list[float] = []  # The lost ones that began after it.

    @property
    def paused(self) -> bool:
        """Whether new calls should wait until the failing ones have had their retries."""
        return self._lead >= _PAUSE_LEAD and bool(self._suspects)

    @property
    def ended_badly(self) -> bool:
        """For an outage that began too near the stage's end to build up a lead.

        A stage that is resumed with only its failing end left can pass, or it might never.
        """
        return len(self._lost_since) >= _FAILING_END or bool(self._votes.sum() > 0)

    def succeeded(self, call: Call, began: float) -> None:
        self._votes[self._position[call]] = -1
        self._lead = max(self._lead - 1, 0)
        if began > self._last_worked or math.isinf(self._last_worked):
            self._last_worked = began
            self._lost_since = [each for each in self._lost_since if each > began]
        if self._suspects.pop(call, None) is not None:
            self._say[call.item] += 1

    def failed(self, call: Call, began: float) -> None:
        if call not in self._suspects and self._say[call.item] > 0:
            self._say[call.item] -= 1
            self._suspects[call] = began
            self._lead += 1

    def lost(self, call: Call) -> bool:
        """After its last retry. Returns whether this is an outage.

        Losses always arrive late, so each is judged among the calls that began when it did.
        """
        if (began := self._suspects.pop(call, None)) is None:
            return False
        if began > self._last_worked:
            self._lost_since.append(began)
        position = self._position[call]
        self._votes[position] = 1
        near = self._votes[max(position - _NEIGHBOURS, 0) : position + _NEIGHBOURS]
        lead = np.cumsum(np.append(0, near))
        longest = int((lead - np.minimum.accumulate(lead)).max())
        return max(longest, len(self._lost_since)) >= _STOP_LEAD
