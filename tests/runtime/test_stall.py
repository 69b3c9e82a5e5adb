import asyncio
import time

from distributed import Client

from pipeline.common.tasks import Task
from pipeline.runtime import jobs
from pipeline.runtime.membership import Membership


class Absolute:
    def __init__(self):
        self.results = []

    def next_round(self):
        if self.results:
            return None
        task = Task(abs, (-3,), ("abs",))
        task.on_result = self.results.append
        return iter([task])


def test_a_result_that_is_lost_with_its_worker_is_asked_for_again(monkeypatch):
    real, lost, job = jobs._result, [], Absolute()

    async def losing_the_first(future, stays_on_workers):
        value = await real(future, stays_on_workers)
        if not lost:
            lost.append(value)
            await asyncio.Event().wait()
        return value

    monkeypatch.setattr(jobs, "_result", losing_the_first)
    monkeypatch.setattr(jobs, "_STALL_SECONDS", 0.5)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(host="127.0.0.1", set_as_default=False, **options) as client:
        deadline, retired = time.monotonic() + 120, []

        def heartbeat():
            assert time.monotonic() < deadline, "the run hangs"
            if lost and not retired:
                retired.extend(client.retire_workers(list(client.nthreads())[:1]))

        jobs.JobRunner(Membership(client, 60), [job], lambda: None).run(heartbeat)
    assert retired
    assert job.results == [3]
