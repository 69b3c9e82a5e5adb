"""Sending brief steps of one kind as a single task, which costs the scheduler as little as one."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import replace
from operator import itemgetter

from pipeline.common.tasks import Task, listed

_SECONDS = 0.5
_MOST_STEPS = 16  # Bounds the harm when steps turn out far slower than the last ones.


class Bundler:
    """Steps go alone until one of their `family` has been timed."""

    def __init__(self) -> None:
        self._costs: dict[Hashable, float] = {}  # Seconds a step, by family.

    def learn(self, task: Task, seconds: float) -> None:
        """An estimate rises at once, and falls within a few tasks."""
        if task.family is not None:
            cost = max(seconds, 1e-6) / (len(task.arguments) if task.function is listed else 1)
            before = self._costs.get(task.family, cost)
            self._costs[task.family] = max(cost, math.sqrt(cost * before))

    def bundle(self, unsent: Iterable[Task]) -> bool:
        """Join those that wait for the same tasks. Returns whether any were joined."""
        siblings: dict[Hashable, list[Task]] = defaultdict(list)
        for task in unsent:
            if task.family in self._costs and task.function is not listed:
                siblings[task.family, task.name, frozenset(task.detached()[1])].append(task)
        joined = False
        for steps in siblings.values():
            fitting = min(int(_SECONDS / self._costs[steps[0].family]), _MOST_STEPS)
            count = math.ceil(len(steps) / max(fitting, 1))
            for members in (steps[start::count] for start in range(count)):
                if len(members) > 1:
                    _join(members)
                    joined = True
        return joined


def _join(steps: list[Task]) -> None:
    """Each step becomes a slight task that picks its value from the bundle's."""
    inside = tuple(replace(step, name=()) for step in steps)
    bundle = Task(listed, inside, steps[0].name, family=steps[0].family)
    for place, step in enumerate(steps):
        step.function, step.arguments, step.name = itemgetter(place), (bundle,), ()
