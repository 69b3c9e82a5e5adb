"""Locks between real processes, with the operating system's locks and without."""

import errno
import fcntl
import os
import signal
import subprocess
import sys

import pytest

from pipeline.common import locking

HOLDER = """
import errno, fcntl, pathlib, socket, sys

def unsupported(*_):
    raise OSError(errno.ENOSYS, "no locks here")

if sys.argv[2] == "False":
    fcntl.flock = unsupported
socket.gethostname = lambda: "elsewhere"

from pipeline.common import locking
locking.LEASE_SECONDS = 2.0
with locking.exclusive(pathlib.Path(sys.argv[1]), "it") as confirm:
    print(flush=True)
    input()
    confirm()
"""


@pytest.fixture
def holder(has_locks, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(locking, "LEASE_SECONDS", 2.0)
    if not has_locks:
        monkeypatch.setattr(fcntl, "flock", unsupported)
    line = [sys.executable, "-c", HOLDER, tmp_path / "lock", str(has_locks)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(line, **pipes) as process:
        assert process.stdout.readline()
        yield process
        process.kill()


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_writer_on_another_host_blocks_until_it_is_killed(holder, tmp_path):
    with (
        pytest.raises(ValueError, match="it is being written by another process"),
        locking.exclusive(tmp_path / "lock", "it"),
    ):
        pass
    holder.kill()
    holder.wait()
    with locking.exclusive(tmp_path / "lock", "it") as confirm:
        confirm()


@pytest.mark.parametrize("has_locks", [False])
def test_a_suspended_writer_learns_that_it_was_replaced(holder, tmp_path):
    holder.send_signal(signal.SIGSTOP)
    with locking.exclusive(tmp_path / "lock", "it") as confirm:
        holder.send_signal(signal.SIGCONT)
        assert b"another process has taken over it" in holder.communicate(b"\n")[1]
        confirm()
