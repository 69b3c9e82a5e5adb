"""The paper's three figures, and the plain figure of errors against budget."""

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
from pipeline.results.model import settings_of, shared_problem
from pipeline.results.summary import contenders, main_metric, summarize

_SPLIT = 3  # The budget at which the paper parts its left and right panels.


def errors(figure: Figure, ds: xr.Dataset) -> None:
    best = summarize(contenders(ds))
    columns = min(best.sizes["p0"], 3)
    rows = -(-best.sizes["p0"] // columns)
    figure.set_size_inches(max(5.6, 3.4 * columns), 0.6 + 3.2 * rows)
    for number, p0 in enumerate(best["p0"].values[::-1], 1):
        axes = figure.add_subplot(rows, columns, number)
        _error_panel(axes, best.sel(p0=p0), main_metric(ds))
        axes.set_title(f"$p(0)$ = {p0:.3g}")
    shared_legend(figure)


def fig3(figure: Figure, ds: xr.Dataset) -> None:
    best, budgets = summarize(contenders(ds)), ds["B"].values
    halves = [slice(None, _SPLIT), slice(_SPLIT, None)]
    if not budgets.min() < _SPLIT < budgets.max():
        halves = [slice(None)]
    figure.set_size_inches(7.2, 0.4 + 2.7 * best.sizes["p0"])
    panels = figure.subplots(best.sizes["p0"], len(halves), squeeze=False)
    for number, ((row, column), axes) in enumerate(np.ndenumerate(panels)):
        p0 = best["p0"].values[::-1][row]
        _error_panel(axes, best.sel(p0=p0, B=halves[column]), main_metric(ds))
        axes.set_title(f"({chr(ord('a') + number % 26)})  $p(0)$ = {p0:g}", loc="left")
    figure.supxlabel("Bands are 95% intervals; most are narrower than their lines.", fontsize=8)
    shared_legend(figure)


def _error_panel(axes: Axes, best: xr.Dataset, metric: str) -> None:
    for name, style in styles(best["policy"].values).items():
        band(axes, best[metric].sel(policy=name), best[f"{metric}_se"].sel(policy=name), style)
    if best["B"].min() > 0:
        log_budgets(axes, best["B"])
    log_if_wide(axes)
    unit_cost = settings_of(best).get("model.miss_cost", 1) == 1
    axes.set(xlabel=BUDGET, ylabel="expected errors" if unit_cost else "expected loss")


def fig2(figure: Figure, ds: xr.Dataset) -> None:
    first = ds["beta"].sel(stage=0, B=ds["B"] > 0)
    first = first.sel(T=first["T"] > 1).dropna("T", how="all")
    if not first.sizes["T"]:
        raise InputError("fig2 shows olfc's β at T above 1 and B above 0, and the store has none")
    first = first.isel(T=slice(2))
    figure.set_size_inches(7.2, 3.1)
    panels = figure.subplots(1, first.sizes["T"], sharey=True, squeeze=False)[0]
    for letter, stages, axes in zip("ab", first["T"].values, panels, strict=False):
        for number, p0 in enumerate(first["p0"].values[::-1]):
            shares = first.sel(T=stages, p0=p0).dropna("B")
            axes.plot(shares["B"], shares, marker="os^vD"[number % 5], label=f"$p(0)$ = {p0:g}")
        log_budgets(axes, first["B"])
        axes.set(xlabel=BUDGET, ylim=(0, 1))
        axes.set_title(f"({letter})  $T$ = {stages}", loc="left")
    panels[0].set_ylabel(r"first-stage share, $\beta(0;T)$")
    shared_legend(figure)


def fig1(figure: Figure, ds: xr.Dataset) -> None:
    from pipeline.models.two_group.risk import bayes_risk  # numba is slow to import.

    p0 = float(ds["p0"][0])
    problem = shared_problem(ds, p0, "fig1")
    units = np.linspace(0, max(float(ds["B"].max()), 1), 4001)
    risk = bayes_risk(problem.prior, units, problem.noise_var, problem.miss_cost)
    # The steepest chord from u = 0 is the price at which measuring and not measuring tie.
    slopes = (risk[0] - risk[1:]) / units[1:]
    price, tied = slopes.max(), [0, 1 + slopes.argmax()]

    figure.set_size_inches(7.2, 3.0)
    left, right = figure.subplots(1, 2)
    left.plot(units, risk, color="#08306b", label="formula")
    if "na" in ds["policy"]:
        simulated = summarize(ds).sel(policy="na", p0=p0, T=1)["risk"] / problem.n
        left.plot(ds["B"], simulated, "o", color="#e69f00", label="simulated")
    left.legend()
    left.set(xlabel="units, $u$", ylabel="$R(u)$")
    left.set_title("(a)  The risk falls, but is not convex", loc="left")
    near = slice(2 * tied[1])
    lagrangian = risk + price * units
    right.plot(units[near], lagrangian[near], color="#08306b")
    right.axhline(lagrangian[0], color="0.5", linestyle=":")
    right.plot(units[tied], lagrangian[tied], "o", color="#de2d26", markersize=5)
    right.set(xlabel="units, $u$", ylabel=r"$R(u) + \lambda u$")
    right.set_title(rf"(b)  Two minimisers at $\lambda$ = {price:.3g}", loc="left")
    prior = problem.prior
    figure.supxlabel(
        rf"$p$ = {p0:g},  null $N$({prior.mu0:g}, {prior.var0:g}),  alternative $N$({prior.mu1:g}, "
        rf"{prior.var1:g}),  $\nu^2$ = {problem.noise_var:g},  $c$ = {problem.miss_cost:g}",
        fontsize=9,
    )
