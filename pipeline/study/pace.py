"""How many trials go in a task: enough to spare the driver, and few enough to lose to a kill."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pipeline.runtime.clock import working_clock
from pipeline.simulation.batch import Results, TrialBatch, run_batch

# A task costs the driver a few ms, so its length must grow with the threads that it feeds.
_SECONDS_A_THREAD = 0.02
_SHORTEST, _LONGEST = 0.5, 12.0
_OVERRUN = 1.25  # A task hands back what it has after this multiple of its intended length.
_LEAST_SHARE = 0.25  # Of that length, to which the last tasks shrink.
_GROWTH = 16


class Part(NamedTuple):
    """The seeds that a task got through, and what one of them took once it was under way."""

    seeds: Sequence[int]
    results: Results
    seconds_a_seed: float


def run_within(
    seconds: float | None,
    batch: TrialBatch,
    *arguments: Any,
    clock: Callable[[], float] = working_clock,
) -> Part:
    """`run_batch` on as many of the first seeds as fit in the time, and on one at the least."""
    pieces: list[Results] = []
    times = [clock()]
    done, size = 0, len(batch.seeds) if seconds is None else 1
    while size > 0 and (seeds := batch.seeds[done : done + size]):
        pieces.append(run_batch(replace(batch, seeds=seeds), *arguments))
        times.append(max(clock(), times[-1] + 1e-6))
        done += len(seeds)
        if seconds is not None:
            fitting = (times[0] + seconds - times[-1]) * len(seeds) / (times[-1] - times[-2])
            size = min(int(fitting), _GROWTH * done)
    first = min(len(pieces) - 1, 1)  # A lone first seed may have paid for imports and caches.
    cost = (times[-1] - times[first]) / (done - first)
    return Part(batch.seeds[:done], Results.joined(pieces), cost)


@dataclass
class Pace:
    """What a run has measured of its trials' cost, and knows of its cluster."""

    threads: int = 1
    undone: float = float("inf")  # Trials.
    #: Those of them in tasks of a measured size, by site. A guessed task may hand most back.
    under_way: Counter[Hashable] = field(default_factory=Counter)
    _costs: dict[Hashable, float] = field(default_factory=dict)  # Seconds a trial, by arm.
    _tried: set[Hashable] = field(default_factory=set)

    @property
    def seconds(self) -> float:
        """How long a task should take."""
        return min(max(_SECONDS_A_THREAD * self.threads, _SHORTEST), _LONGEST)

    @property
    def limit(self) -> float:
        return _OVERRUN * self.seconds

    def first_try(self, arm: Hashable) -> bool:
        """True once an arm. That task measures its cost, and compiles it beside other arms'."""
        is_new = arm not in self._tried
        self._tried.add(arm)
        return is_new

    def learn(self, arms: Sequence[Hashable], part: Part) -> None:
        cost = part.seconds_a_seed / len(arms)
        for arm in arms:  # A geometric mean forgets within a few tasks even a wild measurement.
            self._costs[arm] = (cost * self._costs.get(arm, cost)) ** 0.5

    def has_measured(self, arms: Sequence[Hashable]) -> bool:
        return all(arm in self._costs for arm in arms)

    def seeds_a_task(self, arms: Sequence[Hashable], guess: float, among: int) -> int:
        """The size of the next task that is cut from `among` seeds.

        `guess` is a trial's seconds until they are measured. If it is low, `limit` steps in.
        """
        full = self.seconds / sum(self._costs.get(arm, guess) for arm in arms)
        fair = max(self.undone - self.under_way.total(), 0) / max(self.threads, 1) / len(arms)
        if not self.has_measured(arms):
            size = fair
        elif among <= full:  # Its pieces would only queue behind others that went whole.
            size = among
        else:  # Threads come free one by one. These sizes fall in step, so that they end together.
            size = max((2 * full * fair) ** 0.5, _LEAST_SHARE * full)
        return max(int(min(size, full)), 1)
