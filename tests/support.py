"""What several test files share."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from pipeline import Belief, load
from pipeline.common.tasks import evaluate
from pipeline.config.compose import compose_config
from pipeline.config.validate import study_of
from pipeline.models.two_group.model import TwoGroups
from pipeline.simulation.batch import run_batch
from pipeline.simulation.scoring import run_trial
from pipeline.simulation.worlds import Simulated
from pipeline.study.setup import set_up

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")

# A study of a second or two that has every kind of task.
SMALL = (
    "model.n=1000",
    "policies=[na,olfc,optimal,dsb]",
    "B=[2,5]",
    "T=[2]",
    "seeds=6",
    "policy.olfc.calibration_trials=3",
    "figures=[]",
)
# One that lasts long enough to be interrupted.
LONG = (*SMALL, "policies=[na,olfc,dsb]", "B=[1,2,3,5]", "T=[3]", "seeds=160", "batch=4")

ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}


def paper_problem(p=0.1, n=10_000, **limits):
    return TwoGroups(Belief(p, 0, 1, 0, 1 / 16), n, **limits)


def trials(policy, problem, per_test, stages, count, root=0):
    """Outcomes by field, each an array over the seeds."""
    draws = (problem.draw((root, 0, seed)) for seed in range(count))
    outcomes = [
        run_trial(policy, Simulated(problem), draw, per_test * problem.n, stages) for draw in draws
    ]
    return dict(zip(outcomes[0]._fields, np.transpose(outcomes), strict=True))


def set_up_here(*overrides, policies=None, metrics=None):
    config = compose_config(overrides, [])
    return set_up(study_of(config, overrides, [], policies or {}, metrics))


def run_here(*overrides, **own):
    """A study's first (p0, B) with no cluster and no store: by (label, T), each field by seed."""
    setup = set_up_here(*overrides, **own)
    place, found = setup.places[0], {}
    for arm, tasks in setup.prepared(place)[1].items():
        batch = setup.batch(place, [arm], range(setup.study.seeds))
        results = run_batch(batch, setup.folds[place[0]], *map(evaluate, tasks), catch=False)
        found[arm.label, arm.stages] = dict(zip(results.names, results.values[0].T, strict=True))
    return found


def standard_error(values):
    return np.std(values, ddof=1) / np.sqrt(len(values))


def command(module, *arguments, cwd=None, **options):
    return subprocess.run(
        [sys.executable, "-m", f"pipeline.{module}", *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=300,
        **options,
    )


def start_sweep(*arguments, cwd):
    """In a process group of its own, as a shell would start it."""
    return subprocess.Popen(
        [sys.executable, "-m", "pipeline.sweep", *arguments],
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def finished_trials(store):
    try:
        return int((load(store).status == 1).sum())
    except ValueError:
        return 0


def assert_same_bits(left, right):
    xr.testing.assert_equal(left, right)


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if path.name != ".writer.lock"}
