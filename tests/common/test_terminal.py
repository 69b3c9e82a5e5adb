"""Terminals that go away, and those that lack our characters."""

import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from pipeline import load
from tests.support import SMALL, command, finished_trials

SWEEP = [sys.executable, "-m", "pipeline.sweep"]
CHATTY = """
import os, time
import numpy as np

class Chatty:
    def __init__(self, fails):
        self.fails = fails

    def allocate(self, state):
        open("started", "w").close()
        while not os.path.exists("go"):
            time.sleep(0.05)
        print("stage", state.stage, flush=True)
        return np.full(state.n, -1 if self.fails else state.budget_left / state.n)
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "chatty.py").write_text(CHATTY)
    own = "+policy.own._target_=chatty.Chatty", "policies=[na,own]"
    return [*SWEEP, *SMALL, *own, "store=s.zarr"]


@pytest.mark.parametrize("fails", [False, True])
def test_a_closed_pipe_neither_stops_a_study_nor_hides_its_failure(study, tmp_path, client, fails):
    reader, writer = os.pipe()
    os.close(reader)
    remote = "cluster=remote", f"cluster.address={client.scheduler.address}"
    (tmp_path / "chatty.py").write_text(
        CHATTY.replace('"go"', "'.'").replace('"started"', "os.devnull")
    )
    line = [*study, *remote, f"+policy.own.fails={fails}"]
    done = subprocess.run(line, cwd=tmp_path, stdout=writer, stderr=writer, timeout=300)
    os.close(writer)
    assert (done.returncode, finished_trials(tmp_path / "s.zarr")) == (fails, 12 if fails else 24)


def test_a_study_and_its_workers_outlive_their_terminal(study, tmp_path):
    screen, terminal = pty.openpty()
    line = [*study, "+policy.own.fails=false", "cluster.workers=1"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    with subprocess.Popen(line, cwd=tmp_path, start_new_session=True, **streams) as driver:
        os.close(terminal)
        while not (tmp_path / "started").exists():
            os.read(screen, 4096)  # The bar keeps this from blocking.
        os.close(screen)
        os.killpg(driver.pid, signal.SIGHUP)
        (tmp_path / "go").touch()
        assert driver.wait(300) == 0
    assert int((load(tmp_path / "s.zarr").status == 1).sum()) == 24


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_output_lost_to_a_full_disk_is_a_failure():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*SWEEP, "--cfg", "job"], stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, b"No space left" in done.stderr) == (1, True)


@pytest.mark.parametrize("module", ["sweep", "report", "plan size"])
def test_help_needs_no_more_than_ascii(module):
    done = command(*module.split(), "--help", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, "")
    assert "\\" not in done.stdout


def test_what_an_encoding_lacks_is_spelled_out():
    code = "from pipeline.common.terminal import *; as_process(lambda: print('ρ é − 結'))"
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    shown = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert shown.stdout.decode("cp1252").strip() == "rho é - \\u7d50"
