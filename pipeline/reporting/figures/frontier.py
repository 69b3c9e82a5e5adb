"""Policies against the bound."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.common.errors import InputError
from pipeline.reporting.contenders import Contender
from pipeline.reporting.figures.errors import stages_panel
from pipeline.reporting.figures.style import (
    BUDGET,
    EXAMPLE,
    Style,
    band,
    footnote,
    log_if_wide,
    log_x,
    shared_legend,
    styles,
)
from pipeline.reporting.model import has_shared_prior, p0_title, shared_problem
from pipeline.reporting.pivot import Pivot, pivot_of

Lines = list[tuple[Contender, Style]]


def frontier(figure: Figure, ds: xr.Dataset) -> None:
    ds = ds.sel(B=ds["B"] > 0)
    bounds = ds["bound"].dropna("T", how="all")
    if not bounds.sizes["T"]:
        raise InputError(
            "frontier needs the bound at a B above 0; add optimal to the study's policies"
        )
    pivot = pivot_of(ds)
    lines = _lines(pivot, bounds["T"].values)
    rows, columns = 2 + has_shared_prior(ds), ds.sizes["p0"]
    figure.set_size_inches(max(3.3 * columns, 5.6), 0.7 + 2.7 * rows)
    panels = figure.subplots(rows, columns, squeeze=False)
    for p0, column in zip(ds["p0"].values[::-1], panels.T, strict=True):
        summary = pivot.summary.sel(p0=p0)
        _ratio_panel(column[0], summary, lines, bounds.sel(p0=p0))
        _bound_panel(column[1], pivot, ds.sel(p0=p0).sel(B=EXAMPLE["B"], method="nearest"))
        if rows == 3:
            _saving_panel(column[2], summary, lines, p0)
        column[0].set_title(f"{p0_title(ds)} = {p0:.4g}")
    _label_once(panels, lines)
    for axes in panels[:, 1:].flat:
        axes.set_ylabel("")
    note = "Top: each policy against the bound for its own number of stages"
    others = [
        *["the baselines, at their best T,"] * any(each.at_best for each, _ in lines),
        *["sequential policies"] * any(each.sequential for each, _ in lines),
    ]
    if others:
        note += f"; {' and '.join(others)} against that for {int(bounds['T'].max())}"
    footnote(figure, f"{note}. Bands are 95% intervals.", pivot.unseen())
    shared_legend(figure)


def _lines(pivot: Pivot, bounded: np.ndarray) -> Lines:
    """Lines for many stages would only crowd the rest, so a family shows its fewest."""
    few = max(EXAMPLE["T"], min(bounded[bounded > 1], default=0))
    shown = [
        each
        for each in pivot.contenders
        if (each.stages or 0) <= few
        or each is next(other for other in pivot.contenders if other.family == each.family)
    ]
    return list(zip(shown, styles(shown).values(), strict=True))


def _label_once(panels: np.ndarray, lines: Lines) -> None:
    """A family's line along T needs no entry if one of the same colour already names the family."""
    drawn = {line.get_label() for axes in np.delete(panels, 1, 0).flat for line in axes.lines}
    named = {
        each.family_title: style["color"] for each, style in lines[::-1] if style["label"] in drawn
    }
    for line in (line for axes in panels[1] for line in axes.lines):
        if line.get_label() in named and line.get_label() not in drawn:
            line.set_label("_")


def _ratio_panel(axes: Axes, summary: xr.Dataset, lines: Lines, bounds: xr.DataArray) -> None:
    for contender, style in lines:
        stages = contender.stages or int(bounds["T"].max())
        if stages in bounds["T"]:
            line, bound = summary.sel(policy=contender.name), bounds.sel(T=stages, drop=True)
            band(axes, line.assign(mean=line["mean"] / bound, error=line["error"] / bound), style)
    log_x(axes, summary["B"])
    log_if_wide(axes, 2)
    axes.set(xlabel=BUDGET, ylabel="loss ÷ bound")


def _bound_panel(axes: Axes, pivot: Pivot, site: xr.Dataset) -> None:
    bound = site["bound"].dropna("T")
    thick: Style = {"color": "0.7", "linewidth": 4, "solid_capstyle": "round"}
    axes.plot(bound["T"], bound, marker="o" * (bound.size == 1), label="bound", **thick)
    if np.isfinite(limit := float(site["bound_limit"])):
        axes.axhline(limit, linestyle="--", color="0.4", label="bound for any number of stages")
    stages_panel(axes, pivot, site)
    axes.set_xlabel(f"stages, $T$ (at $B$ = {float(site['B']):g})")


def _saving_panel(axes: Axes, summary: xr.Dataset, lines: Lines, p0: float) -> None:
    from pipeline.models.two_group.risk import bayes_risk  # numba is slow to import.

    problem, budgets = shared_problem(summary, p0, "frontier"), summary["B"].values
    units = np.geomspace(budgets.min() / 100, budgets.max() * 1e5, 4000)
    uniform = problem.n * bayes_risk(problem.prior, units, problem.noise_var, problem.miss_cost)
    for contender, style in lines:
        if contender.name != "na":
            line = summary.sel(policy=contender.name)
            middle, high = (
                np.exp(np.interp(-loss.values, -uniform, np.log(units), np.nan, np.nan)) / budgets
                for loss in (line["mean"], line["mean"] - line["error"])
            )
            band(axes, line.assign(mean=("B", middle), error=("B", high - middle)), style)
    log_x(axes, summary["B"])
    log_if_wide(axes, 2)
    axes.set(xlabel=BUDGET, ylabel="NA's budget to match ÷ $B$")
