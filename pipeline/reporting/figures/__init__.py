"""Figures from a loaded store."""

from collections.abc import Iterable
from pathlib import Path

import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

from pipeline.common.errors import InputError
from pipeline.common.fields import FIGURES, unknown
from pipeline.reporting.figures import allocations, errors, frontier, paper, variations
from pipeline.reporting.figures.style import STYLE
from pipeline.reporting.pivot import with_site_axes
from pipeline.store.reader import Where, load
from pipeline.store.schema import TRIAL

# Each of these shows the loss of one store, and needs these variables of it.
_FIXED = {
    "fig1": (paper.fig1, "risk"),
    "fig2": (paper.fig2, "beta"),
    "fig3": (paper.fig3, "loss"),
    "frontier": (frontier.frontier, "bound"),
    "policy": (allocations.policy, "beta"),
}


def plot(
    ds: xr.Dataset | Where | Iterable[Where],
    name: str = "errors",
    *,
    metric: str | None = None,
    against: str | None = None,
) -> Figure:
    """Draw "errors", "fig1", "fig2", "fig3", "frontier", "policy", "stages" or "variations".

    `ds` is a dataset, or anything that `load` takes. "errors" can show any `metric` of `summarize`,
    `against` "B", "T", "p0" or a setting in which stacked stores differ, which is their default.
    "stages" is that against T, and "variations" has a panel for each setting under `vary`.

    Raises:
        ValueError: if the dataset lacks what the figure shows.
    """
    from matplotlib import pyplot  # Only here, so that the commands never look for a screen.

    ds = ds if isinstance(ds, xr.Dataset) else load(ds)
    figure = pyplot.figure(layout="constrained")
    try:
        return _draw(figure, ds, name, metric, against)
    except InputError:
        pyplot.close(figure)
        raise


def save(
    ds: xr.Dataset, name: str, folder: Path, metric: str | None = None, against: str | None = None
) -> list[Path]:
    figure = _draw(Figure(layout="constrained"), ds, name, metric, against)
    folder.mkdir(parents=True, exist_ok=True)
    stem = "-".join(filter(None, [name, metric, against]))
    paths = [folder / f"{stem}.{suffix}" for suffix in ("png", "pdf")]
    with mpl.rc_context(STYLE):
        # Left to itself, savefig would draw each file twice, the first time only to lay it out.
        figure.set_dpi(170)
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)
        for path in paths:
            figure.savefig(path, dpi=170)
    return paths


def _draw(
    figure: Figure, ds: xr.Dataset, name: str, metric: str | None, against: str | None
) -> Figure:
    if name not in FIGURES:
        raise InputError(unknown("figure", name, FIGURES))
    ds = with_site_axes(ds)
    with mpl.rc_context(STYLE):
        if name == "variations" and not against:
            variations.variations(figure, ds, metric)
            return figure
        if name not in _FIXED:
            errors.errors(figure, ds, metric, against or ("T" if name == "stages" else None))
            return figure
        drawer, needed = _FIXED[name]
        if metric or against or set(ds["status"].dims) != set(TRIAL):
            raise InputError(
                f"{name} shows the loss of one store; select one of stacked stores, or draw "
                "errors, which takes any metric and any axis"
            )
        if needed not in ds:
            raise InputError(f"{name} needs `{needed}`, which this selection has left out")
        drawer(figure, ds)
    return figure
