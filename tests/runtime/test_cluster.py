"""The clusters that a run starts: their guard, their replacement, and jobs that fail."""

import os
import socket
import ssl
import time
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest
from distributed import Status

from pipeline.config.cluster import cluster_spec
from pipeline.runtime import jobqueue, membership
from pipeline.runtime.cluster import connect
from pipeline.runtime.jobqueue import check_jobs
from pipeline.runtime.spec import ClusterSpec
from tests.support import command, wait_until

REASON = "sbatch: error: Batch job submission failed: Invalid account or account/partition"


@pytest.fixture(scope="module")
def local():
    with connect(cluster_spec({"_target_": "distributed.LocalCluster", "workers": 1})) as client:
        yield client


def test_the_local_cluster_admits_nobody_without_its_certificate(local):
    ((worker, facts),) = local.scheduler_info()["workers"].items()
    anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
    for address in (local.scheduler.address, worker, facts["nanny"]):
        assert address.startswith("tls://127.0.0.1:")
        with (
            socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), 20) as plain,
            anonymous.wrap_socket(plain) as connection,
            pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"),
        ):
            connection.recv(1)


def test_the_local_cluster_serves_no_logs_or_proxy_over_http(local):
    scheduler = local.scheduler_info()
    (worker,) = scheduler["workers"].values()
    for server in (scheduler, worker):
        for route in ("info/main/logs.html", "json/identity.json", "metrics", "proxy/1/127.0.0.1/"):
            url = f"http://127.0.0.1:{server['services']['dashboard']}/{route}"
            with pytest.raises(HTTPError, match="404"):
                build_opener(ProxyHandler({})).open(url, timeout=20)


@pytest.mark.parametrize(
    ("default", "asked", "served"),
    [(True, None, True), (True, False, False), (False, None, False), (False, True, True)],
)
def test_the_dashboard_is_served_unless_it_is_off(default, asked, served, capsys):
    options = {"n_workers": 0} | (
        {} if asked is None else {"scheduler_kwargs": {"dashboard": asked}}
    )
    with connect(ClusterSpec("distributed.LocalCluster", options, dashboard=default)) as client:
        browser = build_opener(ProxyHandler({}))
        assert ("Dashboard: " in capsys.readouterr().err) == served
        if served:
            assert b"Bokeh" in browser.open(client.dashboard_link, timeout=60).read()
        else:
            with pytest.raises(HTTPError, match="404"):
                browser.open(client.dashboard_link, timeout=60)


def test_a_retired_local_worker_is_replaced(local):
    (retired,) = local.nthreads()
    assert local.retire_workers([retired], close_workers=True)
    wait_until(lambda: set(local.nthreads()) - {retired}, 90)
    assert local.submit(abs, -1).result(timeout=60) == 1


def test_local_workers_do_not_pause_for_memory(local):
    pauses = local.run(lambda dask_worker: dask_worker.memory_manager.memory_pause_fraction)
    assert list(pauses.values()) == [False]


def test_time_spent_suspended_is_not_time_waited(monkeypatch):
    with connect(ClusterSpec("distributed.LocalCluster", {"n_workers": 0})) as client:
        watched = membership.Membership(client, patience=60)
        now = time.monotonic() + 3600
        monkeypatch.setattr(membership, "monotonic", lambda: now)
        watched.review()
        for _ in range(58):  # The hour counted for two seconds.
            now += 1
            watched.review()
        now += 1.5
        with pytest.raises(RuntimeError, match="no worker arrived in 60 s"):
            watched.review()


def test_a_worker_that_stays_paused_is_named_and_ends_the_run(monkeypatch, capsys):
    monkeypatch.setattr(membership, "_STUCK_SECONDS", 0)
    options = {"processes": False, "memory_limit": "64GiB"}
    with connect(ClusterSpec("distributed.LocalCluster", options, workers=2)) as client:
        first, second = client.cluster.workers.values()
        watched = membership.Membership(client, patience=2)
        client.loop.add_callback(setattr, first, "status", Status.paused)
        wait_until(watched.review, 60)
        assert watched.allowed == [second.address]
        assert f"worker {first.address} is paused, near its memory" in capsys.readouterr().err
        client.loop.add_callback(setattr, first, "status", Status.running)
        wait_until(watched.review, 60)
        assert watched.allowed is None
        for worker in (first, second):
            client.loop.add_callback(setattr, worker, "status", Status.paused)
        with pytest.raises(RuntimeError, match="paused for want of memory"):
            wait_until(lambda: watched.review() and False, 60)


@pytest.fixture
def sbatch(tmp_path, monkeypatch):
    """Puts a shell script on the path as sbatch, with an scancel that does nothing."""
    pytest.importorskip("dask_jobqueue")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def install(script, squeue="exit 1"):
        for name, text in (("sbatch", script), ("scancel", "true"), ("squeue", squeue)):
            (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
            (tmp_path / name).chmod(0o755)

    return install


def test_a_refused_job_stops_the_run_with_slurms_reason(sbatch, tmp_path):
    sbatch(f"echo '{REASON}' >&2; exit 1")
    slurm = "cluster=slurm", "+cluster.options.scheduler_options.host=127.0.0.1"
    done = command("sweep", "policies=[na]", *slurm, cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-2].startswith(f"error: sbatch failed: {REASON}")
    assert "Traceback" not in done.stderr


def test_a_limit_on_jobs_leaves_those_that_were_accepted(sbatch, tmp_path, capsys):
    sbatch(f"mkdir '{tmp_path}/taken' 2>/dev/null && echo 7 || {{ echo JobLimit >&2; exit 1; }}")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    options = {"cores": 1, "memory": "1GB", "scheduler_options": loopback}
    with connect(ClusterSpec("dask_jobqueue.SLURMCluster", options, workers=3)) as client:
        wait_until(lambda: len(client.cluster.workers) == 3, 60)
        check_jobs(client.cluster)
    assert "warning: sbatch failed: JobLimit.\nGoing on" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("squeue", "died"), [("true", True), ("echo 7", False), ("echo busy >&2; exit 1", False)]
)
def test_only_a_job_that_has_left_the_queue_is_replaced_and_then_given_up(
    sbatch, tmp_path, monkeypatch, squeue, died
):
    monkeypatch.setattr(jobqueue, "POLL_SECONDS", 0.5)
    submitted, polls = tmp_path / "submitted", tmp_path / "polls"
    sbatch(f"echo >> '{submitted}'; echo 7", f"echo >> '{polls}'; {squeue}")
    (tmp_path / "dask-worker-7.err").write_text("early\n" + "\n" * 20 + "module: not found\n")
    (tmp_path / "dask-worker-71.err").write_text("another job's")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    options = {"cores": 1, "memory": "1GB", "scheduler_options": loopback}
    options["log_directory"] = str(tmp_path)
    with connect(ClusterSpec("dask_jobqueue.SLURMCluster", options, workers=1)) as client:
        if died:
            with pytest.raises(RuntimeError, match=r"(?s)job 7 ended .*module: not found") as error:
                wait_until(lambda: check_jobs(client.cluster), 60)
            assert "early" not in str(error.value)
        else:
            wait_until(lambda: polls.exists() and len(polls.read_text()) > 2, 60)
            check_jobs(client.cluster)
    assert len(submitted.read_text()) == (3 if died else 1)
