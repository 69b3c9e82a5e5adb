"""No memory of one trial reaches the next, wherever a policy keeps it."""

import random
from collections import deque

import numpy as np
import pytest

from pipeline.common.usercode.shipping import serialize

SEEN, CALLS = [], 0


class Holder:
    calls = 0

    def __init__(self, step, held=None):
        self.step, self.held = step, held

    def __call__(self):
        return self.step(self)


class Slotted:
    __slots__ = ("calls",)

    def __call__(self):
        self.calls = getattr(self, "calls", 0) + 1
        return self.calls


def in_an_attribute(self):
    self.calls += 1
    return self.calls


def in_the_class(self):
    type(self).calls += 1
    return self.calls


def in_a_global(self):
    global CALLS
    CALLS += 1
    return CALLS


def in_a_default(self, seen=[]):  # noqa: B006
    return seen.append(1) or len(seen)


def in_the_function(self):
    in_the_function.calls = getattr(in_the_function, "calls", 0) + 1
    return in_the_function.calls


def in_a_key(self):
    (key,) = self.held
    self.held[key + "x"] = self.held.pop(key)
    return key


def in_a_closure():
    calls = 0

    def step():
        nonlocal calls
        calls += 1
        return calls

    return step


MEMORIES = {
    **{
        step.__name__: Holder(step)
        for step in (in_an_attribute, in_the_class, in_a_global, in_a_default, in_the_function)
    },
    "key": Holder(in_a_key, {"a": 1}),
    "slot": Slotted(),
    "closure": in_a_closure(),
    "global list": Holder(lambda self: SEEN.append(1) or len(SEEN)),
    "nested": Holder(
        lambda self: self.held[0]["a"].add(object()) or len(self.held[0]["a"]), ({"a": set()},)
    ),
    "moved": Holder(lambda s: s.held[1].append(s.held[0].pop()) or len(s.held[0]), ([1] * 9, [])),
    "array": Holder(lambda self: np.add(self.held, 1, out=self.held).sum(), np.zeros(1)),
    "deque": Holder(lambda self: self.held.rotate() or self.held[0], deque(range(9))),
    "counter": Holder(lambda self: next(self.held), iter(range(9))),
    "numpy generator": Holder(lambda self: self.held.random(), np.random.default_rng(0)),
    "python generator": Holder(lambda self: self.held.random(), random.Random(0)),
}


@pytest.mark.parametrize("memory", MEMORIES)
def test_no_memory_reaches_the_next_use(memory):
    code = serialize("it", MEMORIES[memory])
    used = code.load()
    first, second = used(), used()
    assert first != second
    assert [code.load()() for _ in range(3)] == [first] * 3
