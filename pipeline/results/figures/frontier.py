"""Policies against the bound, and a picture of the optimal policy beside OLFC."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.errors import InputError
from pipeline.results.figures.style import (
    BUDGET,
    band,
    log_budgets,
    log_if_wide,
    shared_legend,
    styles,
)
from pipeline.results.model import has_shared_prior, settings_of, shared_problem
from pipeline.results.summary import BASELINES, contenders, family_of, summarize

# The example that single-budget panels show, or the nearest that the store has.
_P0, _B, _T = 0.01, 10, 4


def frontier(figure: Figure, ds: xr.Dataset) -> None:
    ds = ds.sel(B=ds["B"] > 0)
    bounds = ds["bound"].dropna("T", how="all")
    if not bounds.sizes["T"]:
        raise InputError(
            "frontier needs the bound at a B above 0; add optimal to the study's policies"
        )
    best = summarize(contenders(ds))
    # Lines for more stages would only crowd the ones that OLFC can be set beside.
    few = max(_T, int(bounds["T"][bounds["T"] > 1].min()) if (bounds["T"] > 1).any() else _T)
    shown = [n for n in best["policy"].values if n in (*BASELINES, "na") or _stages(n) <= few]
    best = best.sel(policy=shown)
    rows, columns = 2 + has_shared_prior(ds), ds.sizes["p0"]
    figure.set_size_inches(max(3.3 * columns, 5.6), 0.7 + 2.7 * rows)
    panels = figure.subplots(rows, columns, squeeze=False)
    for p0, column in zip(ds["p0"].values[::-1], panels.T, strict=True):
        _ratio_panel(column[0], best.sel(p0=p0), bounds.sel(p0=p0))
        _stages_panel(column[1], ds.sel(p0=p0).sel(B=_B, method="nearest"))
        if rows == 3:
            _saving_panel(column[2], best.sel(p0=p0), p0)
        column[0].set_title(f"$p(0)$ = {p0:g}")
    for axes in panels[:, 1:].flat:
        axes.set_ylabel("")
    note = "Top: each policy against the bound for its own number of stages"
    if set(BASELINES) & set(shown):
        note += f"; the baselines, at their best T, against that for {int(bounds['T'].max())}"
    figure.supxlabel(f"{note}. Bands are 95% intervals.", fontsize=8, wrap=True)
    shared_legend(figure)


def _stages(name: str) -> int:
    return 1 if name == "na" else int(name.rpartition("-")[2])


def _ratio_panel(axes: Axes, best: xr.Dataset, bounds: xr.DataArray) -> None:
    """Each policy against the bound for its own stages; a baseline against that for the most."""
    for name, style in styles(best["policy"].values).items():
        stages = int(bounds["T"].max()) if name in BASELINES else _stages(name)
        if stages in bounds["T"]:
            ratio = best.sel(policy=name) / bounds.sel(T=stages)
            band(axes, ratio["risk"], ratio["risk_se"], style)
    log_budgets(axes, best["B"])
    log_if_wide(axes, 2)
    axes.set(xlabel=BUDGET, ylabel="loss ÷ bound")


def _stages_panel(axes: Axes, site: xr.Dataset) -> None:
    bound = site["bound"].dropna("T")
    axes.plot(bound["T"], bound, color="0.7", linewidth=4, label="bound", solid_capstyle="round")
    limit = float(site["bound_limit"])
    axes.plot(site["T"][[0, -1]], [limit] * 2, "--", color="0.4", label="any number of stages")
    families: dict[str, list[str]] = {}
    for label in site["policy"].values:
        families.setdefault(family_of(label), []).append(label)
    for family, labels in families.items():
        by_stages = []
        for stages in site["T"].values:
            cell = site.sel(policy=labels, T=[stages])
            if cell["risk"].notnull().any():
                by_stages.append(summarize(contenders(cell)).isel(policy=0).expand_dims(T=[stages]))
        if by_stages:
            name = family if family in (*BASELINES, "na") else f"{family}-3"
            line = xr.concat(by_stages, "T", coords="minimal", compat="override")
            band(axes, line["risk"], line["risk_se"], styles([name])[name] | {"label": None})
    log_if_wide(axes, 2)
    axes.set_xticks([t for t in site["T"].values if t <= 4 or t % 2 == 0])
    axes.set(xlabel=f"stages, $T$ (at $B$ = {float(site['B']):g})", ylabel="expected loss")


def _saving_panel(axes: Axes, best: xr.Dataset, p0: float) -> None:
    from pipeline.models.two_group.risk import bayes_risk  # numba is slow to import.

    problem = shared_problem(best, p0, "frontier")
    units = np.geomspace(float(best["B"].min()) / 100, float(best["B"].max()) * 1e5, 4000)
    uniform = problem.n * bayes_risk(problem.prior, units, problem.noise_var, problem.miss_cost)
    for name, style in styles(n for n in best["policy"].values if n != "na").items():
        risk, error = (best[field].sel(policy=name) for field in ("risk", "risk_se"))
        middle, high = (
            risk.copy(data=np.exp(np.interp(-loss, -uniform, np.log(units), np.nan, np.nan)))
            / best["B"]
            for loss in (risk.values, (risk - error).values)
        )
        band(axes, middle, high - middle, style)
    log_budgets(axes, best["B"])
    log_if_wide(axes, 2)
    axes.set(xlabel=BUDGET, ylabel="NA's budget to match ÷ $B$")


def policy(figure: Figure, ds: xr.Dataset) -> None:
    """One trial of each policy on the same draw. The store holds no tables, so one is solved."""
    from pipeline.inference.streams import SCORING
    from pipeline.models.two_group.bound import MOST_STAGES
    from pipeline.policies.interface import Policy
    from pipeline.policies.olfc import OpenLoopFeedback
    from pipeline.simulation.trial import play

    site = ds["beta"].sel(p0=_P0, B=_B, method="nearest")
    site = site.sel(T=(site["T"] > 1) & (site["T"] <= MOST_STAGES)).dropna("T", how="all")
    if not site.sizes["T"]:
        raise InputError("the policy figure needs olfc at two or more stages")
    site = site.sel(T=_T, method="nearest")
    stages, problem = int(site["T"]), shared_problem(ds, float(site["p0"]), "the policy figure")
    budget = problem.budget_for(float(site["B"]))
    draw = problem.draw((settings_of(ds)["seed"], SCORING, 0, 0))
    rivals: dict[str, Policy] = {
        "olfc-3": OpenLoopFeedback(tuple(site.values[:stages])),
        "optimal-3": problem.program(budget, stages),
    }
    figure.set_size_inches(max(3.1 * (stages - 1), 5.6), 3.5)
    panels = figure.subplots(1, stages - 1, squeeze=False)[0]
    for name, rival in rivals.items():
        states = list(play(rival, problem, draw, budget, stages))
        units, style = states[-1].units, styles([name])[name]
        label = f"{style['label'][:-2]} (stage 1: {units[0].max():.3g} units a test)"
        for stage, axes in enumerate(panels, 1):
            evidence = states[stage].log_odds
            near = np.abs(evidence) < 14
            axes.scatter(
                evidence[near],
                units[stage][near],
                5,
                style["color"],
                label=label,
                rasterized=True,
                linewidths=0,
            )
            axes.set(xlabel="log-odds so far", title=f"stage {stage + 1} of {stages}")
    panels[0].set_ylabel("units given")
    figure.supxlabel(
        f"A dot a test, in one trial at $p(0)$ = {float(site['p0']):g}, $B$ = {float(site['B']):g}",
        fontsize=9,
    )
    shared_legend(figure)
    for handle in figure.legends[0].legend_handles:
        handle.set_sizes([30])  # type: ignore[union-attr]
