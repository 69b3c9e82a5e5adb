"""All that is known about stores of earlier releases: what they lack, and how it is made up for.

Format 1 had no ledger, checksums or record of what runs asked for. It and the first stores of
format 2 identified users' code by digests, which can no longer be computed.
"""

import dataclasses
import pkgutil
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.common.fields import label as rounded
from pipeline.common.redaction import HIDDEN, redacted, remember_all
from pipeline.common.usercode.settings import CODE, HASHED, without_secrets
from pipeline.models.catalogue import MODELS
from pipeline.store import schema
from pipeline.store.arrays import METADATA, Array, Index
from pipeline.store.files import Files
from pipeline.store.marks import cells_of, packed_trials, without
from pipeline.store.root import CORRUPT, Root, parsed
from pipeline.store.schema import DONE, OUTCOMES, TRIAL, Axes

INCOMPLETE = "is lost or lacks finished trials"
_DIGEST = re.compile("[0-9a-f]{12}|[0-9a-f]{16}")
_PLAIN_OPTIONS = ("queue", "walltime", "memory", "cores", "processes")


def settings(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """A store's settings. A key that its model has gained since then has its field's default."""
    stored: dict[str, Any] = schema.decoded(attributes, "settings", {})
    names = {key.split(".")[1] for key in stored if key.startswith("model.")}
    for spec in map(pkgutil.resolve_name, MODELS.values()):
        fields = {field.name: field.default for field in dataclasses.fields(spec)}
        if names and names <= fields.keys():
            added = (n for n in fields if n not in names and fields[n] is not dataclasses.MISSING)
            return stored | {f"model.{name}": fields[name] for name in added}
    return stored


def comparable(stored: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    """The stored settings of a policy or metric, in a form that can be compared with `other`.

    A digest of code becomes None. An argument that a digest stood for takes the other's value,
    which leaves it to the stored trials to show a change.
    """
    if not _DIGEST.fullmatch(str(stored.get(CODE))):
        return dict(stored)
    known = {k: v for k, v in stored.items() if k in other or not _DIGEST.fullmatch(str(v))}
    hashed = {k: v for k, v in other.items() if isinstance(v, str) and v.startswith(HASHED)}
    return known | {k: v for k, v in hashed.items() if k in stored} | {CODE: None}


def without_credentials(run: Mapping[str, Any]) -> dict[str, Any]:
    """A run's record in `provenance`, without the credentials that version 0.1.0 kept in it."""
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


def before_mend(
    attributes: Mapping[str, Any], axes: Axes, status: NDArray[Any]
) -> dict[str, list[Any]]:
    """Earlier releases marked mended cells, but not their seeds, so any finished one may be old."""
    mended = schema.decoded(attributes, "mended", {})
    if attributes.get("format_version") == 1:
        mended = records(attributes, axes, status)["mended"]
    done = {label: status[axes["policy"].index(label)] == DONE for label in mended}
    return {
        label: [each for each in packed_trials(done[label], axes) if each[:3] in cells]
        for label, cells in mended.items()
    }


def arrays(files: Files, root: Root, axes: Axes) -> dict[str, Array]:
    """Each variable with the chunks that it was made with, if any metadata still says."""
    found: dict[str, Array] = {}
    variables = schema.variables_of(axes)
    for name, variable in variables.items():
        accounts = parsed(files.read(f"{name}/{METADATA}")), (root.consolidated or {}).get(name)
        candidates = []
        for metadata in accounts:
            with suppress(KeyError, TypeError, ValueError):
                chunks = tuple(map(int, metadata["chunk_grid"]["configuration"]["chunk_shape"]))  # type: ignore[index]
                if len(chunks) == len(variable.dims) and min(chunks) > 0:
                    candidates.append(Array(name, variable, chunks))
        if candidates:
            found[name] = max(candidates, key=lambda array: _decodes(files, array, candidates))
    of_trials = next((a.chunks for a in found.values() if a.dims == TRIAL), None)
    for name, variable in variables.items():
        if name not in found and of_trials and variable.dims == TRIAL:
            found[name] = Array(name, variable, of_trials)
    return {name: found.get(name) or Array.new(name, v, axes) for name, v in variables.items()}


def _decodes(files: Files, array: Array, candidates: list[Array]) -> bool:
    """Where the two accounts of an array differ, one of its chunks says which is right."""
    if len(set(candidates)) == 1:
        return True
    key = next((key for key in files.keys() if key.startswith(f"{array.name}/c/")), None)  # noqa: SIM118
    with suppress(ValueError):
        return key is None or array.decode(files.read(key) or b"").size > 0
    return False


def contradictions(
    values: Mapping[str, NDArray[Any]], done: NDArray[np.bool_], attributes: Mapping[str, Any]
) -> Iterator[tuple[str, str]]:
    """The variables whose finished trials no run can have written, each with its fault."""
    made_with = schema.decoded(attributes, "settings")
    trials = {name: values[name][done] for name in OUTCOMES}
    if made_with["data"]:
        del trials["risk"]  # A replay has none.
    if lacking := [name for name, each in trials.items() if np.isnan(each).any()]:
        yield from ((name, INCOMPLETE) for name in lacking)
        return
    for name, each in trials.items():
        counted = name in ("false_alarms", "misses")
        if not (np.isfinite(each) & (each >= 0)).all() or (counted and (each % 1).any()):
            yield name, CORRUPT
            return
    with np.errstate(over="ignore"):
        loss = trials["false_alarms"] + made_with["model.miss_cost"] * trials["misses"]
    if not np.allclose(trials["loss"], loss, rtol=1e-14, atol=0):
        yield from ((name, "may be corrupt") for name in ("loss", "false_alarms", "misses"))


def lost_chunks(
    results: Iterable[list[Array]],
    axes: Axes,
    found: set[str],
    is_consolidated: bool,
    read: Callable[[Array], NDArray[Any]],
) -> Iterator[tuple[Array, Index]]:
    """Without a ledger, a chunk is known to be lost only by the rest of its result.

    Each of `results` is a marker and its variables. `found` has the keys of the chunks on disk.
    """

    def chunks(array: Array, region: Mapping[str, slice], held: bool) -> list[Index]:
        indexes = (index for index, _, _ in array.overlaps(region, axes))
        return [index for index in indexes if (array.key(index) in found) == held]

    for marker, *rest in results:
        # A killed writer can have left values without their marker.
        for array in rest if is_consolidated else ():
            for index in chunks(array, {}, held=True):
                region = {d: span for d, span in array.region(index).items() if d in TRIAL}
                if not chunks(marker, region, held=True):
                    yield marker, chunks(marker, region, held=False)[0]
        if marker.dims == TRIAL:
            continue
        # At T = 1 or B = 0 there is nothing to calibrate, and so a marker can stand alone.
        marked = ~np.isnan(read(marker))
        for place in {tuple(each[:3]) for each in np.argwhere(marked).tolist() if rest}:
            if axes["B"][place[1]] > 0 and axes["T"][place[2]] > 1:
                region = {dim: slice(i, i + 1) for dim, i in zip(marker.dims, place, strict=False)}
                for array in rest:
                    if not chunks(array, region, held=True):
                        yield array, chunks(array, region, held=False)[0]


def records(attributes: Mapping[str, Any], axes: Axes, status: NDArray[Any]) -> dict[str, Any]:
    """The attributes `asked` and `mended`, from each run's config and its policies' settings."""
    runs = schema.decoded(attributes, "provenance")
    asked: list[dict[str, Any]] = []
    mended: dict[str, list[Any]] = {}
    code: dict[str, Any] = {}
    for number, run in enumerate(runs):
        overwrite = run["config"]["overwrite"]
        for label in _listed(overwrite) if overwrite else ():
            asked = without(asked, [label])
            mended.pop(label, None)
            code.pop(label, None)
        asked.append(_request(run, axes))
        for label, own in run["policies"].items():
            if code.setdefault(label, own.get(CODE)) != own.get(CODE):
                code[label], done = own.get(CODE), status[axes["policy"].index(label)] == DONE
                # Some trials were kept if there are more than all the later runs together made.
                if sum(later.get("trials", np.inf) for later in runs[number:]) < done.sum():
                    mended[label] = cells_of(done.any(-1), axes)
    return {"asked": asked, "mended": mended}


def _request(run: Mapping[str, Any], axes: Axes) -> dict[str, Any]:
    config, cells = run["config"], []
    for label in run["policies"]:
        node = config["policy"].get(label) or config["policy"].get(label.partition("-")[0]) or {}
        stages = 1 if label == "na" else node.get("T") or config["T"]
        cells += [[label, int(float(count))] for count in _listed(stages)]
    p0, budgets = (
        [rounded(float(value)) for value in _listed(config[dim])] if config[dim] else axes[dim]
        for dim in ("p0", "B")
    )
    return {
        "cells": cells,
        "p0": p0 if set(p0) <= set(axes["p0"]) else axes["p0"],  # It can come from a file.
        "B": budgets if config["B"] else [0.0],
        "seeds": int(float(config["seeds"])),
        "precision": config["precision"] and float(config["precision"]),
    }


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
