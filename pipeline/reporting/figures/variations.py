"""Settings that were varied one at a time: a panel for each, with the others as in the base."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pipeline.common.errors import InputError
from pipeline.reporting.figures.errors import lines_panel, naming
from pipeline.reporting.figures.style import footnote, shared_legend
from pipeline.reporting.pivot import Pivot, pivot_of
from pipeline.store.schema import MARKS, decoded


def variations(figure: Figure, ds: xr.Dataset, metric: str | None = None) -> None:
    """Each B has a row."""
    pivot = pivot_of(ds, metric)
    trials = pivot.summary["trials"]
    varied = [dim for dim in ("p0", *pivot.dims[:-2]) if trials.sizes[dim] > 1]
    if not varied:
        raise InputError(
            "variations needs several values of p0, or stores that differ in a setting"
        )
    base = _base(pivot, decoded(ds.attrs, "base", {}))
    budgets = trials["B"].values
    figure.set_size_inches(max(5.6, 3.2 * len(varied)), 0.6 + 3.0 * len(budgets))
    panels = figure.subplots(len(budgets), len(varied), sharey="row", squeeze=False)
    for row, per_test in enumerate(budgets):
        for axes, x in zip(panels[row], varied, strict=True):
            held = {dim: place for dim, place in base.items() if dim != x} | {"B": row}
            lines_panel(axes, pivot, pivot.summary.isel(held), x)
            axes.set_title(naming(pivot, "B", per_test))
            axes.set_ylabel(axes.get_ylabel() if x == varied[0] else "")
            mark = trials[x].values[base[x]] if _is_numeric(trials[x]) else base[x]
            axes.vlines(mark, 0, 1, "0.6", lw=0.8, transform=axes.get_xaxis_transform(), zorder=1)
    footnote(figure, "Each panel holds the other settings at their grey lines.", pivot.unseen())
    shared_legend(figure)


def _base(pivot: Pivot, recorded: dict[str, list[object]]) -> dict[str, int]:
    """The base study's position along p0 and each swept setting.

    Where the stores leave a choice, as when `vary` did not make them, it is the point from which
    most others differ in one setting alone.
    """
    dims = pivot.dims[:-1]
    asked = pivot.summary[["trials", *MARKS]].to_dataarray().any(["variable", "policy", "B"])
    neighbours = asked * sum(asked.sum(dim) for dim in dims)
    for dim in recorded.keys() & set(dims):
        if (is_base := asked[dim].isin(recorded[dim])).any():
            neighbours = neighbours.where(is_base, -1)
    best = np.unravel_index(neighbours.values.argmax(), neighbours.shape)
    return {str(dim): int(place) for dim, place in zip(neighbours.dims, best, strict=True)}


def _is_numeric(labels: xr.DataArray) -> bool:
    """An axis with text, or an infinite value, is drawn by position."""
    return labels.dtype.kind in "fi" and bool(np.isfinite(labels).all())
