"""Where the units went: each item's estimate against its units, coloured by verdict."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pipeline.experiment.experiment import Experiment

_MARKS = {0: ("#0072b2", "o"), 1: ("#d55e00", "^")}
_MOST_AS_SHAPES = 5000  # More would make a PDF slow to open.
_RARE = 0.05  # Rates are spread out round a boundary below this.


def draw_verdicts(axes: Axes, experiment: Experiment, verdicts: pd.DataFrame) -> None:
    estimates, question = experiment.estimates(), experiment.plan.question
    measured = estimates["units"].to_numpy() > 0
    yes = str(getattr(experiment.plan.approach, "question", "alternative"))
    for decision, name in ((1, yes), (0, f"not {yes}")):
        called = verdicts["decision"].to_numpy() == decision
        colour, marker = _MARKS[decision]
        axes.scatter(
            estimates["estimate"][called & measured],
            estimates["units"][called & measured],
            s=14,
            color=colour,
            marker=marker,
            alpha=0.6,
            linewidths=0,
            rasterized=len(estimates) > _MOST_AS_SHAPES,
            label=f"{name} ({called.sum():,})",
        )
    boundaries = question.get("boundaries", ())
    for boundary in boundaries:
        axes.axvline(boundary, color="0.4", linewidth=0.8, linestyle="--", zorder=0)
    plain = FuncFormatter(lambda value, _: f"{value:,.10g}")
    if question.get("scale") == [0, 1] and boundaries and boundaries[0] < _RARE:
        axes.set_xscale("symlog", linthresh=boundaries[0] / 10, linscale=0.5)
        axes.set_xlim(0, 1.1)
        axes.xaxis.set_major_formatter(plain)
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(plain)
    axes.yaxis.set_minor_formatter(NullFormatter())
    unseen = "" if measured.all() else f" (not shown: {(~measured).sum():,} without units)"
    axes.set(xlabel=f"estimate of the item's mean{unseen}", ylabel="units")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, markerscale=2)
