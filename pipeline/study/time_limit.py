"""Running as many of a batch's trials as fit in a time limit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pipeline.runtime.clock import working_clock
from pipeline.simulation.batch import Results, TrialBatch, run_batch

_GROWTH = 16


class Completed(NamedTuple):
    """The seeds that a task got through, and what one of them took once it was under way."""

    seeds: Sequence[int]
    results: Results
    seconds_a_seed: float


def run_within(
    seconds: float | None,
    batch: TrialBatch,
    *arguments: Any,
    clock: Callable[[], float] = working_clock,
) -> Completed:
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
    return Completed(batch.seeds[:done], Results.joined(pieces), cost)
