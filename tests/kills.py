"""Kills drivers and workers at seeded random moments, and compares the stores bit for bit.

`python -m tests.kills [KILLS [SEED]]`, on POSIX. Drivers and workers are real processes that talk
over TLS and get SIGKILL. They are forked from this one, which has imported and compiled everything,
and drivers write forty times as often as usual, so that more kills land in the middle of a write.
"""

import argparse
import asyncio
import io
import json
import logging
import multiprocessing
import random
import tempfile
import time
from collections import Counter
from contextlib import redirect_stderr, suppress
from itertools import cycle
from pathlib import Path

from distributed import Security, Worker

from pipeline import load, run
from pipeline.config.compose import compose_config
from pipeline.config.validate import study_of
from pipeline.runtime import jobs
from pipeline.runtime.cluster import connect
from pipeline.runtime.spec import ClusterSpec
from pipeline.study import saving
from pipeline.study.setup import set_up

COMMON = ("model.n=1000", "T=[2,3]", "policy.olfc.calibration_trials=10", "figures=[]")
STUDIES = (
    (*COMMON, "policies=[na,olfc,dsb,st]", "B=[1,2,3,5]", "seeds=600"),
    (*COMMON, "policies=[na,olfc,dsb]", "B=[1,3,10]", "seeds=900", "precision=0.002"),
    (*COMMON, "policies=[olfc,optimal]", "B=[2,5]", "seeds=400", "batch=20"),
)
# A task that sees eight workers die is taken for their killer, and its trials fail.
MOST_WORKER_KILLS_A_DRIVER = 6
LONGEST_GAP, HUNG_SECONDS = 1.5, 120


def forked(function, *arguments):
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    return process


def end(process):
    process.kill()
    process.join()


def drive(study, store, contact, security):
    jobs._SAVE_SECONDS = saving._REST_SECONDS = 0.05
    scheduler = {"scheduler_file": str(contact), "dashboard": False}
    options = {"n_workers": 0, "security": security, "scheduler_kwargs": scheduler}
    spec = ClusterSpec("distributed.LocalCluster", options)
    with redirect_stderr(io.StringIO()), connect(spec) as client:
        run(*study, f"store='{store}'", client=client)


def work(contact, security):
    async def serve(address):
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        folder = str(contact.parent)
        worker = Worker(address, nthreads=1, security=security, local_directory=folder, **loopback)
        await (await worker).finished()

    logging.disable()
    while True:
        with suppress(OSError, ValueError, RuntimeError):  # No scheduler is there yet, or any more.
            return asyncio.run(serve(json.loads(contact.read_text())["address"]))
        time.sleep(0.01)


def compare(store, reference):
    found, wanted = load(store), load(reference)
    assert (wanted.status == 1).any()
    assert set(found.variables) == set(wanted.variables)
    for name, variable in wanted.variables.items():
        ours, theirs = found[name].values, variable.values
        if ours.dtype.kind in "biuf":
            assert (ours.shape, ours.tobytes()) == (theirs.shape, theirs.tobytes()), name
        else:
            assert ours.tolist() == theirs.tolist(), name


def attempt(study, store, security, moments):
    """Run a driver until it ends or is killed, and say whether it ended.

    `moments` gives seconds to wait, each with whom to kill then. It is resumed after each kill.
    """
    contact = store.parent / "scheduler.json"
    contact.unlink(missing_ok=True)
    driver = forked(drive, study, store, contact, security)
    workers = [forked(work, contact, security) for _ in range(2)]
    try:
        for seconds, victim in moments:
            driver.join(seconds)
            if not driver.is_alive():
                break
            if victim is None:
                driver.kill()
            else:
                end(workers[victim])
                workers[victim] = forked(work, contact, security)
        driver.join(HUNG_SECONDS)
        assert driver.exitcode in (0, -9), f"the driver's exit code is {driver.exitcode}"
        return driver.exitcode == 0
    finally:
        for process in (driver, *workers):
            end(process)


def warm_up(overrides):
    setup = set_up(study_of(compose_config(overrides, []), overrides, [], {}))
    for arm in setup.arms:
        setup.trial_here(setup.places[0], arm, 0)


def main(wanted, seed, folder):
    rng, kills, security = random.Random(seed), Counter(), Security.temporary()

    def moments(longest):
        for so_far in range(MOST_WORKER_KILLS_A_DRIVER + 1):
            if kills.total() == wanted:
                return
            last = so_far == MOST_WORKER_KILLS_A_DRIVER or rng.random() < 0.35
            yield rng.uniform(0, longest), None if last else rng.randrange(2)
            kills["drivers" if last else "workers"] += 1
            if last:
                return

    undisturbed, began = {}, time.monotonic()
    for number, study in enumerate(cycle(STUDIES), 1):
        if study not in undisturbed:
            warm_up(study)
            start, reference = time.monotonic(), folder / f"undisturbed-{number}.zarr"
            assert attempt(study, reference, security, [])
            undisturbed[study] = reference, time.monotonic() - start
        (reference, seconds), store = undisturbed[study], folder / f"{number}.zarr"
        while not attempt(study, store, security, moments(min(seconds / 3, LONGEST_GAP))):
            pass
        check = forked(compare, store, reference)  # Reading starts threads, which fork badly.
        check.join()
        assert check.exitcode == 0, f"study {number} differs from its undisturbed twin"
        so_far = f"{kills['drivers']} drivers and {kills['workers']} workers killed"
        took = time.monotonic() - began
        print(f"Study {number} equals an undisturbed one; {so_far} in {took:.0f} s", flush=True)
        if kills.total() == wanted:
            return


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m tests.kills")
    parser.add_argument("kills", nargs="?", type=int, default=300)
    parser.add_argument("seed", nargs="?", type=int, default=0)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        main(given.kills, given.seed, Path(temporary))
