"""A copy is used again only if nothing in it can have changed."""

import pickle
import random
from collections import deque
from dataclasses import dataclass

import numpy as np
import pytest

from pipeline.common.usercode.copies import Copies, copies_of
from pipeline.common.usercode.shipping import pack

SEEN, CALLS = [], 0


def use(value, times=4):
    copies, taken, results = Copies(pack("it", value)), [], []
    for _ in range(times):
        copy = copies.take()
        taken.append(copy.value)
        results.append(copy.value())
        copies.give_back(copy)
    return taken, results


@dataclass
class Forgetful:
    shares: tuple = (0.1, 0.2)

    def __call__(self):
        return np.sum(self.shares) + len(SEEN)


def test_an_object_without_memory_is_opened_once():
    taken, _ = use(Forgetful())
    assert len(set(map(id, taken))) == 1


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
    unrenewed = pack("it", MEMORIES[memory]).open()
    first, second = unrenewed(), unrenewed()
    assert first != second
    assert use(MEMORIES[memory])[1] == [first] * 4


def test_a_copy_is_with_one_holder_at_a_time_and_serves_later_tasks():
    parcel = pack("it", Forgetful())
    first, second = copies_of(parcel).take(), copies_of(parcel).take()
    assert first.value is not second.value
    copies_of(parcel).give_back(first)
    assert copies_of(pickle.loads(pickle.dumps(parcel))).take() is first


def test_a_policy_and_a_dozen_metrics_all_keep_their_copies():
    parcels = [pack("it", Forgetful((number,))) for number in range(13)]
    assert list(map(copies_of, parcels)) == list(map(copies_of, parcels))
