"""The paper's three figures."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pipeline.common.errors import InputError
from pipeline.reporting.figures.errors import lines_panel
from pipeline.reporting.figures.style import BUDGET, footnote, log_x, ring, shared_legend
from pipeline.reporting.model import p0_title, shared_problem
from pipeline.reporting.pivot import pivot_of
from pipeline.reporting.summary import means
from pipeline.store.schema import MARKS

_SPLIT = 3  # The budget at which the paper parts its left and right panels.


def fig3(figure: Figure, ds: xr.Dataset) -> None:
    pivot, budgets = pivot_of(ds), ds["B"].values
    halves = [slice(None, _SPLIT), slice(_SPLIT, None)]
    if not budgets.min() < _SPLIT < budgets.max():
        halves = [slice(None)]
    figure.set_size_inches(7.2, 0.4 + 2.7 * ds.sizes["p0"])
    panels = figure.subplots(ds.sizes["p0"], len(halves), squeeze=False)
    for number, ((row, column), axes) in enumerate(np.ndenumerate(panels)):
        p0 = ds["p0"].values[::-1][row]
        lines_panel(axes, pivot, pivot.summary.sel(p0=p0, B=halves[column]), "B")
        axes.set_title(f"({chr(ord('a') + number % 26)})  {p0_title(ds)} = {p0:.4g}", loc="left")
    footnote(figure, "Bands are 95% intervals; most are narrower than their lines.", pivot.unseen())
    shared_legend(figure)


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
        log_x(axes, first["B"])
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
    if "na" in ds["policy"] and 1 in ds["T"]:
        uniform = means(ds.sel(policy="na", p0=p0, T=1), ["risk"])
        simulated = uniform["risk"].values / problem.n
        left.plot(ds["B"], simulated, "o", color="#e69f00", label="simulated")
        ring(left, ds["B"].values, simulated, {name: uniform[name].values for name in MARKS})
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
