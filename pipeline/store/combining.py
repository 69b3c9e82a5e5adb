"""Several stores as one dataset: joined where their settings agree, and stacked where not."""

import json
import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations, permutations
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from pipeline.common.errors import InputError, InputWarning
from pipeline.common.usercode.settings import CODE, is_code
from pipeline.policies.catalogue import POLICIES
from pipeline.store import migrate
from pipeline.store.marks import with_marks
from pipeline.store.schema import DONE, FAILED, NOT_RUN, OUTCOMES, TAKEN, TOLERANCE, TRIAL, decoded
from pipeline.store.traits import is_sequential, traits_of

_BY_LABEL = ("policies", "metrics")


def combined(stores: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Raises InputError if two stores of the same settings disagree about a result."""
    stores = {name: _whole(name, ds) for name, ds in stores.items()}
    datasets = list(stores.values())
    labels = _differences(datasets)
    taken = {*TAKEN, *(name for ds in datasets for name in ds.variables)}
    dims = {key: _dimension(key, taken) for key in labels}
    groups: dict[tuple[Any, ...], dict[str, xr.Dataset]] = {}
    for number, (name, ds) in enumerate(stores.items()):
        groups.setdefault(tuple(each[number] for each in labels.values()), {})[name] = ds
    placed, doubtful = [], []
    for place, group in groups.items():
        where = dict(zip(dims.values(), place, strict=True))
        placed.append(_joined(group).expand_dims({dim: [label] for dim, label in where.items()}))
        doubtful += [c | where for ds in group.values() for c in decoded(ds.attrs, "marks", [])]
    ds = xr.merge(placed, join="outer", compat="no_conflicts", combine_attrs="override")
    ds["status"] = ds["status"].fillna(NOT_RUN).astype("int8")
    ds.attrs = _attributes(datasets, dims)
    if (base := _base_study(datasets)) is not None:
        own = {dims[key]: [each[base]] for key, each in labels.items()}
        ds.attrs["base"] = json.dumps(own | {"p0": datasets[base]["p0"].values.tolist()})
    return with_marks(ds, doubtful).sortby(list(ds.indexes))


def _whole(name: str, ds: xr.Dataset) -> xr.Dataset:
    if "settings" not in ds.attrs or "status" not in ds or set(ds["status"].dims) != set(TRIAL):
        raise InputError(
            f"{name} is a copy of a stack, or lacks `status` or one of its dimensions, so it "
            "cannot be combined with other stores; load it alone, or give the originals"
        )
    return ds


def _base_study(datasets: Sequence[xr.Dataset]) -> int | None:
    """Which of them is the study that `vary` made others from, if just one is.

    A variation records the whole config, `vary` included, so only its store's name tells it from
    the base: that is the base's name with a suffix. The base may have been run without `vary`.
    """
    configs = [[run["config"] for run in decoded(ds.attrs, "provenance")] for ds in datasets]
    varied = {_store_name(config) for own in configs for config in own if config.get("vary")}
    bases = [
        number
        for number, own in enumerate(configs)
        if any(name.startswith(f"{_store_name(config)}_") for config in own for name in varied)
    ]
    return bases[0] if len(bases) == 1 else None


def _store_name(config: Mapping[str, Any]) -> str:
    return PurePath(str(config.get("store"))).name.removesuffix(".zarr")


def _differences(datasets: Sequence[xr.Dataset]) -> dict[str, list[Any]]:
    """For each setting in which the stores differ, each store's label: all numbers or all text."""
    shared = [_settings(ds) for ds in datasets]
    own = _comparable(datasets)
    differences = {}
    for key in dict.fromkeys(key for each in shared for key in each):
        values = [_value(key, *pair) for pair in zip(shared, datasets, strict=True)]
        if not is_code(key) and any(value != values[0] for value in values):
            differences[key] = values
    # A store that lacks a policy has no say in that policy's settings.
    for owner in sorted({owner for each in own for owner in each}):
        given = [each[owner] for each in own if owner in each]
        for key in dict.fromkeys(key for each in given for key in each):
            if any(each.get(key) != given[0].get(key) for each in given):
                values, name = (
                    [e.get(owner, {}).get(key) for e in own],
                    f"{_first_twin(owner)}.{key}",
                )
                if differences.setdefault(name, values) != values:
                    differences[f"{owner}.{key}"] = values
    return {
        key: values if all(isinstance(v, int | float) for v in values) else list(map(str, values))
        for key, values in differences.items()
    }


def _settings(ds: xr.Dataset) -> dict[str, Any]:
    return {**migrate.settings(ds.attrs), "numerics_version": ds.attrs["numerics_version"]}


def _value(key: str, settings: Mapping[str, Any], ds: xr.Dataset) -> Any:
    """A truth that is not set is what the policies are told."""
    if settings.get(key) is not None or not key.startswith("truth."):
        return settings.get(key)
    if key == "truth.p0" and ds.sizes["p0"] == 1:
        return ds["p0"].item()
    if key == "truth.noise_df":
        return math.inf
    if key in ("truth.batch_sd", "truth.stage_shift"):
        return 0.0
    return settings.get(key.replace("truth.", "model.", 1))


def _own_settings(ds: xr.Dataset) -> dict[str, dict[str, Any]]:
    metrics = {f"metrics.{name}": each for name, each in decoded(ds.attrs, "metrics", {}).items()}
    return dict(decoded(ds.attrs, "policies")) | metrics


def _comparable(datasets: Sequence[xr.Dataset]) -> list[dict[str, dict[str, Any]]]:
    """Each store's settings by policy or metric, with the hash of users' files where it matters.

    An edit may have changed nothing. It matters if the stores disagree on a trial that they share.
    """
    own = [_own_settings(ds) for ds in datasets]
    for owner in sorted({o for each in own for o in each if CODE in each[o]}):
        having = [i for i, each in enumerate(own) if owner in each]
        pairs = [(i, j) for i, j in combinations(having, 2) if own[i][owner] != own[j][owner]]
        codes = {i: own[i][owner].get(CODE) for i in having}
        for i, j in permutations(having, 2):
            own[i][owner] = migrate.comparable(own[i][owner], own[j][owner]) | {CODE: codes[i]}
        agreements = {
            _agree(owner, datasets[i], datasets[j])
            for i, j in pairs
            if own[i][owner] | {CODE: None} == own[j][owner] | {CODE: None}
        }
        if False in agreements:
            continue
        if None in agreements:
            message = (
                f"the files of {owner} may have been edited between these stores, which share no "
                "trial that would show a change. It is taken to be the same"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        for i in having:
            own[i][owner].pop(CODE)
    return own


def _agree(owner: str, one: xr.Dataset, other: xr.Dataset) -> bool | None:
    """Whether two stores have the same results of a policy or metric. None if they share none."""
    shared = [{k: v for k, v in _settings(ds).items() if not is_code(k)} for ds in (one, other)]
    name = owner.removeprefix("metrics.")
    if shared[0] != shared[1] or (name != owner and not (name in one and name in other)):
        return None
    left, right = xr.align(one, other, join="inner")
    if name == owner:
        left, right = (ds[list(OUTCOMES)].reindex(policy=[owner]) for ds in (left, right))
    names = OUTCOMES if name == owner else (name,)
    values = [np.stack([ds[n].transpose(*TRIAL).values for n in names]) for ds in (left, right)]
    both = ~np.isnan(values).any(axis=0)
    if not both.any():
        return None
    return np.allclose(values[0][both], values[1][both], rtol=TOLERANCE, atol=0)


def _first_twin(label: str) -> str:
    """`ds` and `dsb` share their constants by default, and should not make two dimensions."""
    twins = (name for name, entry in POLICIES.items() if entry.target == POLICIES[label].target)
    return next(twins) if label in POLICIES else label


def _dimension(key: str, taken: set[Hashable]) -> str:
    name = {"seed": "root_seed", "fdr": "target_fdr"}.get(key)
    if name is None:
        name = key.removeprefix("model.").replace(".", "_")
        name += "_setting" * (name in taken)
    return name


def _joined(group: Mapping[str, xr.Dataset]) -> xr.Dataset:
    names, datasets = list(group), list(group.values())
    if len(datasets) == 1:
        return datasets[0]
    aligned = xr.align(*datasets, join="outer", fill_value={"status": NOT_RUN})
    variables = {}
    for variable in dict.fromkeys(variable for ds in aligned for variable in ds.data_vars):
        parts = {n: ds[variable] for n, ds in zip(names, aligned, strict=True) if variable in ds}
        variables[variable] = _status(parts) if variable == "status" else _agreed(parts)
    return xr.Dataset(variables)


def _status(parts: Mapping[str, xr.DataArray]) -> xr.DataArray:
    status, *others = parts.values()
    for other in others:
        status = status.where((status == DONE) | ((status == FAILED) & (other == NOT_RUN)), other)
    return status


def _agreed(parts: Mapping[str, xr.DataArray]) -> xr.DataArray:
    (_, values), *others = parts.items()
    for name, other in others:
        other = other.transpose(*values.dims)
        both = values.notnull().values & other.notnull().values
        if (differ := both & ~np.isclose(values, other, rtol=TOLERANCE, atol=0)).any():
            at = dict(zip(values.dims, np.argwhere(differ)[0], strict=True))
            first = next(earlier for earlier, part in parts.items() if part[at].notnull())
            place = ", ".join(f"{dim}={values[at][dim].item()}" for dim in values.dims)
            raise InputError(
                f"{first} and {name} have the same settings, but disagree on `{values.name}` at "
                f"{place} ({values[at].item():.12g} and {other[at].item():.12g}); load them apart"
            )
        values = values.fillna(other)
    return values


def _attributes(datasets: Sequence[xr.Dataset], dims: Mapping[str, str]) -> dict[str, Any]:
    first, *others = (ds.attrs for ds in datasets)
    attributes = {k: v for k, v in first.items() if all(other.get(k) == v for other in others)}
    attributes["format_version"] = max(ds.attrs["format_version"] for ds in datasets)
    runs = [run for ds in datasets for run in decoded(ds.attrs, "provenance")]
    records: dict[str, Any] = {"provenance": runs}
    records["traits"] = {k: v for ds in datasets for k, v in traits_of(ds).items()}
    for label in records["traits"]:
        having = [ds for ds in datasets if label in ds["policy"].values]
        if len({is_sequential(ds, label) for ds in having}) > 1:
            raise InputError(f"{label} has stages in only some of these stores; load them apart")
    for name in _BY_LABEL if not dims else ():
        if any(name in ds.attrs for ds in datasets):
            records[name] = {
                k: v for ds in datasets for k, v in decoded(ds.attrs, name, {}).items()
            }
    # A store leaves out a truth that equals its model, and another may have that same truth.
    settings = {k: v for ds in datasets[::-1] for k, v in decoded(ds.attrs, "settings").items()}
    if dims.keys() & {key for ds in datasets for key in decoded(ds.attrs, "settings")}:
        records["shared_settings"] = {k: v for k, v in settings.items() if k not in dims}
    else:
        records["settings"] = settings
    if dims:
        records["swept"] = {dim: key for key, dim in dims.items()}
    return attributes | {name: json.dumps(value) for name, value in records.items()}
