"""What a store's files hold, and which of them are lost or damaged."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.store import migrate, schema
from pipeline.store.arrays import METADATA, Array, Index, Region, has_checksum
from pipeline.store.files import Files
from pipeline.store.root import CORRUPT, LOST, Root, parsed
from pipeline.store.schema import DONE, FAILED, TRIAL, Axes

_FILES_NAMED = 6


class Contents:
    """The root says what the arrays are, so their own metadata and labels are only checked."""

    def __init__(self, files: Files, root: Root) -> None:
        self.files, self.root = files, root
        self.axes: Axes = schema.decoded(root.attributes, "axes", {})
        self.written = set(root.written or ())
        self.damage = dict(root.damage)  # For each file, what is wrong with it.
        self.spoilt: dict[str, list[Region]] = defaultdict(list)  # By marker: what must be redone.
        self.unchecked: list[tuple[Array, Index]] = []  # Chunks that have no checksum.
        if records := schema.decoded(root.attributes, "variables"):
            self.arrays = {name: Array.from_record(name, each) for name, each in records.items()}
        else:
            self.arrays = migrate.arrays(files, root, self.axes)

    def result(self, marker: str) -> list[Array]:
        """A marker, and then the variables that it vouches for."""
        rest = (array for array in self.arrays.values() if array.variable.marker == marker)
        return [self.arrays[marker], *rest]

    def markers(self) -> list[str]:
        return [name for name, array in self.arrays.items() if array.variable.marker is None]

    def chunk(self, array: Array, index: Index, noting: bool = False) -> NDArray[Any] | None:
        """None for a chunk that was never written. A damaged one is noted, and is None too."""
        key = array.key(index)
        expected = key in self.written  # Asked first, as another thread may be writing it.
        if (content := self.files.read(key)) is None:
            if expected:
                self._spoil(array, index, LOST)
            return None
        try:
            block = array.decode(content)
        except ValueError:
            self._spoil(array, index, CORRUPT)
            return None
        if noting:
            self.written.add(key)
            if not has_checksum(content):
                self.unchecked.append((array, index))
        return block

    def read(self, array: Array, region: Region, noting: bool = False) -> NDArray[Any]:
        axes = self.axes
        values = array.blank(tuple(s.stop - s.start for s in array.slices(region, axes)))
        for index, in_chunk, in_region in array.overlaps(region, axes):
            if (block := self.chunk(array, index, noting)) is not None:
                values[in_region] = block[in_chunk]
        return values

    def survey(self, into: Mapping[str, NDArray[Any]] | None = None) -> None:
        """Read and check every file, a few chunks at a time. `into` receives the values."""
        pieces = [(marker, region) for marker in self.markers() for region in self._pieces(marker)]
        self.files.each(partial(self._survey_piece, into), pieces)
        if self.root.written is None:
            for array, index in migrate.lost_chunks(
                map(self.result, self.markers()),
                self.axes,
                self.written,
                bool(self.root.consolidated),
                partial(self.read, region={}),
            ):
                self._spoil(array, index, LOST)
        self._check_descriptions()

    def descriptions(self) -> dict[str, dict[str, Any]]:
        """The metadata that lets zarr read each array."""
        return {array.name: array.metadata(self.axes) for array in self._with_axes()}

    def stale_files(self) -> dict[str, bytes]:
        """The metadata and labels that are not as the root now has them, as they should be."""
        wanted = {key: array.encode(block) for array, key, block in self._labels()}
        for name, metadata in self.descriptions().items():
            wanted[f"{name}/{METADATA}"] = json.dumps(metadata, indent=2).encode()
        found = self.files.each(self.files.read, wanted)
        return {
            key: new for (key, new), old in zip(wanted.items(), found, strict=True) if new != old
        }

    def account(self) -> str:
        """The damage, in words."""
        keys = sorted(self.damage)
        names = dict.fromkeys(f"`{key.partition('/')[0]}`" for key in keys)
        faults = [f"{key} {self.damage[key]}" for key in keys[:_FILES_NAMED]]
        more = [f"and {len(keys) - _FILES_NAMED} more"] * (len(keys) > _FILES_NAMED)
        return f"is damaged in {', '.join(names)} ({', '.join(faults + more)})"

    def _pieces(self, marker: str) -> list[Region]:
        array = self.arrays[marker]
        if array.dims != TRIAL:
            return [{}]
        return [array.region(index) for index, _, _ in array.overlaps({}, self.axes)]

    def _survey_piece(
        self, into: Mapping[str, NDArray[Any]] | None, piece: tuple[str, Region]
    ) -> None:
        marker, region = piece
        arrays = self.result(marker)
        values = {array.name: self.read(array, region, noting=True) for array in arrays}
        if into is not None:
            for array in arrays:
                into[array.name][array.slices(region, self.axes)] = values[array.name]
        if marker == "status" and region not in self.spoilt.get(marker, ()):
            for name, fault in self._contradictions(values):
                for index, _, _ in self.arrays[name].overlaps(region, self.axes):
                    self._spoil(self.arrays[name], index, fault)

    def _contradictions(self, values: Mapping[str, NDArray[Any]]) -> Iterator[tuple[str, str]]:
        """These notice a chunk that is older than its status, and what has no checksum."""
        status = values["status"]
        if not 0 <= status.min() <= status.max() <= FAILED:
            yield "status", CORRUPT
        elif (done := status == DONE).any():
            if self.root.attributes["format_version"] == 1:
                yield from migrate.contradictions(values, done, self.root.attributes)
            elif np.isnan(values["loss"][done]).any():
                yield "loss", migrate.INCOMPLETE

    def _spoil(self, array: Array, index: Index, fault: str) -> None:
        if (key := array.key(index)) not in self.damage:
            self.damage[key] = fault
            region = {dim: span for dim, span in array.region(index).items() if dim in TRIAL}
            self.spoilt[array.variable.marker or array.name].append(region)

    def _with_axes(self) -> list[Array]:
        return [*map(Array.of_axis, self.axes), *self.arrays.values()]

    def _labels(self) -> Iterator[tuple[Array, str, NDArray[Any]]]:
        for array in map(Array.of_axis, self.axes):
            labels = schema.labels_of(self.axes, array.name)
            for index, in_chunk, in_axis in array.overlaps({}, self.axes):
                block = array.blank()
                block[in_chunk] = labels[in_axis]
                yield array, array.key(index), block

    def _check_descriptions(self) -> None:
        """Until a writer has left in good order, they may lag behind the root."""
        listed = self.root.consolidated or {}
        in_use = {key.partition("/")[0] for key in self.written}

        def check_metadata(array: Array) -> None:
            if array.name in listed and not array.is_described_by(
                listed[array.name], self.axes, False
            ):
                self.damage[METADATA] = CORRUPT
            content = self.files.read(array.metadata_key)
            if content is None:
                if array.name in listed or array.name in in_use:
                    self.damage[array.metadata_key] = LOST
            elif not array.is_described_by(parsed(content), self.axes, any_shape=not listed):
                self.damage[array.metadata_key] = CORRUPT

        self.files.each(check_metadata, self._with_axes())
        for array, key, block in self._labels() if listed else ():
            if (content := self.files.read(key)) is None:
                if not array.is_blank(block):  # zarr left out a chunk that held only B = 0.
                    self.damage[key] = LOST
                continue
            with suppress(ValueError):
                if np.array_equal(array.decode(content), block):
                    continue
            self.damage[key] = CORRUPT
