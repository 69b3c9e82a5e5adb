"""What a command shows of a store: its table, and where its figures are."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from pipeline.common.errors import InputError, InputWarning
from pipeline.reporting import tables
from pipeline.store import schema
from pipeline.store.location import Location
from pipeline.store.reader import load

_SHORT_TABLE = 15


def present(stores: Sequence[str], names: Sequence[str]) -> None:
    """The end of a sweep: a short table, then the paths."""
    ds = load(stores if stores[1:] else stores[0])
    if (ds["status"] == schema.DONE).any():
        print(tables.readable(ds, _SHORT_TABLE), end="\n\n")
        print(f"Store:   {stores[0]}" + f", and {len(stores) - 1} beside it" * (len(stores) > 1))
        for line in draw(ds, names, Location(stores[0]).figures):
            print(line)


def figures_asked_for(ds: xr.Dataset) -> list[str]:
    """Those of every run that has added to the store. Only some figures show a swept setting."""
    runs = schema.decoded(ds.attrs, "provenance", [])
    asked = [run["config"]["figures"] or [] for run in runs]
    names = dict.fromkeys(n for each in asked for n in ([each] if isinstance(each, str) else each))
    if set(ds["status"].dims) - set(schema.TRIAL):
        return [name for name in names if name in ("stages", "variations")] or ["errors"]
    return ["errors" if name == "variations" and ds.sizes["p0"] == 1 else name for name in names]


def draw(
    ds: xr.Dataset,
    names: Sequence[str],
    folder: Path,
    metric: str | None = None,
    against: str | None = None,
) -> list[str]:
    """Save each figure that can be drawn, and return a line that says where."""
    lines = []
    for name in names:
        from pipeline.reporting.figures import save  # matplotlib is slow to import.

        try:
            lines.append(f"Figure:  {save(ds, name, folder, metric, against)[0]} and .pdf")
        except (InputError, OSError) as error:
            warnings.warn(f"{name} was not drawn: {error}", InputWarning, stacklevel=2)
    return lines
