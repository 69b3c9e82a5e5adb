"""Policies against the bound, with a line a policy in each panel."""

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
    family_styles,
    footnote,
    log_if_wide,
    log_x,
    plain,
    shared_legend,
)
from pipeline.reporting.model import has_shared_prior, p0_title, shared_problem
from pipeline.reporting.pivot import Pivot, pivot_of

Lines = list[tuple[Contender, Style]]
_BOUND: Style = {"color": "0.75", "linewidth": 5, "solid_capstyle": "round"}


def frontier(figure: Figure, ds: xr.Dataset) -> None:
    ds = ds.sel(B=ds["B"] > 0)
    bounded = ds["bound"].dropna("T", how="all")["T"].values.tolist()
    if not bounded:
        raise InputError(
            "frontier needs the bound at a B above 0; add optimal to the study's policies"
        )
    stages = min(bounded, key=lambda count: (count == 1, abs(count - EXAMPLE["T"])))
    pivot = pivot_of(ds)
    lines = _lines(pivot, stages)
    rows, columns = 2 + has_shared_prior(ds), ds.sizes["p0"]
    figure.set_size_inches(max(2.6 * columns, 5.6), 0.8 + 2.2 * rows)
    panels = figure.subplots(rows, columns, squeeze=False)
    for p0, column in zip(ds["p0"].values[::-1], panels.T, strict=True):
        summary = pivot.summary.sel(p0=p0)
        _ratio_panel(column[0], summary, lines, ds["bound"].sel(p0=p0, T=stages, drop=True))
        _bound_panel(column[1], pivot, ds.sel(p0=p0).sel(B=EXAMPLE["B"], method="nearest"))
        if rows == 3:
            _saving_panel(column[2], summary, lines, p0)
        column[0].set_title(f"{p0_title(ds)} = {p0:.4g}", fontsize=10)
    measure = panels[1, 0].get_ylabel()
    panels[0, 0].set_ylabel(f"{measure} ÷\nbound for $T$ = {stages}")
    for axes in panels[:, 1:].flat:
        axes.set_ylabel("")
    figure.align_ylabels(panels[:, 0])
    note = f"Against the budget, policies have $T$ = {stages}"
    note += ", and baselines their best $T$" * any(each.at_best for each, _ in lines)
    footnote(figure, f"{note}. Bands are 95% intervals.", pivot.unseen())
    shared_legend(figure)


def _lines(pivot: Pivot, stages: int) -> Lines:
    """Each policy at `stages`. One that was not run there has its nearest, and is labelled so."""
    lines = []
    for family, style in family_styles(pivot.contenders).items():
        members = (each for each in pivot.contenders if each.family == family)
        nearest = min(members, key=lambda each: abs((each.stages or stages) - stages))
        label = style["label"] if nearest.stages == stages else plain(nearest.title)
        lines.append((nearest, style | {"label": label}))
    return lines


def _ratio_panel(axes: Axes, summary: xr.Dataset, lines: Lines, bound: xr.DataArray) -> None:
    axes.plot(bound["B"], bound / bound, marker="o" * (bound.size == 1), **_BOUND)
    for contender, style in lines:
        line = summary.sel(policy=contender.name)
        band(axes, line.assign(mean=line["mean"] / bound, error=line["error"] / bound), style)
    log_x(axes, summary["B"])
    log_if_wide(axes, 2)
    axes.set_xlabel(BUDGET)


def _bound_panel(axes: Axes, pivot: Pivot, site: xr.Dataset) -> None:
    bound = site["bound"].dropna("T")
    axes.plot(bound["T"], bound, marker="o" * (bound.size == 1), label="bound", **_BOUND)
    if np.isfinite(limit := float(site["bound_limit"])):
        axes.axhline(limit, linestyle="--", color="0.4", label="bound for any $T$")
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
    axes.set(xlabel=BUDGET, ylabel="budget NA needs to match,\nas a multiple of $B$")
