"""When to try again: a call that failed, and a service that asks us to slow down."""

import math
import time

import tenacity

from pipeline.common.terminal import say

_WAITS = tenacity.wait_exponential(multiplier=0.25, exp_base=4, max=60)
_LEAST_PAUSE = 0.05  # A service that says "Retry-After: 0" must not be asked in a tight loop.
_LONG_PAUSE = 10.0
# A service that stays busy for this long is out of service, or out of quota.
_PATIENCE = tenacity.stop_after_attempt(10) & tenacity.stop_after_delay(600)


class Backoff:
    """The growing waits after a series of failures.

    No thread can sleep through a wait here, so this steps through tenacity's rules by hand.
    """

    def __init__(self, stop: tenacity.stop.stop_base) -> None:
        self._rules = tenacity.Retrying(wait=_WAITS, stop=stop)
        self._state = tenacity.RetryCallState(self._rules, None, (), {})

    @classmethod
    def of(cls, retries: int) -> "Backoff":
        return cls(tenacity.stop_after_attempt(retries + 1))

    def next_wait(self) -> float | None:
        """Call this after each failure. Gives the seconds to wait, or None to give up."""
        self._state.set_result(None)
        if self._rules.stop(self._state):
            return None
        seconds = float(self._rules.wait(self._state))
        self._state.prepare_for_next_attempt()
        return seconds


class Throttle:
    """Follows a service's rate limit: a refusal pauses all calls, and halves those at once.

    Attributes:
        limit: the most calls to have in flight. Each round of successes raises it by one.
        resume_at: when calls may start again, by `time.monotonic`.
    """

    def __init__(self) -> None:
        self.limit, self.resume_at = math.inf, -math.inf
        self._paused_at = -math.inf
        self._backoff: Backoff | None = None

    def succeeded(self) -> None:
        self.limit += 1 / self.limit
        self._backoff = None

    def refused(self, seconds: float | None, sent_at: float, in_flight: int) -> bool:
        """Returns False if the service has been busy for so long that this is a failure."""
        now = time.monotonic()
        if sent_at > self._paused_at:  # Calls that were in flight together count as one refusal.
            self._backoff = self._backoff or Backoff(_PATIENCE)
            if (growing := self._backoff.next_wait()) is None:
                return False
            seconds = max(growing if seconds is None else seconds, _LEAST_PAUSE)
            if math.isinf(self.limit) or seconds >= _LONG_PAUSE:
                say(f"The service is busy. Pausing for {round(seconds, 2):g} s, and slowing down")
            self._paused_at, self.limit = now, max(min(self.limit, in_flight) / 2, 1)
        self.resume_at = max(self.resume_at, now + (seconds or 0))
        return True
