"""Where the units went: each item's estimate against its units, coloured by verdict."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pipeline.experiment.experiment import Experiment

_MARKS = {1: ("#d55e00", "^"), 0: ("#0072b2", "o")}
_MOST_AS_SHAPES = 5000  # More would make a PDF slow to open.
_RARE = 0.05  # Rates are spread out round a boundary below this.
_AREA_OF_ONE, _LARGEST_AREA = 14, 500  # In square points.
_ALIKE = 1e-3  # Estimates nearer than this share of the axis get one mark.


def draw_verdicts(axes: Axes, experiment: Experiment, verdicts: pd.DataFrame) -> None:
    """Items that would hide one another get one mark, which grows with their number."""
    state, question = experiment.state, experiment.plan.question
    if "estimate" not in verdicts:
        verdicts = verdicts.assign(estimate=state.mean, units=state.spent)
    boundaries = experiment.plan.approach.boundaries(state)
    plain = FuncFormatter(lambda value, _: f"{value:,.10g}")
    is_rate = question.get("scale") == [0, 1] and "arms" not in question
    if is_rate and boundaries and 0 < boundaries[0] < _RARE:
        first_tick = 10.0 ** math.floor(math.log10(boundaries[0] / 10))
        axes.set_xscale("symlog", linthresh=first_tick, linscale=0.6)
        axes.set_xlim(0, 1.3)
        axes.xaxis.set_major_formatter(plain)
    marks = _marks(axes, verdicts[verdicts["units"] > 0])
    most = int(marks["items"].to_numpy().max(initial=1))
    power = min(1.0, math.log(_LARGEST_AREA / _AREA_OF_ONE, max(most, 2)))
    yes, legend = experiment.plan.approach.wanted, []
    for decision, name in ((1, yes), (0, f"not {yes}")):
        own, (colour, marker) = marks[marks["decision"] == decision], _MARKS[decision]
        axes.scatter(
            own["estimate"],
            own["units"],
            s=_AREA_OF_ONE * own["items"] ** power,
            color=colour,
            marker=marker,
            alpha=0.6,
            linewidths=0,
            rasterized=len(marks) > _MOST_AS_SHAPES,
        )
        count = (verdicts["decision"] == decision).sum()
        legend.append(_key(f"{name} ({count:,})", 4 * _AREA_OF_ONE, colour, marker))
    if most > 1:
        counts = sorted({1, round(math.sqrt(most)), most})
        sizes = [_key(f"{count:,}", _AREA_OF_ONE * count**power) for count in counts]
        axes.figure.legend(
            handles=sizes, title="items", loc="outside right center", labelspacing=2, frameon=False
        )
    ncols = 2 if len(yes) < 20 else 1
    axes.legend(
        handles=legend, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=ncols, frameon=False
    )
    for boundary in boundaries:
        axes.axvline(boundary, color="0.4", linewidth=0.8, linestyle="--", zorder=0)
    axes.set_yscale("log")
    axes.margins(y=0.08)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(plain)
    axes.yaxis.set_minor_formatter(NullFormatter())
    unseen = (verdicts["units"] == 0).sum()
    note = f" (not shown: {unseen:,} without units)" if unseen else ""
    what = "difference between the arms" if "arms" in question else "mean"
    axes.set(xlabel=f"estimate of the item's {what}{note}", ylabel="units")
    axes.spines[["top", "right"]].set_visible(False)


def _marks(axes: Axes, verdicts: pd.DataFrame) -> pd.DataFrame:
    """The `decision`, `units`, `estimate` and number of `items` of each mark."""
    places = axes.xaxis.get_transform().transform(verdicts["estimate"].to_numpy())
    width = _ALIKE * (np.ptp(places) if places.size else 0) or 1
    alike = verdicts.assign(place=np.rint(places / width)).groupby(["decision", "units", "place"])
    return alike["estimate"].agg(estimate="mean", items="size").reset_index()


def _key(label: str, area: float, colour: str = "0.5", marker: str = "o") -> Line2D:
    size = math.sqrt(area)
    return Line2D([], [], ls="", marker=marker, ms=size, mew=0, c=colour, alpha=0.6, label=label)
