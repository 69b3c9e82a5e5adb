"""The record that each run leaves in a store. Stores get shared, so it holds no credential."""

import json
import platform
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from pipeline.common.redaction import HIDDEN, redacted, remember_all
from pipeline.common.usercode.identity import without_secrets
from pipeline.runtime.worker import code_fingerprint
from pipeline.study.spec import Study

DISTRIBUTION = "adaptive-sensing-pipeline"
_PACKAGES = (DISTRIBUTION, "numpy", "numba", "scipy", "dask", "distributed", "xarray", "zarr")
_PLAIN_OPTIONS = ("queue", "walltime", "memory", "cores", "processes")


def record_of(study: Study) -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "started": now(),
        "config": redacted(study.config),
        "redacted": True,
        "policies": {policy.label: policy.settings for policy in study.policies},
        "versions": versions,
        "code": code_fingerprint(),
        "git_commit": _package_commit(),
        "working_folder_commit": _commit_of(Path.cwd()),
    }


def cleaned(run: Mapping[str, Any]) -> dict[str, Any]:
    """An earlier run's record, without the credentials that version 0.1.0 kept in it."""
    if run.get("redacted"):
        return dict(run)
    remember_all(run["config"])
    config = redacted(run["config"])
    # Nothing says which of these came from the environment.
    options = config["cluster"].get("options") or {}
    for key, value in options.items():
        if key not in _PLAIN_OPTIONS and value and isinstance(value, str | list | dict):
            options[key] = HIDDEN
    policies = {label: without_secrets(each) for label, each in run["policies"].items()}
    return {**run, "config": config, "policies": policies, "redacted": True}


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
