import gc
import threading
import weakref

import pytest

from pipeline.common import tasks
from pipeline.common.tasks import Task, evaluate, listed


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(tasks, "cores", lambda: 2)


@pytest.mark.parametrize("side_by_side", [False, True])
def test_each_task_runs_once_and_after_what_it_needs(side_by_side):
    calls = []

    def add(*values):
        calls.append(values)
        return sum(values)

    chain = [Task(add, (1,), ("add",)), Task(add, (1,), ("add",))]
    for _ in range(20):
        chain.append(Task(add, tuple(chain[-2:]), ("add",)))
    assert evaluate(chain[-1], side_by_side) == 17_711
    assert len(calls) == 22


def test_tasks_meet_only_when_they_run_side_by_side():
    barrier = threading.Barrier(2)
    pair = Task(listed, tuple(Task(barrier.wait, (60,), ("meet",)) for _ in range(2)))
    assert sorted(evaluate(pair, side_by_side=True)) == [0, 1]
    assert evaluate(Task(threading.current_thread)) is threading.current_thread()


@pytest.mark.parametrize("side_by_side", [False, True])
def test_an_error_reaches_the_caller(side_by_side):
    with pytest.raises(ZeroDivisionError):
        evaluate(Task(listed, (Task(divmod, (1, 0), ("bad",)),)), side_by_side)


def test_a_detached_task_lets_go_of_its_dependencies_without_a_search_for_garbage():
    needed = Task(listed, name=("needed",))
    watch = weakref.ref(needed)
    gc.disable()
    try:
        Task(listed, (needed.then(len),)).detached()
        del needed
        assert watch() is None
    finally:
        gc.enable()
