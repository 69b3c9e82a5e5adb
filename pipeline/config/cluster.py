"""The config's `cluster` section."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pipeline.common.errors import InputError
from pipeline.common.fields import flag, optional, positive, section, text, whole
from pipeline.runtime.spec import ClusterSpec


def cluster_spec(node: Any) -> ClusterSpec:
    remote = isinstance(node, Mapping) and "_target_" not in node
    keys = ("address", "tls") if remote else ("_target_", "workers", "adaptive", "options")
    cluster = section("cluster", node, (*keys, "wait"))
    wait = optional(positive, "cluster.wait", cluster["wait"]) or ClusterSpec.wait
    return _to_join(cluster, wait) if remote else _to_start(cluster, wait)


def _to_start(cluster: dict[str, Any], wait: float) -> ClusterSpec:
    target, options = text("cluster._target_", cluster["_target_"]), cluster["options"] or {}
    package = target.partition(".")[0]
    if not package or find_spec(package) is None:
        hint = "install the `slurm` extra" if package == "dask_jobqueue" else "check its spelling"
        raise InputError(f"cluster._target_={target} cannot be imported; {hint}")
    if not isinstance(options, dict):
        raise InputError("cluster.options must hold the cluster class's arguments by name")
    if package == "dask_jobqueue" and options.get("walltime"):
        # A worker that retires hands over its results; one that is killed loses them.
        seconds = wall_seconds(str(options["walltime"]))
        retire = [
            "--lifetime",
            f"{0.85 * seconds:.0f}s",
            "--lifetime-stagger",
            f"{0.05 * seconds:.0f}s",
        ]
        options = options | {"worker_extra_args": [*retire, *options.get("worker_extra_args", [])]}
    workers = optional(whole, "cluster.workers", cluster["workers"], 1, 10_000)
    adaptive = flag("cluster.adaptive", cluster["adaptive"] or False)
    return ClusterSpec(target, options, workers, adaptive, wait=wait)


def _to_join(cluster: dict[str, Any], wait: float) -> ClusterSpec:
    if not isinstance(address := cluster["address"], str):
        raise InputError("cluster.address is needed, as in cluster.address=tcp://host:8786")
    files = section("cluster.tls", cluster["tls"] or {}, ("ca", "cert", "key"))
    if not any(files.values()) and not address.startswith("tls://"):
        return ClusterSpec(address=address, wait=wait)
    for key, path in files.items():
        if not (isinstance(path, str) and Path(path).is_file()):
            raise InputError(f"TLS needs cluster.tls.{key} to be a certificate's file, not {path}")
    if address.startswith("tcp://"):
        raise InputError("with certificates, cluster.address must start with tls://")
    address = address if "://" in address else f"tls://{address}"
    return ClusterSpec(address=address, tls=(files["ca"], files["cert"], files["key"]), wait=wait)


def wall_seconds(walltime: str) -> int:
    """Reads SLURM's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    days, _, clock = walltime.rpartition("-")
    parts = clock.split(":")
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    if len(parts) > 3 or not all(part.isdigit() for part in (days or "0", *parts)):
        raise InputError(f"cluster.options.walltime must look like '01:30:00', not {walltime!r}")
    return 86_400 * int(days or 0) + sum(int(p) * u for p, u in zip(parts, units, strict=False))
