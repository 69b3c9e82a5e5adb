"""Starting or joining a Dask cluster, and leaving nothing of ours behind."""

import logging
import pkgutil
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Nanny, Security, SpecCluster

from pipeline.common import environment
from pipeline.common.errors import InputError, StudyError
from pipeline.common.terminal import say
from pipeline.runtime.jobqueue import polling_slurm, watched
from pipeline.runtime.replacement import replacing_workers
from pipeline.runtime.spec import ClusterSpec

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 20
_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # Steps queue on the worker that holds their input. Another would idle for Dask's whole second.
    "distributed.scheduler.work-stealing-interval": "100ms",
    # These logs keep whole batches of messages alive, tasks and all.
    "distributed.admin.low-level-log-length": 10,
    # Dask has workers return freed memory at once, and so does a thread's own malloc arena past
    # 64 MiB. Each trial would then fault its arrays in anew.
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # Our results are tiny, so a pause frees nothing. A worker that outgrows its limit is restarted.
    "distributed.worker.memory.pause": False,
}
# TLS does not cover HTTP, where Dask would offer anyone its logs, call stacks and a proxy.
_FEW_ROUTES = {
    "distributed.scheduler.http.routes": ["distributed.http.statics"],  # For the dashboard.
    "distributed.worker.http.routes": [],
}
# Dask drops a worker for good if it is absent 15 s after a death, as one that died twice may be.
_KEEP_RESTARTING = {"distributed.deploy.lost-worker-timeout": "365d"}


@contextmanager
def connect(spec: ClusterSpec) -> Iterator[Client]:
    """A client. A cluster that is started here is shut down afterwards; a running one is left."""
    with ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        if spec.address is None:
            stack.enter_context(_main_module_hidden())
            stack.enter_context(environment.restored(*_set_by_nannies()))
            stack.enter_context(dask.config.set(_FEW_ROUTES))
            cluster = stack.enter_context(_start(spec))
            if isinstance(cluster, LocalCluster):
                stack.enter_context(dask.config.set(_KEEP_RESTARTING))
            if isinstance(cluster, SpecCluster):
                stack.enter_context(replacing_workers(cluster))
                stack.enter_context(polling_slurm(cluster))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        else:
            client = stack.enter_context(_join(spec))
        wanted = (spec.options.get("scheduler_kwargs") or {}).get("dashboard", spec.dashboard)
        if wanted and find_spec("bokeh") and "dashboard" in _services(client):
            say(f"Dashboard: {client.dashboard_link}")
        yield client


def _services(client: Client) -> Any:
    return client.scheduler_info().get("services", {})


def _join(spec: ClusterSpec) -> Client:
    try:
        security = None
        if spec.tls is not None:
            authority, certificate, key = spec.tls
            security = Security(
                tls_ca_file=authority,
                tls_client_cert=certificate,
                tls_client_key=key,
                require_encryption=True,
            )
        timeout = min(spec.wait, _CONNECT_SECONDS)
        return Client(spec.address, security=security, timeout=timeout, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise StudyError(
            f"cannot reach a scheduler at cluster.address={spec.address} ({error}). Check that it "
            "is running; with TLS it needs a tls:// address and cluster.tls.ca, .cert and .key"
        ) from None


def _start(spec: ClusterSpec) -> Any:
    assert spec.target is not None
    factory = _imported(spec.target)
    options = dict(spec.options)
    workers = spec.workers or CPU_COUNT
    if factory is LocalCluster:
        options = _local_defaults(0 if spec.adaptive else workers, spec) | options
    elif job := options.get("job_cls", getattr(factory, "job_cls", None)):
        options["job_cls"] = watched(job)
    try:
        if folder := options.get("shared_temp_directory"):  # dask-jobqueue expects it to exist.
            Path(folder).mkdir(parents=True, exist_ok=True)
        with _deaf_to_ctrl_c():
            cluster = factory(**options)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise StudyError(f"{spec.target} did not start: {error}; check cluster.options") from None
    if spec.adaptive:
        # The scheduler sees only the few tasks in flight, so it must scale up for little work.
        cluster.adapt(minimum=1, maximum=workers, target_duration="250ms")
    elif factory is not LocalCluster and spec.workers:
        cluster.scale(workers)
    return cluster


def _imported(target: str) -> Any:
    handler = signal.getsignal(signal.SIGINT)
    try:
        return pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cluster._target_={target} cannot be imported: {error}") from None
    finally:
        # Importing dask-jobqueue makes Ctrl-C exit with status 0, as if the study had finished.
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)


class _LocalNanny(Nanny):
    """Its worker has no dashboard, which `LocalCluster` adds if it is told where to listen."""

    def __init__(self, *arguments: Any, preload: Any = None, **options: Any) -> None:
        preload = preload or dask.config.get("distributed.worker.preload")
        given = [preload] if isinstance(preload, str) else preload
        options.update(dashboard=False, preload=["pipeline.runtime.local_worker", *given])
        super().__init__(*arguments, **options)


def _local_defaults(workers: int, spec: ClusterSpec) -> dict[str, Any]:
    given = spec.options
    dashboard = spec.dashboard and given.get("dashboard_address", True) is not None
    # Everyone on a shared machine can reach loopback, and a scheduler runs what it is sent.
    guarded = given.get("security", True) and not str(given.get("protocol")).startswith("tcp")
    return {
        "security": True if guarded else None,
        "protocol": "tls://" if guarded else "tcp://",
        "worker_class": _LocalNanny if given.get("processes", True) else None,
        "n_workers": workers,
        "threads_per_worker": 1,
        # Dask's dashboards listen on every interface unless they are told not to.
        "host": _LOOPBACK,
        "dashboard_address": f"{_LOOPBACK}:0",
        "worker_dashboard_address": f"{_LOOPBACK}:0",
        "scheduler_kwargs": {"dashboard": dashboard},
        "silence_logs": logging.CRITICAL,
    }


def _set_by_nannies() -> list[str]:
    """A nanny passes these to its worker by putting them in this process's environment."""
    configured = dask.config.get("distributed.nanny.pre-spawn-environ")
    return [*configured, "PYTHONHASHSEED", "__DASK_PARENT_PID"]


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """The runner reports what goes wrong in its own words, once."""
    loggers = [
        logging.getLogger(name) for name in ("distributed", "dask_jobqueue", "bokeh", "tornado")
    ]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        with dask.config.set(_SETTINGS):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Threads started in here, and their child processes, never get the terminal's Ctrl-C.

    Workers would otherwise die of it and be restarted, just as the driver is shutting them down.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Starting it later would lift the mask.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep new worker processes from re-running the user's script, which may have no main guard.

    They need nothing from it, since users' policies travel by value.
    """
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        main.update(hidden)
