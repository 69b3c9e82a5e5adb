"""Writing a store so that it survives being cut off at any moment.

Every file is replaced whole, and is on disk before anything that vouches for it. The root's `axes`
says what the store holds, and is written before any array grows to match it. Labels are only ever
appended. A result's marker is written after the result, and the ledger after both. So whatever is
on disk reads as a smaller, correct study.
"""

import json
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pipeline.common.errors import InputError, InputWarning, StudyError
from pipeline.store import marks, migrate, schema
from pipeline.store.arrays import Array
from pipeline.store.contents import Contents
from pipeline.store.files import Folder
from pipeline.store.location import Location
from pipeline.store.lock import exclusive
from pipeline.store.root import Root, read_root, with_checksums, write_ledger, write_root
from pipeline.store.schema import DONE, FAILED, FORMAT_VERSION, TRIAL, Axes, Variable
from pipeline.store.updates import Changes, Update, apply, by_chunk, by_marker, clear

Site = tuple[float, float]  # (p0, B)


class Writer:
    """The only writer of one store. Results wait in memory until `flush`.

    One thread may flush while another adds and reads.
    """

    def __init__(self, location: Location, confirm_lock: Callable[[], None]) -> None:
        self.location, self._confirm_lock = location, confirm_lock
        self._pending: dict[Site, list[Update]] = defaultdict(list)
        self._pending_lock, self._files_lock = threading.Lock(), threading.RLock()
        root = read_root(location, any_version=True) or Root()
        self.attributes = root.attributes
        if self.attributes.get("format_version", 0) > FORMAT_VERSION:
            root = Root()  # It can only be erased.
        with location.reading():
            self._contents = Contents(location.files, root)
            self._contents.survey()
        self._in_ledger = len(root.written or ())
        self.settled = bool(root.consolidated) and not self._contents.damage

    @property
    def axes(self) -> Axes:
        return self._contents.axes

    @property
    def variables(self) -> dict[str, Variable]:
        return {name: array.variable for name, array in self._contents.arrays.items()}

    def describe(self, **attributes: Any) -> None:
        """Replace root attributes, in one write. A store of format 1 gains what it lacks."""
        with self._writing():
            contents = self._contents
            if "before_mend" not in self.attributes and (old := self._before_mend()):
                attributes = {"before_mend": old} | attributes
            if self.attributes.get("format_version") == 1:
                attributes = self._of_format_one() | attributes
                self._mend()  # Only format 1's own checks can see some of its damage.
            axes = attributes.get("axes", self.axes)
            contents.arrays = contents.arrays | self._new_arrays(schema.variables_of(axes), axes)
            attributes["variables"] = {name: a.record() for name, a in contents.arrays.items()}
            texts = {k: json.dumps(v) for k, v in attributes.items() if not isinstance(v, int)}
            formats = {"format": schema.FORMAT, "format_version": FORMAT_VERSION}
            self.attributes = with_checksums(self.attributes | formats | attributes | texts, texts)
            contents.axes = schema.decoded(self.attributes, "axes")
            self._write_root()

    def declare(self, variables: Mapping[str, Variable]) -> None:
        """Make room for metrics and for what policies keep. The format's own are there already."""
        contents = self._contents
        further = {name: v for name, v in variables.items() if name not in schema.VARIABLES}
        for name, variable in further.items():
            schema.check_name(name, "a stored value")
            if (stored := self.variables.get(name, variable)) != variable:
                raise InputError(
                    f"store {self.location} already has a `{name}`, by {', '.join(stored.dims)}: "
                    f"{stored.meaning}. Rename the new one, or overwrite the old"
                )
        if new := self._new_arrays(further, self.axes):
            contents.arrays = contents.arrays | new
            self.describe()

    def fit_arrays(self) -> None:
        """Make the arrays match `axes`, mend any damage, and clear up after a killed writer."""
        contents = self._contents
        with self._writing():
            if isinstance(contents.files, Folder):
                contents.files.clear_partial_files()
            self._mend()
            apply(contents, {chunk: [] for chunk in contents.unchecked})  # They gain checksums.
            contents.unchecked.clear()
            contents.files.write(contents.stale_files())

    def expect(
        self,
        cells: Iterable[tuple[str, int]],
        p0: Iterable[float],
        budgets: Iterable[float],
        seeds: int,
        precision: float | None,
    ) -> None:
        """Record what a run asks for, so that what it leaves undone shows as unfinished."""
        request = {"cells": [list(cell) for cell in cells], "p0": list(p0), "B": list(budgets)}
        earlier = schema.decoded(self.attributes, "asked", [])
        others = [each for each in earlier if each != each | request]
        self.describe(asked=[*others, request | {"seeds": seeds, "precision": precision}])

    def mark_mended(self, label: str) -> None:
        """Record that this policy's finished trials are from code that has since changed."""
        done = self.read("status")[self.axes["policy"].index(label)] == DONE
        self.describe()  # A store of format 1 gains its earlier marks.
        cells = {label: marks.cells_of(done.any(-1), self.axes)}
        self.describe(
            mended=schema.decoded(self.attributes, "mended", {}) | cells,
            before_mend=self._before_mend() | {label: marks.packed_trials(done, self.axes)},
        )

    def older_than_mend(self, label: str) -> NDArray[np.bool_]:
        """By [p0, B, T, seed]: the trials that this policy's code before a mend has made."""
        return marks.unpacked_trials(self._before_mend().get(label, ()), self.axes)

    def read(self, name: str, site: Site | None = None) -> NDArray[Any]:
        """A variable, whole or at one site, in the order of `axes`, with what awaits a flush."""
        contents, fixed = self._contents, self._position(site) if site else {}
        array = contents.arrays[name]
        # Taken before the files are read, as a flush lets go of an update once it is in them.
        with self._pending_lock:
            waiting = [u for at in ([site] if site else self._pending) for u in self._pending[at]]
        region = {dim: slice(i, i + 1) for dim, i in fixed.items()}
        with self._reporting("read"):
            values = contents.read(array, region)
        start = np.array([fixed.get(dim, 0) for dim in array.dims])
        for spoilt in list(contents.spoilt.get(array.variable.marker or name, ())):
            spans = zip(array.slices(spoilt, self.axes), start, strict=True)
            shifted = (slice(max(s.start - i, 0), max(s.stop - i, 0)) for s, i in spans)
            values[tuple(shifted)] = array.fill
        for update in waiting:
            if name in update.values:
                values[tuple(update.places - start[:, None])] = update.values[name]
        return values.squeeze(tuple(array.dims.index(dim) for dim in fixed))

    def finished(self, site: Site, metrics: Iterable[str] = ()) -> NDArray[np.bool_]:
        """By [policy, T, seed]: which trials are done, and have a value of each of these."""
        done: NDArray[np.bool_] = self.read("status", site) == DONE
        for name in metrics:
            done &= ~np.isnan(self.read(name, site))
        return done

    def add_trials(
        self,
        site: Site,
        cells: Sequence[tuple[str, int]],
        seeds: Sequence[int],
        values: Mapping[str, ArrayLike],
    ) -> None:
        """Each variable by [cell, seed], a cell being (policy, T).

        NaN in `loss` is a failure, which never replaces a finished trial.
        """
        axes, shape = self.axes, (len(cells), len(seeds))
        places = np.empty((len(TRIAL), *shape), np.int64)
        places[0] = [[axes["policy"].index(label)] for label, _ in cells]
        places[1], places[2] = self._position(site).values()
        places[3] = [[axes["T"].index(stages)] for _, stages in cells]
        places[4] = seeds
        flat = {name: np.array(each, float).reshape(shape).ravel() for name, each in values.items()}
        flat["status"] = np.where(np.isnan(flat["loss"]), FAILED, DONE)
        trials, kept = places.reshape(len(TRIAL), -1), flat["status"] == DONE
        if not kept.all():
            kept |= ~self.finished(site)[trials[0], trials[3], trials[4]]
        if kept.any():
            self._queue(site, [Update(trials[:, kept], {n: v[kept] for n, v in flat.items()})])

    def add(self, site: Site, stages: int | None, **variables: ArrayLike) -> None:
        """Values for one site and T. A short one fills the start of its remaining axes."""
        leading = list(self._position(site).values())
        leading += [] if stages is None else [self.axes["T"].index(stages)]
        updates = []
        for name, value in variables.items():
            block = np.array(value, ndmin=np.ndim(value) + len(leading))
            places = np.indices(block.shape).reshape(block.ndim, block.size)
            places[: len(leading)] = np.array(leading)[:, None]
            updates.append(Update(places, {name: block.ravel()}))
        self._queue(site, updates)

    def flush(self) -> None:
        with self._files_lock:
            with self._pending_lock:
                taken = {site: list(updates) for site, updates in self._pending.items() if updates}
            if not taken:
                return
            changes: Changes = defaultdict(list)
            for updates in taken.values():
                for chunk, more in by_chunk(updates, self._contents.arrays).items():
                    changes[chunk] += more
            with self._writing():
                for phase in by_marker(changes):
                    apply(self._contents, phase)
                    if self._contents.damage:
                        account = self._contents.account()
                        raise StudyError(f"store {self.location} {account}; run the command again")
                if len(self._contents.written) != self._in_ledger:
                    self._write_ledger()
            with self._pending_lock:
                for site, updates in taken.items():
                    del self._pending[site][: len(updates)]

    def forget(self, policies: Sequence[str], variables: Sequence[str] = ()) -> None:
        """Erase these policies' trials and the variables that they own, and these variables."""
        contents = self._contents
        rows = [i for i, label in enumerate(self.axes["policy"]) if label in policies]
        trials = [(a, {"policy": slice(i, i + 1)}) for a in contents.result("status") for i in rows]
        gone = [n for n, v in self.variables.items() if n in variables or v.owner in policies]
        with self._writing():
            clear(contents, [*trials, *((contents.arrays[name], {}) for name in gone)])
            dropped = set(gone) - set(schema.VARIABLES)
            contents.arrays = {n: a for n, a in contents.arrays.items() if n not in dropped}
            contents.written = {k for k in contents.written if k.partition("/")[0] not in dropped}
            asked = schema.decoded(self.attributes, "asked", [])
            mended = schema.decoded(self.attributes, "mended", {})
            self.describe(
                asked=marks.without(asked, policies),
                mended={label: kept for label, kept in mended.items() if label not in policies},
                before_mend={k: v for k, v in self._before_mend().items() if k not in policies},
            )
            for name in dropped:
                contents.files.remove(name)

    def erase(self) -> None:
        """Remove everything but the root, markers first, which leaves an empty study."""
        old, files = self._contents, self.location.files
        with self._writing():
            self._contents = Contents(files, Root())
            if self.attributes:
                self._write_root()
            axes = schema.decoded(self.attributes, "axes", {})
            names = dict.fromkeys([*old.markers(), *old.arrays, *reversed(schema.VARIABLES), *axes])
            for name in filter(set(self.location.entries()).__contains__, names):
                files.remove(name)
        self.attributes = {}

    def settle(self) -> None:
        """Consolidate the metadata, which lets plain xarray open the store without a warning."""
        with self._writing():
            write_root(self.location.files, self.attributes, self._contents.descriptions())
        self.settled = True

    def _position(self, site: Site) -> dict[str, int]:
        return {"p0": self.axes["p0"].index(site[0]), "B": self.axes["B"].index(site[1])}

    def _queue(self, site: Site, updates: list[Update]) -> None:
        if unknown := {name for u in updates for name in u.values} - self._contents.arrays.keys():
            raise KeyError(f"{', '.join(sorted(unknown))} was not declared to the store")
        with self._pending_lock:
            self._pending[site] += updates

    def _new_arrays(self, variables: Mapping[str, Variable], axes: Axes) -> dict[str, Array]:
        arrays = self._contents.arrays
        new = {n: Array.new(n, v, axes) for n, v in variables.items() if n not in arrays}
        if len({name.lower() for name in (*arrays, *new)}) < len(arrays) + len(new):
            raise InputError(
                f"two of the names {', '.join([*arrays, *new])} differ only in case, which some "
                "file systems ignore; rename one"
            )
        for name, array in new.items():
            if array.dims == TRIAL and "status" in arrays:
                new[name] = Array(name, array.variable, arrays["status"].chunks)
        return new

    def _before_mend(self) -> dict[str, list[Any]]:
        recorded: dict[str, list[Any]] = schema.decoded(self.attributes, "before_mend", {})
        if "before_mend" in self.attributes or not self.axes:
            return recorded
        if self.attributes["format_version"] > 1 and "mended" not in self.attributes:
            return {}
        return migrate.before_mend(self.attributes, self.axes, self.read("status"))

    def _of_format_one(self) -> dict[str, Any]:
        return migrate.records(self.attributes, self.axes, self.read("status"))

    def _mend(self) -> None:
        contents = self._contents
        if contents.damage:
            message = f"store {self.location} {contents.account()}; what that held is made anew"
            warnings.warn(message, InputWarning, stacklevel=2)
            spoilt = [(m, region) for m, regions in contents.spoilt.items() for region in regions]
            clear(
                contents, [(array, region) for m, region in spoilt for array in contents.result(m)]
            )
            contents.damage.clear()
            contents.spoilt.clear()

    def _write_ledger(self) -> None:
        write_ledger(self.location.files, self.attributes, self._contents.written)
        self._in_ledger = len(self._contents.written)

    def _write_root(self) -> None:
        self.settled = False
        self._write_ledger()
        write_root(self.location.files, self.attributes)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._files_lock, self._reporting("write to"):
            self._confirm_lock()
            yield

    @contextmanager
    def _reporting(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StudyError(
                f"cannot {verb} store {self.location}: {error.strerror or error}. "
                "What it holds is safe; mend the cause and run the same command again"
            ) from None


@contextmanager
def open_writer(location: Location, overwrite: bool = False) -> Iterator[Writer]:
    """Refuses, untouched, a stranger's folder, a copy, and a newer format unless overwriting."""
    if (root := read_root(location, any_version=overwrite)) and root.is_copy:
        raise InputError(
            f"{location} is a copy that xarray made, which opens but cannot grow; extend the "
            "original, or choose another store"
        )
    with ExitStack() as stack:
        try:
            confirm_lock = stack.enter_context(exclusive(location))
        except OSError as error:
            raise InputError(
                f"store {location} cannot be written: {error.strerror or error}; "
                "choose another store"
            ) from None
        yield Writer(location, confirm_lock)
