"""A real `dask scheduler` and `dask worker`, started by the scripts in cluster/."""

import json
import re
import shutil
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, Event

from pipeline import run
from pipeline.config.cluster import wall_seconds
from tests.support import (
    ENVIRONMENT,
    LONG,
    ROOT,
    SMALL,
    assert_same_bits,
    finished_trials,
    wait_until,
)


@pytest.fixture
def dask(tmp_path):
    processes = []

    def start(*arguments, cwd=tmp_path, **variables):
        processes.append(
            subprocess.Popen(
                [ROOT / "cluster" / "dask.sh", *arguments],
                cwd=cwd,
                env=ENVIRONMENT | variables,
                stderr=subprocess.DEVNULL,
            )
        )
        return processes[-1]

    def scheduler(**variables):
        file = tmp_path / "scheduler.json"
        process = start(
            "scheduler", "--port=0", "--no-dashboard", f"--scheduler-file={file}", **variables
        )
        wait_until(lambda: file.exists() and file.read_text().strip().endswith("}"))
        return json.loads(file.read_text())["address"], process

    start.scheduler = scheduler
    yield start
    for process in processes:
        process.kill()
        process.wait()


def remote(store, address, *more):
    return run(*SMALL, f"store='{store}'", "cluster=remote", f"cluster.address={address}", *more)


def test_tls_admits_only_those_with_a_certificate(dask, store, tmp_path, undisturbed_small):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    folder = str(tmp_path / "tls")
    tls = subprocess.check_output([ROOT / "cluster" / "certificates.sh", folder], text=True).split()
    address, scheduler = dask.scheduler(CERTIFICATES=folder)
    dask("worker", address, "--no-nanny", CERTIFICATES=folder)
    assert address.startswith("tls://127.0.0.1")
    assert_same_bits(remote(store, address, *tls), undisturbed_small)
    assert scheduler.poll() is None
    anonymous = ssl.create_default_context(cafile=f"{folder}/ca.pem")
    anonymous.check_hostname = False
    with (
        socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), 20) as plain,
        anonymous.wrap_socket(plain) as connection,
        pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"),
    ):
        connection.recv(1)
    with pytest.raises(RuntimeError, match="cannot reach"):
        remote(store, address.replace("tls", "tcp"), "seeds=7", "cluster.wait=2")


def test_workers_with_other_code_are_named_and_contribute_nothing(
    dask, store, tmp_path, capsys, undisturbed_long
):
    edited, bare = tmp_path / "edited", tmp_path / "bare"
    shutil.copytree(ROOT / "pipeline", edited / "pipeline")
    jobs = edited / "pipeline" / "simulation" / "batch.py"
    jobs.write_text(jobs.read_text().replace("root_seed, SCORING", "root_seed + 1, SCORING"))
    assert "root_seed + 1" in jobs.read_text()
    (bare / "pipeline").mkdir(parents=True)
    (bare / "pipeline" / "__init__.py").touch()
    (newer := tmp_path / "newer_python.py").write_text(
        "import types, pipeline.runtime.worker as worker\n"
        "worker.sys = types.SimpleNamespace(version_info=(3, 99, 0))\n"
    )

    address, _ = dask.scheduler()
    dask("worker", address, "--no-nanny", "--name=good")
    with Client(address, set_as_default=False) as client, ThreadPoolExecutor() as pool:
        client.wait_for_workers(1, timeout=60)
        # The study cannot end before the late joiners are there: the good worker is kept busy.
        gate = Event("joined", client)
        blocker = client.submit(lambda: Event("joined").wait(120))
        study = pool.submit(remote, store, address, *LONG, "batch=20")
        for name, folder in (("edited", edited), ("bare", bare)):
            dask("worker", address, "--no-nanny", f"--name={name}", PYTHONPATH=str(folder))
        dask("worker", address, "--no-nanny", "--name=newer", f"--preload={newer}")
        client.wait_for_workers(4, timeout=60)
        gate.set()
        assert blocker.result()
        assert_same_bits(study.result(), undisturbed_long)
        workers = {w["name"]: at for at, w in client.scheduler_info(-1)["workers"].items()}
    errors = capsys.readouterr().err
    assert f"worker {workers['edited']} has different code" in errors
    assert f"worker {workers['bare']} has different code" in errors
    assert re.search(f"{workers['newer']} has different code and gets no work.*Python 3.99", errors)
    assert workers["good"] not in errors


def test_no_workers_and_a_lost_scheduler_get_a_message(dask, store, sweep, undisturbed_long):
    address, scheduler = dask.scheduler()
    with pytest.raises(RuntimeError, match="no worker arrived in 2 s"):
        remote(store, address, *LONG, "cluster.wait=2")
    dask("worker", address, "--no-nanny")
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=60)
    with ThreadPoolExecutor() as pool:
        study = pool.submit(remote, store, address, *LONG, "cluster.wait=5")
        wait_until(lambda: finished_trials(store) or study.done())
        scheduler.kill()
        with pytest.raises(RuntimeError, match="lost the scheduler"):
            study.result(timeout=120)
    assert_same_bits(sweep(*LONG, "batch=null"), undisturbed_long)


def test_an_unreachable_scheduler_gets_a_message(store):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(RuntimeError, match="cannot reach a scheduler"):
            remote(store, f"tcp://127.0.0.1:{reserved.getsockname()[1]}", "cluster.wait=1")


def test_any_cluster_class_can_be_named(store, tmp_path, monkeypatch, undisturbed_small):
    (tmp_path / "site_cluster.py").write_text(
        "from distributed import LocalCluster\n"
        "class Cluster(LocalCluster):\n"
        "    def __init__(self, threads):\n"
        "        loopback = '127.0.0.1:0'\n"
        "        super().__init__(n_workers=0, threads_per_worker=threads, host='127.0.0.1',\n"
        "                         dashboard_address=loopback, worker_dashboard_address=loopback)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    own = "cluster._target_=site_cluster.Cluster", "+cluster.options.threads=3", "cluster.workers=1"
    ds = run(*SMALL, f"store='{store}'", *own)
    assert json.loads(ds.attrs["provenance"])[0]["threads"] == 3
    assert_same_bits(ds, undisturbed_small)


@pytest.mark.parametrize(
    ("walltime", "seconds"),
    [("90", 5400), ("1:30", 90), ("01:30:00", 5400), ("2-3", 183_600), ("1-0:30", 88_200)],
)
def test_wall_times_are_read_as_slurm_reads_them(walltime, seconds):
    assert wall_seconds(walltime) == seconds
