import operator
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pipeline.common.tasks import Call, Task, listed
from pipeline.numerics.threads import one_thread
from pipeline.runtime.jobs import JobRunner
from pipeline.runtime.membership import Membership
from pipeline.runtime.worker import sealed


class Rounds:
    """A job that gives these rounds, and counts what had returned when each was asked for."""

    def __init__(self, *rounds):
        self.rounds, self.results, self.seen = list(rounds), [], []

    def next_round(self):
        self.seen.append(len(self.results))
        return iter(self.rounds.pop(0)(self.results.append)) if self.rounds else None


def dispatch(client, job):
    JobRunner(Membership(client, 60), [job], lambda: None).run(lambda: None)


def test_a_chain_longer_than_a_message_runs_in_order(client):
    def chain(note):
        task = 0
        for i in range(300):
            task = Task(operator.add, (task, 1), ("link", i), on_result=note)
            yield task

    job = Rounds(chain)
    dispatch(client, job)
    assert sorted(job.results) == list(range(1, 301))


def test_sequels_finish_before_the_next_round(client):
    def countdown(note, value=3):
        if value:
            sequel = lambda left: countdown(note, left)  # noqa: E731
            yield Task(operator.sub, (value, 1), ("step",), on_result=note, sequel=sequel)

    job = Rounds(countdown, countdown)
    dispatch(client, job)
    assert (job.results, job.seen) == ([2, 1, 0] * 2, [0, 3, 6])


def test_steps_whose_values_nobody_asks_for_are_timed_too(client):
    def steps(note):
        naps = [Task(time.sleep, (0.05,), ("nap", i)) for i in range(12)]
        return [Task(listed, tuple(naps[1:]), ("all",), on_result=note), naps[0]]

    job = Rounds(steps)
    runner = JobRunner(Membership(client, 60), [job], lambda: None)
    runner.run(lambda: None)
    assert job.results == [[None] * 11]
    assert runner.busy_seconds >= 12 * 0.05


def began(*_):
    start = time.time()
    time.sleep(0.05)
    return start


def noting(starts, name, *needs, **options):
    return Task(began, needs, (name,), on_result=partial(starts.__setitem__, name), **options)


def test_an_urgent_task_goes_before_steps_that_others_wait_for(client):
    task = partial(noting, starts := {})

    def tasks(note):
        steps = [task(f"step{i}") for i in range(20)]
        return [task("waiting", *steps, urgent=True), task("plain"), task("urgent", urgent=True)]

    dispatch(client, Rounds(tasks))
    order = sorted(starts, key=starts.get)
    assert order.index("urgent") < 10 < min(order.index("plain"), order.index("waiting"))


def test_an_urgent_task_that_waits_runs_before_later_steps(client, monkeypatch):
    monkeypatch.setattr("pipeline.runtime.jobs._TASKS_A_MESSAGE", 2)
    task = partial(noting, starts := {})

    def tasks(note):
        yield task("keep", task("first"), urgent=True)
        steps = [task(f"step{i}") for i in range(30)]
        yield Task(listed, tuple(steps), ("all",), on_result=note)

    dispatch(client, Rounds(tasks))
    assert sorted(starts, key=starts.get).index("keep") < 25


def test_a_task_that_always_fails_ends_the_run(client):
    shared = Task(operator.truediv, (1, 0), ("shared",), large=True)
    job = Rounds(*[lambda note: [Task(abs, (shared,), ("user",), on_result=note)]] * 9)
    with pytest.raises(RuntimeError, match="keep failing with ZeroDivisionError"):
        dispatch(client, job)


TOGETHER = threading.Barrier(200)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def meet():
    seen = blas_threads() if TOGETHER.wait(60) == 0 else None
    TOGETHER.wait(60)
    return seen


def test_overlapping_tasks_have_one_blas_thread():
    node = sealed("key", Call(meet, ()), [])
    with one_thread:  # As after a `decide`, which must leave other threads free to set limits.
        pass
    with ThreadPoolExecutor(1) as pool:  # threadpoolctl obeys one thread, for as long as it lives.
        pool.submit(threadpool_limits, 2).result()
    with ThreadPoolExecutor(TOGETHER.parties) as pool:
        values = list(pool.map(lambda _: node().value, range(TOGETHER.parties)))
    (threads,) = filter(None, values)
    assert 1 in threads
    assert blas_threads() == {2}
