"""Which cells are failed, unfinished or mended, so that no number from them is shown bare.

A store records what its runs asked for. `load` reduces that to the attribute `marks`, a list of the
cells in doubt by their labels, which stays true in any selection from the dataset.
"""

import base64
import json
import operator
import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pipeline.store.schema import (
    CELL,
    DONE,
    FAILED,
    MARKS,
    NOT_RUN,
    RATES,
    TRIAL,
    Axes,
    decoded,
    shape_of,
)

FIRST_CHECK = 32  # Precision is checked at this many seeds, and at each doubling.

SIGNS = dict(zip(MARKS, "†‡§", strict=True))
MEANINGS = {
    "failed": "some trials failed, and the number is from the others",
    "unfinished": "some trials have not been run, or lack this measure",
    "mended": "some trials are from before the policy's code was mended",
}


def seeds_wanted(
    done: NDArray[np.bool_], values: NDArray[np.float64], seeds: int, precision: float | None
) -> int:
    """The first checkpoint of a cell that is unfinished or precise enough, or else `seeds`."""
    count = seeds if precision is None else min(FIRST_CHECK, seeds)
    while precision is not None and count < seeds and done[:count].all():
        if values[:count].std(ddof=1) / count**0.5 <= precision * values[:count].mean():
            break
        count = min(2 * count, seeds)
    return count


def cells_of(chosen: NDArray[np.bool_], axes: Axes) -> list[list[Any]]:
    """The [p0, B, T] of each of a policy's chosen cells."""
    return [[axes["p0"][i], axes["B"][j], axes["T"][k]] for i, j, k in np.argwhere(chosen)]


def packed_trials(chosen: NDArray[np.bool_], axes: Axes) -> list[list[Any]]:
    """A policy's chosen trials as JSON: each cell's p0, B and T, and its seeds as packed bits."""
    has_any = np.asarray(chosen.any(-1))
    rows = (zlib.compress(np.packbits(row).tobytes()) for row in chosen[has_any])
    cells = zip(cells_of(has_any, axes), rows, strict=True)
    return [[*cell, base64.b64encode(row).decode()] for cell, row in cells]


def unpacked_trials(packed: Iterable[Sequence[Any]], axes: Axes) -> NDArray[np.bool_]:
    """By [p0, B, T, seed], on axes that may have grown since `packed_trials`."""
    chosen = np.zeros(shape_of(axes, TRIAL[1:]), bool)
    for p0, budget, stages, text in packed:
        bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
        at = axes["p0"].index(p0), axes["B"].index(budget), axes["T"].index(stages)
        chosen[at] = np.unpackbits(bits, count=axes["seed"])
    return chosen


def without(asked: Sequence[Mapping[str, Any]], labels: Sequence[str]) -> list[dict[str, Any]]:
    """What runs asked for, less these policies."""
    return [{**r, "cells": [cell for cell in r["cells"] if cell[0] not in labels]} for r in asked]


def doubtful_cells(
    ds: xr.Dataset, asked: Sequence[Mapping[str, Any]], mended: Mapping[str, Sequence[Any]]
) -> list[dict[str, Any]]:
    """Each cell's labels, with `mended` or with the `seeds` that it should have and has not."""
    labels = {dim: ds[dim].values.tolist() for dim in CELL}
    places = [{label: i for i, label in enumerate(labels[dim])} for dim in CELL]
    latest: dict[tuple[Any, ...], Mapping[str, Any]] = {}
    for request in asked:
        sites = [(p0, budget) for p0 in request["p0"] for budget in request["B"]]
        latest |= {(label, *site, T): request for label, T in request["cells"] for site in sites}
    status, risk, loss = (ds[name].values for name in ("status", "risk", "loss"))
    cells = []
    for cell, request in latest.items():
        if all(label in place for label, place in zip(cell, places, strict=True)):
            at = tuple(place[label] for label, place in zip(cell, places, strict=True))
            if (status[at][: request["seeds"]] == NOT_RUN).any():
                values = loss[at] if np.isnan(risk[at][0]) else risk[at]
                seeds = seeds_wanted(
                    status[at] == DONE, values, request["seeds"], request["precision"]
                )
                if (status[at][:seeds] == NOT_RUN).any():
                    cells.append(dict(zip(CELL, cell, strict=True)) | {"seeds": seeds})
    for label, kept in mended.items():
        cells += [dict(zip(CELL, (label, *c), strict=True)) | {"mended": True} for c in kept]
    return cells


def with_marks(ds: xr.Dataset, cells: Sequence[Mapping[str, Any]]) -> xr.Dataset:
    attributes = {name: value for name, value in ds.attrs.items() if name != "marks"}
    return ds.drop_attrs(deep=False).assign_attrs(
        attributes | ({"marks": json.dumps(cells)} if cells else {})
    )


def marks(ds: xr.Dataset, measures: Iterable[str] = ()) -> xr.Dataset:
    """For each cell, the numbers of `failed` and `unfinished` trials, and `mended` as 0 or 1.

    A trial is unfinished too if it lacks one of `measures` that others of its cell have.
    """
    found, done = _of_trials(ds), ds["status"] == DONE
    # A rate or a promise can be undefined, but never in a trial that is new enough to record it.
    names = {"discoveries" if name in (*RATES, "promised") else name for name in measures}
    lacking = [done & ds[n].isnull() & ds[n].notnull().any("seed") for n in names if n in ds]
    if lacking:
        more = reduce(operator.or_, lacking).sum("seed")
        found["unfinished"] = found["unfinished"] + more.variable
    return found


def _of_trials(ds: xr.Dataset) -> xr.Dataset:
    if all(name in ds for name in MARKS):  # Contenders have other labels, and carry their own.
        return ds[list(MARKS)]
    status = ds["status"]
    failed = (status == FAILED).sum("seed")
    wanted, mended = (np.zeros(failed.shape, int) for _ in range(2))
    for cell in decoded(ds.attrs, "marks", []):
        if (at := _place(failed, cell)) is not None:
            wanted[at] = np.maximum(wanted[at], cell.get("seeds", 0))
            mended[at] |= cell.get("mended", False)
    unfinished = xr.zeros_like(failed)
    if wanted.any():
        unfinished = ((status == NOT_RUN) & (ds["seed"] < failed.copy(data=wanted))).sum("seed")
    found = failed, unfinished, failed.copy(data=mended)
    return xr.Dataset(dict(zip(MARKS, found, strict=True))).drop_attrs(deep=False)


def _place(grid: xr.DataArray, cell: Mapping[str, Any]) -> tuple[Any, ...] | None:
    """Where a cell is in a selection. One that dropped a label keeps the marks of all of them."""
    at: dict[Any, Any] = {}
    for name, label in cell.items():
        if name in grid.coords:
            coordinate = grid.coords.variables[name]
            matches = coordinate.values == label
            if not np.any(matches):
                return None
            if coordinate.ndim == 1:
                at[coordinate.dims[0]] = matches & at.get(coordinate.dims[0], True)
    return np.ix_(*(at.get(dim, np.ones(size, bool)) for dim, size in grid.sizes.items()))


def signs(summary: xr.Dataset) -> xr.DataArray:
    """The footnote signs of each cell."""
    text = np.full(summary[MARKS[0]].shape, "", object)
    for name in MARKS:
        text[summary[name].transpose(*summary[MARKS[0]].dims).values > 0] += SIGNS[name]
    return summary[MARKS[0]].copy(data=text)


def present_in(summary: xr.Dataset) -> list[str]:
    return [name for name in MARKS if (summary[name] > 0).any()]


def footnotes(names: Sequence[str], signed: bool = True) -> list[str]:
    return [f"{SIGNS[name]} " * signed + f"{name}: {MEANINGS[name]}" for name in names]
