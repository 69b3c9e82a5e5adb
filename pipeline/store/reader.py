"""Opening stores: finished ones, partial ones, damaged ones and ones that are being written."""

import os
import warnings
from collections.abc import Iterable

import numpy as np
import xarray as xr

from pipeline.common.errors import InputError, InputWarning
from pipeline.store import migrate, schema
from pipeline.store.combining import combined
from pipeline.store.contents import Contents
from pipeline.store.labels import with_forgiving_axes
from pipeline.store.location import Location
from pipeline.store.marks import doubtful_cells, with_marks
from pipeline.store.root import Root, read_root
from pipeline.store.schema import DONE, NOT_RUN, TRIAL, VARIABLES

Where = str | os.PathLike[str]

# These describe the files and the runs, and would be untrue of a selection from the dataset.
_OF_THE_FILES = ("axes", "variables", "checksums", "asked", "mended", "before_mend")


def load(store: Where | Iterable[Where], *more: Where) -> xr.Dataset:
    """A study's results in memory, with sorted axes, and NaN for all but the finished trials.

    A store may be zipped, or be a copy made with `to_zarr`. Lost and damaged files are named in a
    warning, and their trials read as not run.

    Several stores, or a pattern such as "results/quick_*.zarr", are stacked along each setting in
    which they differ: `model.noise_var` becomes the dimension `noise_var`, and `seed` `root_seed`.
    Stores of the same settings are joined, whatever cells and seeds each holds.

    Raises:
        ValueError: if there is no store there, its format is newer than this release, or two
            stores disagree about a result.
    """
    datasets = {str(location): _load_one(location) for location in locations(store, *more)}
    ds = next(iter(datasets.values())) if len(datasets) == 1 else combined(datasets)
    return with_forgiving_axes(ds)


def locations(store: Where | Iterable[Where], *more: Where) -> list[Location]:
    given = [store] if isinstance(store, str | os.PathLike) else list(store)
    found = []
    for location in map(Location, (*given, *more)):
        if not (matches := location.matches()):
            raise InputError(f"no store matches {location}")
        if matches != [location]:  # A pattern also meets the folders of figures, for one.
            matches = [match for match in matches if match.may_be_store()] or matches
        found += matches
    if not found:
        raise InputError("load needs at least one store")
    return found


def _load_one(location: Location) -> xr.Dataset:
    if (root := read_root(location)) is None:
        raise InputError(f"there is no store at {location}")
    with location.reading():
        ds = _read_copy(location) if root.is_copy else _read_store(location, root)
    if "axes" not in ds.attrs:  # A copy of what `load` gave, which is to come back as it was.
        return ds
    records = {"asked": schema.decoded(ds.attrs, "asked", [])}
    records["mended"] = schema.decoded(ds.attrs, "mended", {})
    if "status" in ds and ds["status"].dims == TRIAL:
        if ds.attrs["format_version"] == 1 and not root.is_copy:
            records = migrate.records(
                ds.attrs, schema.decoded(ds.attrs, "axes"), ds["status"].values
            )
        ds = with_marks(ds, doubtful_cells(ds, **records))
    ds.attrs = {name: value for name, value in ds.attrs.items() if name not in _OF_THE_FILES}
    unsorted = [dim for dim, index in ds.indexes.items() if not index.is_monotonic_increasing]
    return ds.sortby(unsorted) if unsorted else ds


def _read_store(location: Location, root: Root) -> xr.Dataset:
    try:
        contents = Contents(location.files, root)
        axes, arrays = contents.axes, contents.arrays
        values = {name: a.blank(schema.shape_of(axes, a.dims)) for name, a in arrays.items()}
        contents.survey(into=values)
        status = values["status"]
    except (ValueError, KeyError) as error:
        raise InputError(f"store {location} is damaged in `zarr.json`: {error!r}") from None
    for region in contents.spoilt["status"]:
        status[arrays["status"].slices(region, axes)] = NOT_RUN
    unfinished = status != DONE
    for array in contents.result("status")[1:]:
        np.copyto(values[array.name], np.nan, where=unfinished)
    if contents.damage:
        remedy = "What that held reads as not run, and the study's command computes it again"
        if not any(contents.spoilt.values()):
            remedy = "No result is affected, and the study's command mends it"
        warnings.warn(f"store {location} {contents.account()}. {remedy}", InputWarning, 2)
    return xr.Dataset(
        {n: (a.dims, values[n], {"long_name": a.variable.meaning}) for n, a in arrays.items()},
        {dim: schema.labels_of(axes, dim) for dim in axes},
        root.attributes,
    )


def _read_copy(location: Location) -> xr.Dataset:
    """Through memory, so that no library takes the name for a pattern."""
    from zarr.buffer import cpu  # zarr is slow to import, and only copies need it.
    from zarr.storage import MemoryStore

    files, keys = location.files, location.files.keys()
    store = MemoryStore({key: cpu.Buffer.from_bytes(files.read(key) or b"") for key in keys})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About consolidation, and files that are not arrays.
            ds: xr.Dataset = xr.open_zarr(store, chunks=None).load().drop_encoding()
    except (RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"the copy {location} is damaged: {error}; make it again") from None
    texts = {name: c.astype(object) for name, c in ds.coords.items() if c.dtype.kind == "T"}
    ds = ds.assign_coords(texts)
    if "status" in ds and "loss" in ds and ((ds["status"] == DONE) & ds["loss"].isnull()).any():
        raise InputError(f"the copy {location} is damaged in `loss`; make it again")
    known = [name for name in VARIABLES if name in ds]
    return ds[[*known, *(name for name in ds.data_vars if name not in known)]].assign_coords(
        ds.coords
    )
