"""Which cluster to use, as frozen values. Light to import."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

LOCAL = "distributed.LocalCluster"


@dataclass(frozen=True)
class ClusterSpec:
    """A running scheduler's `address`, or else the Dask cluster class `target` to start."""

    target: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    workers: int | None = None
    adaptive: bool = False
    address: str | None = None
    tls: tuple[str, str, str] | None = None  # The authority, certificate and key.
    wait: float = 60.0
    dashboard: bool = True  # Whether a local cluster serves one, unless `options` says.
