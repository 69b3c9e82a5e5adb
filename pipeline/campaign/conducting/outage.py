"""Telling an outage, which must stop the run, from a few items or calls that fail."""

import math
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from pipeline.campaign.conducting.calls import Call

# How far failures must lead: among the latest attempts to pause, and in a run of calls to stop.
_PAUSE_LEAD, _STOP_LEAD = 24, 16
_NEIGHBOURS = 256
_FAILING_END = 4


class OutageWatch:
    """Follows one stage's calls, which start in the order given.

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
        self._suspects: set[Call] = set()
        self._lead, self._has_worked = 0, False

    @property
    def paused(self) -> bool:
        """Whether new calls should wait until the failing ones have had their retries."""
        return self._lead >= _PAUSE_LEAD and bool(self._suspects)

    @property
    def ended_badly(self) -> bool:
        """For an outage that began too near the stage's end to build up a lead.

        A stage that is resumed with only its failing end left can pass, or it might never.
        """
        last_success = np.flatnonzero(self._votes < 0).max(initial=-1)
        failing_end = self._has_worked and self._votes[last_success + 1 :].sum() >= _FAILING_END
        return bool(failing_end or self._votes.sum() > 0)

    def succeeded(self, call: Call) -> None:
        self._votes[self._position[call]] = -1
        self._lead, self._has_worked = max(self._lead - 1, 0), True
        if call in self._suspects:
            self._suspects.remove(call)
            self._say[call.item] += 1

    def failed(self, call: Call) -> None:
        if call not in self._suspects and self._say[call.item] > 0:
            self._say[call.item] -= 1
            self._suspects.add(call)
            self._lead += 1

    def lost(self, call: Call) -> bool:
        """After its last retry. Returns whether this is an outage.

        Calls are judged in the order in which they started, since losses always arrive late.
        """
        if call not in self._suspects:
            return False
        self._suspects.remove(call)
        position = self._position[call]
        self._votes[position] = 1
        near = self._votes[max(position - _NEIGHBOURS, 0) : position + _NEIGHBOURS]
        lead = np.cumsum(np.append(0, near))
        return bool((lead - np.minimum.accumulate(lead)).max() >= _STOP_LEAD)
