"""Settings that were varied one at a time: a panel for each, with the others at their usual."""

import xarray as xr
from matplotlib.figure import Figure

from pipeline.common.errors import InputError
from pipeline.reporting.figures.errors import lines_panel, naming
from pipeline.reporting.figures.style import footnote, shared_legend
from pipeline.reporting.pivot import pivot_of


def variations(figure: Figure, ds: xr.Dataset, metric: str | None = None) -> None:
    """A setting's usual value is the one with the most trials. Each B has a row."""
    pivot = pivot_of(ds, metric)
    trials = pivot.summary["trials"]
    varied = [dim for dim in ("p0", *pivot.dims[:-2]) if trials.sizes[dim] > 1]
    if not varied:
        raise InputError(
            "variations needs several values of p0, or stores that differ in a setting"
        )
    usual = {dim: int(trials.sum(set(trials.dims) - {dim}).values.argmax()) for dim in pivot.dims}
    budgets = trials["B"].values
    figure.set_size_inches(max(5.6, 3.2 * len(varied)), 0.6 + 3.0 * len(budgets))
    panels = figure.subplots(len(budgets), len(varied), sharey="row", squeeze=False)
    for row, per_test in enumerate(budgets):
        for axes, x in zip(panels[row], varied, strict=True):
            held = {dim: place for dim, place in usual.items() if dim != x} | {"B": row}
            lines_panel(axes, pivot, pivot.summary.isel(held), x)
            axes.set_title(naming(pivot, "B", per_test))
            axes.set_ylabel(axes.get_ylabel() if x == varied[0] else "")
            mark = trials[x].values[usual[x]] if trials[x].dtype.kind in "fi" else usual[x]
            axes.vlines(mark, 0, 1, "0.6", lw=0.8, transform=axes.get_xaxis_transform(), zorder=1)
    footnote(figure, "Each panel holds the other settings at their grey lines.", pivot.unseen())
    shared_legend(figure)
