"""The record that each run leaves in a store. Stores get shared, so it holds no credential."""

import json
import platform
import re
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from pipeline.common.redaction import redacted
from pipeline.runtime.worker import code_fingerprint
from pipeline.study.spec import Study

DISTRIBUTION = "adaptive-sensing-pipeline"
_PACKAGES = (DISTRIBUTION, "numpy", "numba", "scipy", "dask", "distributed", "xarray", "zarr")
_NUMERICAL = ("python", "numpy", "numba", "scipy")


def record_of(study: Study) -> dict[str, Any]:
    return {
        "started": now(),
        "config": redacted(study.config),
        "redacted": True,
        "policies": {policy.label: policy.settings for policy in study.policies},
        "versions": _versions(),
        "code": code_fingerprint(),
        "git_commit": _package_commit(),
        "working_folder_commit": _commit_of(Path.cwd()),
    }


def changed_versions(runs: Sequence[Mapping[str, Any]]) -> list[str]:
    """The versions of Python and the numerical libraries that have changed since these runs."""
    found = []
    for name, version in _versions().items():
        others = [old for run in runs if (old := run["versions"].get(name, version)) != version]
        if others and name in _NUMERICAL:
            found.append(f"{name} {others[-1]} (now {version})")
    return found


def is_other_release(runs: Sequence[Mapping[str, Any]]) -> bool:
    """Whether this package's source has changed since any of these runs."""
    source = re.compile(r"source (\w+)")
    ours = source.findall(code_fingerprint())
    return any(source.findall(run.get("code", "")) != ours for run in runs)


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def _package_commit() -> str | None:
    checkout = Path(__file__).parents[2]
    if (checkout / ".git").exists():
        return _commit_of(checkout)
    with suppress(metadata.PackageNotFoundError):
        # pip records the commit of a package that it installs from a git URL.
        record = json.loads(
            metadata.distribution(DISTRIBUTION).read_text("direct_url.json") or "{}"
        )
        commit: str | None = record.get("vcs_info", {}).get("commit_id")
        return commit
    return None


def _commit_of(folder: Path) -> str | None:
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        described = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return described.stdout.strip() or None


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
