"""Brief steps of one family travel together, and give what they would give alone."""

import operator

import pytest

from pipeline.common.tasks import Task, evaluate, listed
from pipeline.runtime import bundling
from pipeline.runtime.bundling import Bundler
from tests.support import assert_same_bits


def squares(count, *needs, family="squares"):
    return [Task(pow, (sum_of(i, *needs), 2), ("square",), family=family) for i in range(count)]


def sum_of(*terms):
    return Task(listed, terms).then(sum)


def sizes_sent(steps):
    """How many steps each of the scheduler's tasks would hold."""
    tasks = Task(listed, tuple(steps)).detached()[1]
    return sorted(len(task.arguments) if task.function is listed else 1 for task in tasks)


def taught(*seconds):
    bundler = Bundler()
    for each in seconds:
        bundler.learn(squares(1)[0], each)
    return bundler


@pytest.mark.parametrize(
    ("seconds", "count", "sizes"),
    [
        ([], 3, [1, 1, 1]),
        ([0.3], 3, [1, 1, 1]),
        ([60], 3, [1, 1, 1]),
        ([0.1], 11, [3, 4, 4]),
        ([0], 40, [13, 13, 14]),
        ([0.001, 0.001, 1], 3, [1, 1, 1]),
        ([1, 0.01, 0.01, 0.01], 11, [11]),
    ],
)
def test_bundles_follow_the_measured_cost_and_keep_the_values(seconds, count, sizes):
    steps = squares(count)
    assert taught(*seconds).bundle(steps) == (len(sizes) < count)
    assert sizes_sent(steps) == sizes
    assert list(evaluate(Task(listed, tuple(steps)))) == [i * i for i in range(count)]


def test_a_bundles_time_is_shared_among_its_steps():
    bundler, steps = taught(0.1), squares(4)
    bundler.bundle(steps)
    (bundle,) = Task(listed, tuple(steps)).detached()[1]
    bundler.learn(bundle, 0.8)
    bundler.bundle(later := squares(4))
    assert sizes_sent(later) == [2, 2]


def test_only_steps_of_one_family_that_wait_for_the_same_are_joined():
    one, other = (Task(operator.neg, (value,), ("input",)) for value in (1, 2))
    steps = [*squares(3, one), *squares(2, other), *squares(2, one, family=None)]
    taught(0.001).bundle(steps)
    assert sizes_sent(steps) == [1, 1, 2, 3]
    assert list(evaluate(Task(listed, tuple(steps)))) == [1, 0, 1, 4, 1, 1, 0]


@pytest.mark.parametrize("whole", [False, True])
def test_a_study_has_the_same_bits_with_and_without_bundles(sweep, monkeypatch, whole):
    study = "policies=[olfc]", "model.n=20", "policy.olfc.calibration_trials=2", "seeds=2"
    study += "T=[2,3]", f"B={list(range(1, 17))}", f"whole_units={whole}"
    joined, join = [], bundling._join
    monkeypatch.setattr(bundling, "_join", lambda steps: joined.append(join(steps)))
    bundled = sweep(*study).load()
    assert joined
    monkeypatch.setattr(Bundler, "bundle", lambda *_: False)
    assert_same_bits(sweep(*study, "overwrite=true"), bundled)
