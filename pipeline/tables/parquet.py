"""Parquet. The fields of a struct are columns such as `doc.id`."""

import io
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from pipeline.common.errors import InputError
from pipeline.tables.column import Column
from pipeline.tables.decoding import MAX_BYTES, MAX_CELLS, check_limits
from pipeline.tables.header import Layout
from pipeline.tables.table import Table


def is_parquet(data: bytes) -> bool:
    """Text may begin with PAR1 too, which is a gene."""
    return data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15")


def from_parquet(name: str, data: bytes, layout: Layout) -> Table:
    from pyarrow import parquet

    with _explaining_damage(name):
        footer = parquet.read_metadata(io.BytesIO(data))
        check_limits(name, rows=footer.num_rows)
        schema = footer.schema.to_arrow_schema()
        header = _flat(schema.empty_table()).column_names
        # As dictionaries, long names that repeat are never written out in full.
        leaves = [footer.schema.column(at).path for at in range(footer.num_columns)]
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary={*header} & {*leaves})
        size, cells = Counter[str](), Counter[str]()
        for group in map(footer.row_group, range(footer.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                title = chunk.path_in_schema.partition(".list.")[0]
                size[title] += chunk.total_uncompressed_size
                cells[title] += chunk.num_values

    def load(position: int) -> Column:
        title = header[position]
        if size[title] > MAX_BYTES or cells[title] > MAX_CELLS:  # It has no role, as is checked.
            return Column.of([None] * footer.num_rows)
        with _explaining_damage(name):
            part = _flat(file.read([title], use_threads=False))
            column = part.column(part.column_names.index(title))
            return Column.of(column.to_pandas(integer_object_nulls=True))

    table = Table(name, np.arange(footer.num_rows) + 1, "parquet", header, load, layout)
    used = [title for role in table.positions for title in table.titles(role)]
    check_limits(name, sum(size[title] for title in used), cells=sum(cells[t] for t in used))
    return table


def _flat(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


@contextmanager
def _explaining_damage(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, OverflowError, ValueError) as error:
        raise InputError(
            f"{name}: not a readable Parquet file ({str(error).strip():.100}). "
            "Copy or write it again."
        ) from None
