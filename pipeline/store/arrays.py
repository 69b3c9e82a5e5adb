"""One zarr array as files: its metadata, and its chunks as zstd frames with checksums.

zarr reads what this writes. Its own arrays are not used, because they take an absent chunk for an
empty one, do not sync, and cost a millisecond a chunk.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from numcodecs import VLenUTF8, Zstd
from numpy.typing import NDArray

from pipeline.store import schema
from pipeline.store.schema import TRIAL, Axes, Variable

Index = tuple[int, ...]  # A chunk's place in the grid of chunks.
Region = Mapping[str, slice]  # Whole along the dimensions that it leaves out.
Slices = tuple[slice, ...]

METADATA = "zarr.json"
ZSTD = Zstd(level=1, checksum=True)
_TRIALS_A_CHUNK = 49_152
_ESSENTIAL = (
    *("zarr_format", "node_type", "data_type", "fill_value"),
    *("chunk_grid", "chunk_key_encoding", "dimension_names"),
)


@dataclass(frozen=True)
class Array:
    name: str
    variable: Variable
    chunks: tuple[int, ...]

    @classmethod
    def new(cls, name: str, variable: Variable, axes: Axes) -> Self:
        """A chunk of trials holds one site, so a site's results never rewrite another's."""
        if variable.dims != TRIAL:
            sizes = (16 if dim in ("B", "T", "stage", "candidate") else 4 for dim in variable.dims)
            return cls(name, variable, tuple(sizes))
        cells = max(len(axes["policy"]), 4), max(len(axes["T"]), 4)
        seeds = max(_TRIALS_A_CHUNK // math.prod(cells), 256)
        return cls(name, variable, (cells[0], 1, 1, cells[1], seeds))

    @classmethod
    def of_axis(cls, dim: str) -> Self:
        dtype = np.dtype(schema.LABEL_TYPES.get(dim, np.int64)).name
        return cls(dim, Variable((dim,), "", dtype), (65_536 if dim == "seed" else 1024,))

    @classmethod
    def from_record(cls, name: str, record: Mapping[str, Any]) -> Self:
        fields = {**record, "dims": tuple(record["dims"])}
        chunks = tuple(fields.pop("chunks"))
        return cls(name, Variable(**fields), chunks)

    def record(self) -> dict[str, Any]:
        return asdict(self.variable) | {"chunks": self.chunks}

    @property
    def dims(self) -> tuple[str, ...]:
        return self.variable.dims

    @property
    def fill(self) -> Any:
        if self.dims == (self.name,):  # An axis.
            return "" if self.variable.dtype == "object" else 0
        return self.variable.fill

    @property
    def metadata_key(self) -> str:
        return f"{self.name}/{METADATA}"

    def key(self, index: Index) -> str:
        return f"{self.name}/c/{'/'.join(map(str, index))}"

    def metadata(self, axes: Axes) -> dict[str, Any]:
        dtype, meaning = np.dtype(self.variable.dtype), self.variable.meaning
        layout: dict[str, Any] = {"name": "bytes"}
        if dtype.kind == "O":
            layout = {"name": "vlen-utf8", "configuration": {}}
        elif dtype.itemsize > 1:
            layout["configuration"] = {"endian": "little"}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(schema.shape_of(axes, self.dims)),
            "dimension_names": list(self.dims),
            "data_type": "string" if dtype.kind == "O" else dtype.name,
            "fill_value": self.fill if self.fill in ("", 0) else "NaN",
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunks)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "codecs": [layout, {"name": "zstd", "configuration": {"level": 1, "checksum": True}}],
            "attributes": {"long_name": meaning} if meaning else {},
        }

    def is_described_by(self, found: Any, axes: Axes, any_shape: bool) -> bool:
        """Whether zarr would read this array from that metadata."""
        expected = self.metadata(axes)
        try:
            layout, compression = found["codecs"]
            return (
                all(found[field] == expected[field] for field in _ESSENTIAL)
                and (any_shape or found["shape"] == expected["shape"])
                and layout["name"] == expected["codecs"][0]["name"]
                and layout.get("configuration", {}).get("endian", "little") == "little"
                and compression["name"] == "zstd"
            )
        except (KeyError, TypeError, ValueError, AttributeError):
            return False

    def blank(self, shape: tuple[int, ...] | None = None) -> NDArray[Any]:
        return np.full(self.chunks if shape is None else shape, self.fill, self.variable.dtype)

    def is_blank(self, block: NDArray[Any]) -> bool:
        return not block.any() if self.fill in ("", 0) else bool(np.isnan(block).all())

    def encode(self, block: NDArray[Any]) -> bytes:
        if block.dtype == object:
            return bytes(ZSTD.encode(VLenUTF8().encode(block)))
        return bytes(ZSTD.encode(np.ascontiguousarray(block, block.dtype.newbyteorder("<"))))

    def decode(self, content: bytes) -> NDArray[Any]:
        """Raises ValueError unless these bytes are a whole chunk of this array."""
        dtype = np.dtype(self.variable.dtype)
        if dtype.kind == "O":
            return np.asarray(VLenUTF8().decode(decompressed(content))).reshape(self.chunks)
        raw = bytearray(decompressed(content))
        return np.frombuffer(raw, dtype.newbyteorder("<")).reshape(self.chunks)

    def slices(self, region: Region, axes: Axes) -> Slices:
        sizes = zip(self.dims, schema.shape_of(axes, self.dims), strict=True)
        return tuple(slice(*region.get(dim, slice(None)).indices(size)[:2]) for dim, size in sizes)

    def region(self, index: Index) -> dict[str, slice]:
        places = zip(self.dims, index, self.chunks, strict=True)
        return {dim: slice(i * size, (i + 1) * size) for dim, i, size in places}

    def overlaps(self, region: Region, axes: Axes) -> Iterator[tuple[Index, Slices, Slices]]:
        """Each chunk that meets a region, with where they meet in the chunk and in the region."""
        along = []
        for span, size in zip(self.slices(region, axes), self.chunks, strict=True):
            meetings = []
            for i in range(span.start // size, -(-span.stop // size)):
                low, high = max(span.start, i * size), min(span.stop, (i + 1) * size)
                inside = slice(low - i * size, high - i * size)
                meetings.append((i, inside, slice(low - span.start, high - span.start)))
            along.append(meetings)
        for meeting in itertools.product(*along):
            index, in_chunk, in_region = zip(*meeting, strict=True)
            yield index, in_chunk, in_region


def decompressed(content: bytes) -> bytes:
    """Raises ValueError for anything but whole zstd frames."""
    try:
        return bytes(ZSTD.decode(content))
    except (RuntimeError, MemoryError, OverflowError, SystemError) as error:
        raise ValueError(str(error)) from None  # A damaged frame can claim any size.


def has_checksum(content: bytes) -> bool:
    return bool(content[4] & 0b100)  # The flag in a zstd frame's header; see RFC 8878.
