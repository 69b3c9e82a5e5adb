"""Any measure against the budget, the stages, p0 or a swept setting, with a panel for the rest."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.common.errors import InputError
from pipeline.common.fields import unknown
from pipeline.reporting.figures.style import (
    BUDGET,
    band,
    family_styles,
    footnote,
    log_if_wide,
    log_x,
    plain,
    ring,
    shared_legend,
    styles,
)
from pipeline.reporting.measures import ALL_RATES, title_of
from pipeline.reporting.model import p0_title, settings_of
from pipeline.reporting.pivot import Pivot, pivot_of
from pipeline.reporting.summary import means, trials_of
from pipeline.store.schema import MARKS, TRIAL

_MOST_PANELS = 12


def errors(
    figure: Figure, ds: xr.Dataset, metric: str | None = None, against: str | None = None
) -> None:
    pivot = pivot_of(ds, metric)
    x, rows = _axis(pivot, against), pivot.rows()
    apart = [dim for dim in pivot.dims if dim != x]
    # Sweeping a threshold moves the share of yes answers, which is then no axis of its own.
    p0_follows = x not in TRIAL and _follows(rows, "p0", [d for d in pivot.dims if d not in TRIAL])
    if p0_follows:
        apart.remove("p0")
    places = list(dict.fromkeys(zip(*(rows[dim].values.tolist() for dim in apart), strict=True)))
    if "p0" in apart:
        places.sort(key=lambda place: -place[apart.index("p0")])
    note = ""
    if len(places) > _MOST_PANELS:
        note = f"{_MOST_PANELS} of {len(places)} panels; select from the dataset to see others."
        places = [places[i] for i in np.linspace(0, len(places) - 1, _MOST_PANELS).astype(int)]
    columns = 2 if len(places) == 4 else min(len(places), 3)
    height = -(-len(places) // columns)
    figure.set_size_inches(max(5.6, 3.4 * columns), 0.6 + 3.2 * height)
    for number, place in enumerate(places, 1):
        axes, at = figure.add_subplot(height, columns, number), dict(zip(apart, place, strict=True))
        if x == "T":
            stages_panel(axes, pivot, ds.sel(at))
        else:
            summary = pivot.summary.sel(at)
            lines_panel(axes, pivot, _without_p0(summary) if p0_follows else summary, x)
        if p0_follows and ds.sizes["p0"] == 1:
            at = {"p0": ds["p0"].item()} | at
        axes.set_title(", ".join(naming(pivot, *pair) for pair in at.items()), wrap=True)
    footnote(figure, note, pivot.unseen())
    shared_legend(figure)


def lines_panel(axes: Axes, pivot: Pivot, summary: xr.Dataset, x: str) -> None:
    """A line a contender, from a summary by policy and `x`."""
    labels = summary[x]
    if labels.size == 1:
        _side_by_side(axes, pivot, summary, x)
        return
    numeric = labels.dtype.kind in "fi" and bool(np.isfinite(labels).all())
    if not numeric:
        summary = summary.assign_coords({x: np.arange(labels.size)})
        axes.set_xticks(range(labels.size), map(plain, labels.values))
    for name, style in styles(pivot.contenders).items():
        band(axes, summary.sel(policy=name), style)
    if numeric and labels.min() > 0 and (x == "B" or _is_geometric(labels)):
        log_x(axes, labels)
    elif numeric and labels.size <= 8:
        axes.set_xticks(labels.values)
    axes.set_xlabel({"B": BUDGET, "p0": p0_title(summary)}.get(x) or plain(pivot.key_of(x)))
    _y_axis(axes, pivot)


def _side_by_side(axes: Axes, pivot: Pivot, summary: xr.Dataset, x: str) -> None:
    """With one value of `x` there is no line to draw, and the points would hide each other."""
    looks = styles(pivot.contenders)
    for place, (name, style) in enumerate(looks.items()):
        point = summary.sel(policy=name).assign_coords({x: [place]})
        band(axes, point, style | {"linestyle": "none", "markersize": 6})
    axes.set_xticks(range(len(looks)), [style["label"] for style in looks.values()])
    if sum(len(style["label"]) for style in looks.values()) > 30:
        axes.tick_params(axis="x", labelrotation=90)
    axes.set_xlim(-0.5, len(looks) - 0.5)
    axes.set_xlabel(naming(pivot, x, summary[x].item()))
    _y_axis(axes, pivot)


def stages_panel(axes: Axes, pivot: Pivot, site: xr.Dataset) -> None:
    """A line a family along T, at one site. A sequential policy is level, as it has no T."""
    counts = set()
    for family, style in family_styles(pivot.contenders).items():
        members = [each for each in pivot.contenders if each.family == family]
        if members[0].at_best:
            members = members[0].by_stages()
        line = means(trials_of(site, members), [pivot.measure])
        line = line.rename({pivot.measure: "mean", f"{pivot.measure}_se": "error"})
        if not members[0].sequential:
            stages = [each.stages or 0 for each in members]
            band(axes, line.assign_coords(policy=stages), style)
            counts |= set(stages)
        elif np.isfinite(level := line["mean"].values).all():
            axes.axhline(level[0], **style).set_marker("")
            half = np.nan_to_num(1.96 * line["error"].item())
            axes.axhspan(level[0] - half, level[0] + half, color=style["color"], alpha=0.2, lw=0)
            ring(axes, np.ones(1), level, {name: line[name].values for name in MARKS})
    axes.set_xticks([t for t in sorted(counts) if t <= 4 or t % 2 == 0 or len(counts) <= 8])
    axes.set_xlabel("stages, $T$")
    _y_axis(axes, pivot, span=2)


def _y_axis(axes: Axes, pivot: Pivot, span: float = 8) -> None:
    title = title_of(pivot.measure)
    if settings_of(pivot.summary).get("model.miss_cost", 1) == 1 and "miss_cost" not in pivot.dims:
        title = {"risk": "expected errors", "loss": "errors made"}.get(pivot.measure, title)
    axes.set_ylabel(title)
    if pivot.measure not in ALL_RATES:
        log_if_wide(axes, span)


def _axis(pivot: Pivot, against: str | None) -> str:
    """By default the swept setting with the most values, or else B."""
    if against is None:
        swept = [dim for dim in pivot.dims if dim not in TRIAL and pivot.summary.sizes[dim] > 1]
        return max(swept, key=pivot.summary.sizes.__getitem__, default="B")
    known = {pivot.key_of(dim): dim for dim in (*pivot.dims, "T")}
    if against in known or against in pivot.dims:
        return known.get(against, against)
    # The config has a policy's settings under `policy.`.
    if against.removeprefix("policy.") in known:
        return known[against.removeprefix("policy.")]
    raise InputError(unknown("axis", against, known))


def _follows(rows: xr.Dataset, dim: str, leaders: list[str]) -> bool:
    places = list(zip(*(rows[each].values.tolist() for each in (*leaders, dim)), strict=True))
    return len(set(places)) == len({place[:-1] for place in places})


def _without_p0(summary: xr.Dataset) -> xr.Dataset:
    held = (summary["trials"] + summary["failed"] + summary["unfinished"]).sum("policy")
    return summary.isel(p0=held.argmax("p0")).drop_vars("p0")


def _is_geometric(labels: xr.DataArray) -> bool:
    """Whether the labels are spaced more evenly on a logarithmic axis."""
    steps, ratios = np.diff(labels.values), np.diff(np.log(labels.values))
    return steps.size > 1 and bool(ratios.max() / ratios.min() < steps.max() / steps.min() / 1.01)


def naming(pivot: Pivot, dim: str, label: Any) -> str:
    name = {"B": "$B$", "p0": p0_title(pivot.summary)}.get(dim) or plain(pivot.key_of(dim))
    return f"{name} = {f'{label:.3g}' if isinstance(label, float) else plain(label)}"
