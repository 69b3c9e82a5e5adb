"""A call from a user's program leaves that program's process as it was."""

import os
import subprocess
import sys

import pytest

from tests.support import SMALL

PROGRAM = """
import gc, logging, os, random, signal, sys, warnings
import numpy as np
import pipeline

class Gambler:
    def allocate(self, state):
        weights = np.random.rand(state.n) + random.random()
        return weights / weights.sum() * state.budget_left * 0.99

def luck(truth, decisions, state):
    return np.random.rand()

def measure(item, units, rng):
    return rng.random(units) < int(item) / 20

def process():
    streams = sys.stdout, sys.stderr
    return {{
        "environment": dict(os.environ),
        "numpy": (np.random.get_bit_generator(), repr(np.random.get_state()), np.random.seed),
        "random": (random.getstate(), dict(vars(random))),
        "streams": [(s, s.errors, dict(vars(s.buffer.raw))) for s in streams],
        "signals": [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)],
        "interpreter": (gc.get_threshold(), gc.get_freeze_count(), sys.getswitchinterval()),
        "main": sys.modules["__main__"].__file__,
    }}

study = [*{small}, "policies=[na]", "B=2", "store=s.zarr"]
own = {{"policies": {{"own": Gambler()}}, "metrics": {{"luck": luck}}}}
np.random.seed(1), random.seed(1)
before = process()
{call}
after = process()
assert not (changed := after["environment"].items() ^ before["environment"].items()), changed
assert [part for part in before if before[part] != after[part]] == []
print("token=hello", file=sys.stderr)
"""
CALLS = {
    "run": "pipeline.run(*study, 'cluster.workers=1', **own)",
    "rerun": "pipeline.run(*study, 'rerun=[own,0.1,2,2,0]', **own)",
    "conduct": "pipeline.conduct(pipeline.Plan(items=range(20), kind='binary', above=0.5, "
    "budget=200, stages=2), measure, concurrency=1)",
}


@pytest.mark.parametrize("call", CALLS)
def test_generators_streams_and_environment_are_as_they_were(call, tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM.format(small=SMALL, call=CALLS[call]))
    # Without what this process has inherited from earlier clusters, which would hide a change.
    kept = ("PATH", "HOME", "PYTHONPATH", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    environment = {name: os.environ[name] for name in kept if name in os.environ}
    done = subprocess.run(
        [sys.executable, "program.py"],
        cwd=tmp_path,
        env=environment | {"MKL_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.endswith("token=hello\n")
