"""Calls that depend on other calls. Making one runs nothing; the runtime or `evaluate` does."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

_MOST_THREADS = 4  # More would only queue for the GIL.


@dataclass(eq=False)
class Task:
    """A call. A `Task` among its arguments is a dependency, and is passed as its value.

    Attributes:
        name: its kind, then whatever tells it from others of that kind. A task without a name is
            too slight to schedule, and runs inside each task that uses it.
        large: its value stays on the workers.
        urgent: it ranks with tasks that others wait for, and ahead of them if it waits for none.
        sequel: asked after `on_result` for further tasks, which join this one's round.
        future: the runtime's handle, which keeps the value alive for as long as the task is.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    name: tuple[Any, ...] = ()
    large: bool = False
    on_result: Callable[[Any], None] | None = None
    on_error: Callable[[BaseException], None] | None = None
    sequel: Callable[[Any], Iterator["Task"]] | None = None
    future: Any = None
    urgent: bool = False

    def then(self, function: Callable[..., Any], *more: Any) -> "Task":
        """A quick `function` of this task's value and of `more`."""
        return Task(function, (self, *more))

    def detached(self) -> tuple["Call", list["Task"]]:
        """The call in a form that can be sent, and the named tasks whose values it takes."""
        slots: dict[Task, _Slot] = {}
        return self._call(slots, {}), list(slots)

    def _call(self, slots: dict["Task", "_Slot"], calls: dict["Task", "Call"]) -> "Call":
        # Not a closure in `detached`: its cycle would keep finished values on the workers.
        def argument(given: Any) -> Any:
            if not isinstance(given, Task):
                return given
            if given.name:
                return slots.setdefault(given, _Slot(len(slots)))
            return calls.get(given) or given._call(slots, calls)

        calls[self] = Call(self.function, tuple(map(argument, self.arguments)))
        return calls[self]


class _Slot(NamedTuple):
    position: int


class Call(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def run(self, values: Sequence[Any]) -> Any:
        def value(argument: Any) -> Any:
            if isinstance(argument, _Slot):
                return values[argument.position]
            return argument.run(values) if isinstance(argument, Call) else argument

        return self.function(*map(value, self.arguments))


def same(value: Any) -> Any:
    return value


def listed(*values: Any) -> list[Any]:
    return list(values)


def as_task(value: Any) -> Task:
    return value if isinstance(value, Task) else Task(same, (value,))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def evaluate(task: Task, side_by_side: bool = False) -> Any:
    """Run a task and all that it needs, each once, in this thread or `side_by_side` in several."""
    threads = min(cores(), _MOST_THREADS) if side_by_side else 1
    values: dict[Task, Callable[[], Any]] = {}
    pool = ThreadPoolExecutor(threads)

    def start(task: Task) -> Callable[[], Any]:
        if task not in values:
            call, dependencies = task.detached()
            # They go first, so no thread waits for a task that none has taken.
            needs = [start(dependency) for dependency in dependencies]

            def run() -> Any:
                return call.run([need() for need in needs])

            values[task] = pool.submit(run).result if threads > 1 else partial(same, run())
        return values[task]

    try:
        return start(task)()
    finally:
        pool.shutdown(cancel_futures=True)
