"""How much work goes to a worker at once: enough to spare the driver, and little to lose."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

# A task costs the driver a few ms, so its length must grow with the threads that it feeds.
_SECONDS_A_THREAD = 0.02
_SHORTEST, _LONGEST = 0.5, 12.0
_OVERRUN = 1.25  # A batch hands back what it has after this multiple of its intended length.
_LEAST_SHARE = 0.25  # Of that length, to which the last batches shrink.


@dataclass
class BatchSizer:
    """Sizes batches of steps, such as trials or calls, from the measured cost of each kind.

    Attributes:
        undone: the steps that are left, if the last batches should shrink to end together.
        fixed_seconds: how long a batch should take. By default that grows with the threads.
        under_way: the steps in batches of a measured size, by whoever sent them. A batch of a
            guessed size does not count, since it may hand most of its steps back.
    """

    threads: int = 1
    undone: float = float("inf")
    fixed_seconds: float | None = None
    under_way: Counter[Hashable] = field(default_factory=Counter)
    _costs: dict[Hashable, float] = field(default_factory=dict)  # Seconds a step, by kind.
    _tried: set[Hashable] = field(default_factory=set)

    @property
    def seconds(self) -> float:
        """How long a batch should take."""
        return self.fixed_seconds or min(max(_SECONDS_A_THREAD * self.threads, _SHORTEST), _LONGEST)

    @property
    def limit(self) -> float:
        """After this many seconds, a batch should start no further step."""
        return _OVERRUN * self.seconds

    def first_try(self, kind: Hashable) -> bool:
        """True once for each kind. That batch measures the cost, and so should go early."""
        is_new = kind not in self._tried
        self._tried.add(kind)
        return is_new

    def learn(self, kinds: Sequence[Hashable], seconds: float) -> None:
        """`seconds` is what one step of each of these kinds took, together."""
        cost = seconds / len(kinds)
        for kind in kinds:  # A geometric mean soon forgets even a wild measurement.
            self._costs[kind] = (cost * self._costs.get(kind, cost)) ** 0.5

    def has_measured(self, kinds: Sequence[Hashable]) -> bool:
        return all(kind in self._costs for kind in kinds)

    def size(self, kinds: Sequence[Hashable], guess: float, among: int) -> int:
        """How many steps of each kind go in the next batch, which is cut from `among` of them.

        `guess` is a step's seconds until they are measured. If it is low, `limit` steps in.
        """
        full = self.seconds / sum(self._costs.get(kind, guess) for kind in kinds)
        fair = max(self.undone - self.under_way.total(), 0) / max(self.threads, 1) / len(kinds)
        if not self.has_measured(kinds):
            size = fair
        elif among <= full:  # Its pieces would only queue behind others that went whole.
            size = among
        else:  # Threads come free one by one. These sizes fall in step, so that they end together.
            size = max((2 * full * fair) ** 0.5, _LEAST_SHARE * full)
        return max(int(min(size, full)), 1)
