"""Whether a study may add to a store, and the record that it leaves there."""

import json
import math
import platform
import subprocess
import warnings
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError, InputWarning
from pipeline.fields import MOST_STORED_TRIALS
from pipeline.fingerprint import NUMERICS_VERSION
from pipeline.results import schema
from pipeline.results.schema import DONE, FAILED, Axes
from pipeline.results.writer import Writer
from pipeline.runtime.worker import code_fingerprint
from pipeline.study.setup import Setup
from pipeline.study.spec import PolicySpec, Study
from pipeline.terminal import say

DISTRIBUTION = "adaptive-sensing-pipeline"
_PACKAGES = (DISTRIBUTION, "numpy", "numba", "scipy", "dask", "distributed", "xarray", "zarr")


def admit(study: Study, setup: Setup, writer: Writer) -> list[str]:
    """Raise InputError, having changed nothing, if the study does not match the store.

    Returns the policies that are mended: their code has changed, and their trials are kept.
    """
    if not writer.attributes or study.overwrite is True:
        return []
    remedy = "choose another store, or pass overwrite=true to start this one afresh"
    made_with = writer.attributes["numerics_version"]
    if made_with != NUMERICS_VERSION:
        raise InputError(
            f"store {writer.location} has numerics version {made_with}, and this release has "
            f"{NUMERICS_VERSION}. It opens, but cannot grow; {remedy}"
        )
    if changes := _changes(schema.decoded(writer.attributes, "settings"), setup.settings):
        raise InputError(f"store {writer.location} was made with {changes}; {remedy}")
    size = math.prod(
        schema.shape_of(schema.grown(writer.axes, axes_of(study, setup)), schema.TRIAL)
    )
    if size > MOST_STORED_TRIALS:
        raise InputError(
            f"store {writer.location} would grow to {size:,} places for trials, and holds up to "
            f"{MOST_STORED_TRIALS:,}; lower seeds, or choose another store"
        )
    stored = schema.decoded(writer.attributes, "policies")
    kept = (p for p in study.policies if p.label in stored.keys() - set(study.overwrite or ()))
    return [policy.label for policy in kept if _admit_policy(policy, stored[policy.label], writer)]


def _admit_policy(policy: PolicySpec, stored: Mapping[str, Any], writer: Writer) -> bool:
    """Whether it is admitted as mended."""
    changes = _changes(stored, policy.settings, f"policy.{policy.label}.")
    if not changes:
        return False
    redo = f"'overwrite=[{policy.label}]'"
    if "code" in policy.settings:
        status = writer.read("status")[writer.axes["policy"].index(policy.label)]
        if not (status == DONE).any():
            return False
        only_code = {**stored, "code": None} == {**policy.settings, "code": None}
        if only_code and (status == FAILED).any():  # This is the mend that its failure asked for.
            message = (
                f"the code of {policy.label} has changed since it failed. Its finished trials are "
                f"kept; if the change affects them too, pass {redo}"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
            return True
    raise InputError(
        f"store {writer.location} was made with {changes}; choose another store, "
        f"or pass {redo} to erase that policy's trials alone"
    )


def _changes(stored: Mapping[str, Any], wanted: Mapping[str, Any], prefix: str = "") -> str:
    return " and ".join(
        f"{prefix}{key}={stored.get(key)} (now {wanted.get(key)})"
        for key in dict.fromkeys([*stored, *wanted])
        if stored.get(key) != wanted.get(key)
    )


def axes_of(study: Study, setup: Setup) -> Axes:
    stages = {stages for policy in study.policies for stages in policy.stages}
    stages |= {kept_at for _, kept_at in setup.kept if kept_at}
    axes = {
        "policy": sorted(policy.label for policy in study.policies),
        "p0": sorted(setup.folds),
        "B": sorted(study.B),
        "T": sorted(stages),
        "seed": study.seeds,
        "stage": max(stages),
        "candidate": schema.CANDIDATES,
    }
    folds = len(next(iter(setup.folds.values())))
    return axes | ({"fold": folds} if folds > 1 else {})


def begin(study: Study, setup: Setup, writer: Writer) -> None:
    """Make room in the store for the study, erasing what it asked to overwrite."""
    if study.overwrite is True:
        writer.erase()
    elif study.overwrite and writer.attributes:
        writer.describe()
        writer.fit_arrays()
        rows = np.isin(writer.axes["policy"], study.overwrite)
        erased = np.count_nonzero(writer.read("status")[rows] == DONE)
        say(f"Erasing {erased:,} trials of {', '.join(study.overwrite)}, at every p0, B and T")
        writer.forget(study.overwrite)
    old = writer.attributes
    policies = schema.decoded(old, "policies") if old else {}
    runs = schema.decoded(old, "provenance") if old else []
    writer.describe(
        numerics_version=NUMERICS_VERSION,
        axes=schema.grown(writer.axes, axes_of(study, setup)),
        settings=setup.settings,
        policies=policies | {policy.label: policy.settings for policy in study.policies},
        config=study.config,
        provenance=[*runs, _provenance(study)],
    )
    cells = [(arm.label, arm.stages) for arm in setup.arms]
    writer.expect(cells, setup.folds, study.B, study.seeds, study.precision)
    writer.declare(
        {
            name: schema.Variable(("p0", "B", *dims), f"kept by {owner}", owner=owner)
            for (name, _), (owner, dims) in setup.kept.items()
        }
    )
    writer.fit_arrays()


def finish(writer: Writer, **facts: Any) -> None:
    *earlier, run = schema.decoded(writer.attributes, "provenance")
    writer.describe(provenance=[*earlier, run | {"ended": _now()} | facts])
    writer.settle()


def _provenance(study: Study) -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "started": _now(),
        "config": study.config,
        "policies": {policy.label: policy.settings for policy in study.policies},
        "versions": versions,
        "code": code_fingerprint(),
        "git_commit": _package_commit(),
        "working_folder_commit": _commit_of(Path.cwd()),
    }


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


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
