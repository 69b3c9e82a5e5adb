"""Writing a store so that it survives being cut off at any moment.

Every file is replaced whole. The root's `axes` attribute says what the store holds, and is written
before any array grows to match it. Labels are only ever appended. A result's marker is written
after the result. So whatever is on disk reads as a smaller, correct study.
"""

import json
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import ArrayLike, NDArray

from pipeline.errors import InputError, StudyError
from pipeline.results import schema
from pipeline.results.location import Location
from pipeline.results.lock import exclusive
from pipeline.results.reader import read_array
from pipeline.results.schema import DONE, FAILED, OUTCOMES, TRIAL, VARIABLES, Axes

Site = tuple[float, float]  # (p0, B)

_TRIALS_A_CHUNK = 49_152


class Writer:
    """The only writer of one store. Results wait in memory until `flush`."""

    def __init__(self, location: Location, confirm_lock: Callable[[], None]) -> None:
        self.location, self._confirm_lock = location, confirm_lock
        header = location.header(any_version=True) or {}
        self.attributes: dict[str, Any] = header.get("attributes", {})
        self.settled = bool(header.get("consolidated_metadata"))
        self._store = location.store()
        self._arrays: dict[str, zarr.Array[Any]] = {}
        self._pending: dict[tuple[str, Site], list[tuple[tuple[Any, ...], Any]]] = defaultdict(list)

    @property
    def axes(self) -> Axes:
        return dict(schema.decoded(self.attributes, "axes")) if self.attributes else {}

    def describe(self, **attributes: Any) -> None:
        """Replace root attributes, in one write."""
        self._confirm_lock()
        self.attributes |= {"format": schema.FORMAT, "format_version": schema.FORMAT_VERSION}
        for name, value in attributes.items():
            self.attributes[name] = value if isinstance(value, int) else json.dumps(value)
        self.settled = False
        with self._writing():
            if self.location.header(any_version=True) is None:
                zarr.create_group(self._store, attributes=self.attributes, zarr_format=3)
            else:
                zarr.open_group(self._store, use_consolidated=False).attrs.put(self.attributes)

    def declare(self, variables: Mapping[str, schema.Variable]) -> None:
        """Make room for variables that policies keep, beyond those of the format."""
        if set(variables) - set(VARIABLES):
            raise NotImplementedError

    def fit_arrays(self) -> None:
        """Create or grow the arrays to match `axes`, and clear up after a killed writer."""
        axes = self.axes
        with self._writing():
            if self.location.local:
                for leftover in Path(self.location.path).rglob("*.partial"):
                    leftover.unlink()
            for dim in axes:
                labels = schema.labels_of(axes, dim)
                dtype = str if labels.dtype == object else labels.dtype
                self._fit(dim, (dim,), dtype=dtype, chunks=(65_536 if dim == "seed" else 1024,))[
                    :
                ] = labels
            for name, variable in schema.variables_of(axes).items():
                self._arrays[name] = self._fit(
                    name,
                    variable.dims,
                    dtype=variable.dtype,
                    fill_value=variable.fill,
                    chunks=_chunks(axes, variable.dims),
                    attributes={"long_name": variable.meaning},
                )

    def read(self, name: str, site: Site | None = None) -> NDArray[Any]:
        """A stored variable, whole or at one site, in the order of `axes`."""
        fixed = {} if site is None else self._position(site)
        return read_array(self._arrays.get(name) or self._open(name), name, self.axes, fixed)

    def add_trials(
        self,
        site: Site,
        cells: Sequence[tuple[str, int]],
        seeds: Sequence[int],
        values: NDArray[np.float64],
    ) -> None:
        """Outcomes by [cell, seed, field], a cell being (policy, T). NaN marks a failed trial."""
        axes = self.axes
        policies = np.array([[axes["policy"].index(label)] for label, _ in cells])
        stages = np.array([[axes["T"].index(stages)] for _, stages in cells])
        index = (policies, stages, np.asarray(seeds))
        for field, name in enumerate(OUTCOMES):
            self._pending[name, site].append((index, values[..., field]))
        failed = np.isnan(values[..., OUTCOMES.index("loss")])
        self._pending["status", site].append((index, np.where(failed, FAILED, DONE)))

    def add(self, site: Site, stages: int | None, **variables: ArrayLike) -> None:
        """Values for one site and T. A short one fills the start of its remaining axes."""
        for name, value in variables.items():
            leading = () if stages is None else (self.axes["T"].index(stages),)
            index = (*leading, *(slice(size) for size in np.shape(value)))
            self._pending[name, site].append((index, value))

    def flush(self) -> None:
        if not self._pending:
            return
        self._confirm_lock()
        order = list(VARIABLES)
        pending, self._pending = self._pending, defaultdict(list)
        with self._writing():
            for name, site in sorted(pending, key=lambda key: (key[1], order.index(key[0]))):
                self._write(name, site, pending[name, site])

    def forget(self, policies: Sequence[str]) -> None:
        """Erase these policies' trials and the variables that they own, markers first."""
        rows = [i for i, label in enumerate(self.axes["policy"]) if label in policies]
        with self._writing():
            for name, array in reversed(self._arrays.items()):
                if VARIABLES[name].dims == TRIAL:
                    for row in rows:
                        array[row] = VARIABLES[name].fill
                elif VARIABLES[name].owner in policies:
                    array[...] = VARIABLES[name].fill

    def erase(self) -> None:
        """Remove everything but the root, markers first, which leaves an empty study."""
        with self._writing():
            present = self.location.entries()
            for name in dict.fromkeys([*reversed(VARIABLES), *present]):
                if name in present and name in (*VARIABLES, *schema.LABEL_TYPES, *schema.COUNTED):
                    self.location.fs.rm(f"{self.location.path}/{name}", recursive=True)
        self.attributes = {}

    def settle(self) -> None:
        """Consolidate the metadata, which lets plain xarray open the store without a warning."""
        with self._writing(), warnings.catch_warnings():
            # zarr warns that consolidation is not yet in its specification, and about the lock.
            warnings.simplefilter("ignore", UserWarning)
            zarr.consolidate_metadata(self._store)
        self.settled = True

    def _position(self, site: Site) -> dict[str, int]:
        axes = self.axes
        return {"p0": axes["p0"].index(site[0]), "B": axes["B"].index(site[1])}

    def _write(self, name: str, site: Site, updates: list[tuple[tuple[Any, ...], Any]]) -> None:
        dims = VARIABLES[name].dims
        region: dict[str, Any] = self._position(site)
        if dims == TRIAL:
            first = min(int(index[-1].min()) for index, _ in updates)
            region["seed"] = slice(first, max(int(index[-1].max()) for index, _ in updates) + 1)
            updates = [((*index[:-1], index[-1] - first), value) for index, value in updates]
        selection = tuple(region.get(dim, slice(None)) for dim in dims)
        block = np.array(self._arrays[name][selection])
        for index, value in updates:
            block[index] = value
        self._arrays[name][selection] = block

    def _open(self, name: str) -> "zarr.Array[Any] | None":
        try:
            return zarr.open_array(self._store, path=name, zarr_format=3, mode="r+")
        except FileNotFoundError:
            return None

    def _fit(self, name: str, dims: tuple[str, ...], **creation: Any) -> "zarr.Array[Any]":
        shape, array = schema.shape_of(self.axes, dims), self._open(name)
        if array is None:
            return zarr.create_array(
                self._store,
                name=name,
                shape=shape,
                dimension_names=dims,
                overwrite=True,
                **creation,
            )
        if array.shape != shape:
            array.resize(shape)
        return array

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StudyError(
                f"cannot write to store {self.location}: {error.strerror or error}. "
                "What it holds is safe; mend the cause and run the same command again"
            ) from None


@contextmanager
def open_writer(location: Location) -> Iterator[Writer]:
    with ExitStack() as stack:
        try:
            confirm_lock = stack.enter_context(exclusive(location))
        except OSError as error:
            raise InputError(
                f"store {location} cannot be written: {error.strerror or error}; "
                "choose another store"
            ) from None
        yield Writer(location, confirm_lock)


def _chunks(axes: Mapping[str, Any], dims: tuple[str, ...]) -> tuple[int, ...]:
    """A chunk of trials holds one site, so a site's results never rewrite another's."""
    if dims != TRIAL:
        return tuple(4 if dim in ("p0", "fold") else 16 for dim in dims)
    cells = max(len(axes["policy"]), 4), max(len(axes["T"]), 4)
    return cells[0], 1, 1, cells[1], max(_TRIALS_A_CHUNK // math.prod(cells), 256)
