import signal
import subprocess

import pytest

from pipeline import load
from tests.support import (
    ENVIRONMENT,
    LONG,
    ROOT,
    SMALL,
    assert_same_bits,
    command,
    finished_trials,
    start_sweep,
    wait_until,
)

pytestmark = pytest.mark.slurm
SLURM = ("cluster=slurm", "cluster.workers=2", "cluster.options.interface=lo", "store=study.zarr")


def queue():
    return subprocess.check_output(["squeue", "--noheader"], text=True).splitlines()


def test_a_study_through_slurm_outlives_its_workers(store, undisturbed_long):
    short = "cluster.options.walltime='00:00:15'"
    done = command("sweep", *LONG, *SLURM, short, "batch=1", "seeds=500", cwd=store.parent)
    assert done.returncode == 0, done.stderr
    assert_same_bits(load(store).isel(seed=slice(160)), undisturbed_long)
    logs = [path.read_text() for path in (store.parent / "results" / "slurm").glob("*.err")]
    assert len(logs) > 2
    assert any("lifetime" in log for log in logs)
    assert all("tls://127.0.0.1" in log for log in logs if "Start worker" in log)
    wait_until(lambda: not queue(), 30)


def test_jobs_that_die_at_their_start_stop_the_study_with_their_log(store):
    prologue = "+cluster.options.job_script_prologue=['set -e','module load absent']"
    done = command("sweep", *SMALL, *SLURM, prologue, cwd=store.parent)
    assert done.returncode == 1
    assert "ended before its worker connected" in done.stderr.partition("error: ")[2]
    assert "module: command not found" in done.stderr.partition("error: ")[2]
    assert not queue()


def test_one_job_that_dies_at_its_start_is_replaced(store, undisturbed_small):
    prologue = "+cluster.options.job_script_prologue=['mkdir once && exit 1']"
    done = command("sweep", *SMALL, *SLURM, prologue, "cluster.workers=1", cwd=store.parent)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("ended before its worker connected") == 1
    assert_same_bits(load(store), undisturbed_small)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_study_leaves_no_job(store, number):
    with start_sweep(*LONG, *SLURM, "seeds=5000", cwd=store.parent) as driver:
        wait_until(lambda: finished_trials(store) or driver.poll() is not None)
        assert queue()
        driver.send_signal(number)
        driver.communicate(timeout=60)
    assert driver.returncode == 128 + number
    wait_until(lambda: not queue(), 20)


def test_the_batch_script_runs_a_whole_study(store, undisturbed_small):
    script = ROOT / "cluster" / "study.sbatch"
    submit = ["sbatch", "--wait", "--cpus-per-task=2", script, *SMALL, "store=study.zarr"]
    subprocess.run(submit, cwd=store.parent, env=ENVIRONMENT, check=True, timeout=200)
    assert_same_bits(load(store), undisturbed_small)
