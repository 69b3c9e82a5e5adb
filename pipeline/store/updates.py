"""Values on their way into a store, from their places to the chunks that hold them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.store.arrays import Array, Index, Region
from pipeline.store.contents import Contents

_CHUNKS_AT_ONCE = 512


class Update(NamedTuple):
    """`places` is by [dimension, entry], and each variable's values are by entry."""

    places: NDArray[np.int64]
    values: Mapping[str, NDArray[Any]]


Change = tuple[Any, Any]  # Where in a chunk, and what to put there.
Changes = dict[tuple[Array, Index], list[Change]]


def by_chunk(updates: Iterable[Update], arrays: Mapping[str, Array]) -> Changes:
    """The changes to each chunk, in the order in which they came."""
    changes: Changes = defaultdict(list)
    for places, values in _joined(updates):
        shapes = {arrays[name].chunks for name in values}
        splits = {shape: list(_split(places, shape)) for shape in shapes}
        for name, entries in values.items():
            for index, chosen, inside in splits[arrays[name].chunks]:
                changes[arrays[name], index].append((inside, entries[chosen]))
    return changes


def by_marker(changes: Changes) -> tuple[Changes, Changes]:
    """The changes to values, and those to their markers."""
    values = {chunk: each for chunk, each in changes.items() if chunk[0].variable.marker}
    return values, {chunk: each for chunk, each in changes.items() if chunk not in values}


def apply(contents: Contents, changes: Changes, mending: bool = False) -> None:
    """Rewrite these chunks. Unless mending, damage stops that, so that it is not hidden."""

    def changed(chunk: tuple[Array, Index]) -> tuple[str, bytes | None]:
        (array, index), old = chunk, contents.chunk(*chunk)
        block, key = array.blank() if old is None else old, array.key(index)
        for inside, values in changes[chunk]:
            block[inside] = values
        needless = old is None and key not in contents.damage and array.is_blank(block)
        return key, None if needless else array.encode(block)

    chunks = list(changes)
    for start in range(0, len(chunks), _CHUNKS_AT_ONCE):
        encoded = contents.files.each(changed, chunks[start : start + _CHUNKS_AT_ONCE])
        if contents.damage and not mending:
            return
        files = {key: content for key, content in encoded if content}
        contents.files.write(files)
        contents.written.update(files)


def clear(contents: Contents, regions: Iterable[tuple[Array, Region]]) -> None:
    """Empty these regions, markers first."""
    changes: Changes = defaultdict(list)
    for array, region in regions:
        for index, inside, _ in array.overlaps(region, contents.axes):
            changes[array, index].append((inside, array.fill))
    for phase in reversed(by_marker(changes)):
        apply(contents, phase, mending=True)


def _joined(updates: Iterable[Update]) -> Iterator[Update]:
    """Runs of updates to the same variables become one, so that many small ones cost little."""
    run: list[Update] = []
    for update in [*updates, None]:
        if run and (update is None or update.values.keys() != run[0].values.keys()):
            yield Update(
                np.concatenate([each.places for each in run], axis=1),
                {n: np.concatenate([each.values[n] for each in run]) for n in run[0].values},
            )
            run = []
        if update is not None:
            run.append(update)


def _split(places: NDArray[np.int64], chunks: tuple[int, ...]) -> Iterator[tuple[Index, Any, Any]]:
    if not places.size:
        return
    grid, inside = np.divmod(places, np.array(chunks)[:, None])
    numbers = np.ravel_multi_index(tuple(grid), tuple(grid.max(axis=1) + 1))
    for number in np.unique(numbers):
        chosen = np.flatnonzero(numbers == number)
        yield tuple(grid[:, chosen[0]].tolist()), chosen, tuple(inside[:, chosen])
