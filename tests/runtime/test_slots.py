import time

import cloudpickle

from pipeline.runtime.slots import open_slots
from tests.support import wait_until


class ByValue:
    """Workers cannot import a test."""

    def __init__(self, function):
        self.function = function

    def __reduce__(self):
        return cloudpickle.loads, (cloudpickle.dumps(self.function),)


def test_a_task_hears_when_its_driver_is_gone(client, tmp_path):
    stopped = tmp_path / "stopped"

    def work(shared, argument, report):
        for _ in range(3000):
            if not report(shared + argument):
                return stopped.touch()
            time.sleep(0.02)
        return None

    with open_slots(ByValue(work), b"a", 9, client=client) as slots:
        slots.start([b"b"])
        assert wait_until(lambda: slots.reports(0.1))[0] == (b"b", b"ab", False)
        assert (slots.busy, slots.free) == (1, 8)
    wait_until(stopped.exists, 60)
