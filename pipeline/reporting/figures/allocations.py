"""A picture of the optimal policy beside OLFC."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pipeline.common.errors import InputError
from pipeline.policies.catalogue import POLICIES
from pipeline.reporting.figures.style import EXAMPLE, shared_legend
from pipeline.reporting.model import settings_of, shared_problem


def policy(figure: Figure, ds: xr.Dataset) -> None:
    """One trial of each policy on the same draw. The store holds no tables, so one is solved."""
    from pipeline.models.two_group.bound import MOST_STAGES
    from pipeline.numerics.streams import SCORING
    from pipeline.policies.interface import BasePolicy
    from pipeline.policies.olfc import OpenLoopFeedback
    from pipeline.policies.optimal import Following
    from pipeline.simulation.trial import play

    site = ds["beta"].sel(p0=EXAMPLE["p0"], B=EXAMPLE["B"], method="nearest")
    site = site.sel(T=(site["T"] > 1) & (site["T"] <= MOST_STAGES)).dropna("T", how="all")
    if not site.sizes["T"]:
        raise InputError("the policy figure needs olfc at two or more stages")
    site = site.sel(T=EXAMPLE["T"], method="nearest")
    stages, problem = int(site["T"]), shared_problem(ds, float(site["p0"]), "the policy figure")
    budget = problem.budget_for(float(site["B"]))
    draw = problem.draw((settings_of(ds)["seed"], SCORING, 0, 0))
    rivals: dict[str, BasePolicy] = {
        "olfc": OpenLoopFeedback(tuple(site.values[:stages])),
        "optimal": Following(problem.program(budget, stages)),
    }
    figure.set_size_inches(max(3.1 * (stages - 1), 5.6), 3.5)
    panels = figure.subplots(1, stages - 1, squeeze=False)[0]
    for name, rival in rivals.items():
        states = list(play(rival, problem, draw, budget, stages))
        units, entry = states[-1].units, POLICIES[name]
        label = f"{entry.title} (stage 1: {units[0].max():.3g} units a test)"
        for stage, axes in enumerate(panels, 1):
            evidence = states[stage].log_odds
            near = np.abs(evidence) < 14
            axes.scatter(
                evidence[near],
                units[stage][near],
                5,
                entry.colours[1],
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
