"""Real processes, really killed."""

import os
import shutil
import signal
import time
from contextlib import suppress

import psutil
import pytest

from pipeline import load, summarize
from tests.support import LONG, ROOT, assert_same_bits, finished_trials, start_sweep, wait_until


def alive(processes):
    living = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                living.append(process)
    return living


def workers_among(processes):
    return [p for p in processes if any(c.raddr for c in p.net_connections())]


@pytest.fixture
def running(store):
    """A sweep that has stored some trials, and its child processes."""
    with start_sweep(*LONG, f"store={store.name}", "cluster.workers=2", cwd=store.parent) as driver:
        wait_until(lambda: finished_trials(store) or driver.poll() is not None)
        yield driver, psutil.Process(driver.pid).children(recursive=True)
        driver.kill()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_driver_leaves_no_worker_and_a_store_that_resumes(
    running, store, sweep, undisturbed_long, number
):
    driver, children = running
    # A terminal sends Ctrl-C to the whole group.
    (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)
    _, errors = driver.communicate(timeout=60)
    wait_until(lambda: not alive(children), 20)
    if number != signal.SIGKILL:
        assert driver.returncode == 128 + number
        assert "the same command resumes" in errors
        assert "Traceback" not in errors
    assert 0 < finished_trials(store) < summarize(undisturbed_long).trials.sum()
    assert_same_bits(sweep(*LONG, "batch=null"), undisturbed_long)


def test_a_killed_worker_costs_only_time_and_readers_are_welcome(
    running, store, sweep, undisturbed_long
):
    driver, children = running
    listening = {
        connection.laddr.ip
        for process in (psutil.Process(driver.pid), *children)
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }
    assert listening == {"127.0.0.1"}
    workers_among(children)[0].kill()
    with pytest.raises(ValueError, match="another process"):
        sweep(*LONG)
    partial = load(store)
    assert_same_bits(partial.risk, undisturbed_long.risk.where(partial.status == 1))
    output, _ = driver.communicate(timeout=200)
    assert driver.returncode == 0
    assert "olfc-3" in output
    assert_same_bits(load(store), undisturbed_long)


def test_a_driver_suspended_until_its_workers_count_as_dead_carries_on(store, monkeypatch):
    # Dask's five minutes, cut to the least that it allows, which is five seconds.
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL", "1s")
    shutil.copy(ROOT / "benchmarks" / "sleeper.py", store.parent)
    study = "+policy.slow._target_=sleeper.Sleeper", "policies=[slow]", "model.n=4", "B=1", "T=1"
    more = "seeds=25", "figures=[]", f"store={store.name}", "cluster.workers=1"
    with start_sweep(*study, *more, cwd=store.parent) as driver:
        wait_until(lambda: finished_trials(store) or driver.poll() is not None)
        os.killpg(driver.pid, signal.SIGSTOP)
        time.sleep(7)
        os.kill(driver.pid, signal.SIGCONT)  # It wakes before its worker does.
        time.sleep(1.5)
        os.killpg(driver.pid, signal.SIGCONT)
        _, errors = driver.communicate(timeout=200)
    assert driver.returncode == 0, errors
    assert "Traceback" not in errors
    assert finished_trials(store) == 25
