"""Parquet, through the extra of that name. The fields of a struct are columns such as `doc.id`."""

import io
from collections import Counter
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.tables.cells import Cells, as_cells
from pipeline.tables.decoding import check_cell_count, check_row_count, check_size
from pipeline.tables.guessing import missing_columns
from pipeline.tables.header import HEADER_ROWS, Layout
from pipeline.tables.table import Block, Head, Table, gather

Path = tuple[str, ...]


def is_parquet(data: bytes) -> bool:
    """Text may begin with PAR1 too, which is a gene."""
    return data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15")


def from_parquet(name: str, data: bytes, layout: Layout) -> Table:
    try:
        import pyarrow
    except ImportError:
        raise InputError(
            f"{name}: reading Parquet needs pyarrow. Install it with "
            "pip install 'adaptive-sensing-pipeline[parquet]', or save the table as CSV."
        ) from None
    try:
        return _read(name, data, layout)
    except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
        raise InputError(
            f"{name}: not a readable Parquet file ({str(error).strip():.100}). "
            "Copy or write it again."
        ) from None


def _read(name: str, data: bytes, layout: Layout) -> Table:
    from pyarrow import parquet

    metadata = parquet.read_metadata(io.BytesIO(data))
    check_row_count(name, metadata.num_rows)
    # As dictionaries, long names that repeat are never written out in full.
    plain = [field.name for field in metadata.schema.to_arrow_schema() if not field.type.num_fields]
    file = parquet.ParquetFile(io.BytesIO(data), metadata=metadata, read_dictionary=plain)
    paths = [path for field in file.schema_arrow for path in _paths(field)]
    header = [".".join(path) for path in paths]
    size, values = _extents(metadata, header)
    if not layout.rank(header):
        top = next(file.iter_batches(HEADER_ROWS), None)
        sample = [] if top is None else [list(_cells(_field(top, path))) for path in paths]
        raise missing_columns(name, header, list(zip(*sample, strict=True)), layout)

    head = Head.of(name, header, layout)
    check_size(name, sum(size[header[at]] for at in head.used))
    check_cell_count(name, sum(values[header[at]] for at in head.used))
    # A column of a few levels packs into a byte or two a row.
    bulky = [at for at, title in enumerate(header) if size[title] > 2 * metadata.num_rows + 2**16]

    def column(at: int) -> list[Any] | Cells:
        return _cells(_field(file.read([header[at]], use_threads=False), paths[at]))

    block = Block(np.arange(1, metadata.num_rows + 1), column)
    return gather(name, "records", head, layout, [block], bulky)


def _paths(field: Any) -> list[Path]:
    from pyarrow import types

    if not types.is_struct(field.type):
        return [(field.name,)]
    return [(field.name, *path) for inner in field.type for path in _paths(inner)]


def _extents(metadata: Any, header: list[str]) -> tuple[Counter[str], Counter[str]]:
    """Each column's unpacked bytes and its number of values, from the file's footer alone."""
    size, values, known = Counter[str](), Counter[str](), set(header)
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            title = chunk.path_in_schema
            while title and title not in known:  # a list's values are at title.list.element
                title = title.rpartition(".")[0]
            size[title] += chunk.total_uncompressed_size
            values[title] += chunk.num_values
    return size, values


def _field(table: Any, path: Path) -> Any:
    import pyarrow

    array = table.column(table.schema.get_all_field_indices(path[0])[0])
    array = array if isinstance(array, pyarrow.ChunkedArray) else pyarrow.chunked_array([array])
    for key in path[1:]:
        array = array.flatten()[array.type.get_field_index(key)]
    return array


def _cells(array: Any) -> list[Any] | Cells:
    from pyarrow import types

    kind = array.type
    is_exact = (types.is_integer(kind) or types.is_boolean(kind)) and not array.null_count
    if is_exact or types.is_floating(kind):
        return np.asarray(array.to_numpy())
    cells: list[Any] = []
    for chunk in array.chunks:
        if types.is_dictionary(kind):
            levels = as_cells([*map(_decoded, chunk.dictionary.to_pylist()), None])
            cells += levels[chunk.indices.cast("int64").fill_null(-1).to_numpy()].tolist()
        else:
            cells += chunk.to_pylist()
    return cells


def _decoded(value: object) -> object:
    """Some writers do not mark text as text."""
    return value.decode() if isinstance(value, bytes) else value
