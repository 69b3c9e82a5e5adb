"""One look for all figures: a colour a policy family, and a shade and marker a stage count."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import NDArray

from pipeline.policies.catalogue import POLICIES
from pipeline.reporting.contenders import Contender
from pipeline.store.schema import MARKS

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.92",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # Journals refuse matplotlib's default, Type 3.
}

BUDGET = "budget per test, $B$"
EXAMPLE = {"p0": 0.01, "B": 10, "T": 4}  # For panels of one site; the nearest is taken.
_SPARE = ("#8450b5", "#8c564b", "#17becf", "#cc79a7", "#bcbd22", "#7f7f7f", "#005f45", "#ff6f00")
_RINGS = {"failed": "x", "unfinished": "o", "mended": "s"}

Style = dict[str, Any]


def styles(contenders: Sequence[Contender]) -> dict[str, Style]:
    """Line properties by name. A family has one colour, with a shade a stage count."""
    families: dict[str, list[Contender]] = {}
    for each in contenders:
        families.setdefault(each.family, []).append(each)
    taken = {colour for each in contenders if each.entry for colour in each.entry.colours}
    spare = itertools.cycle([colour for colour in _SPARE if colour not in taken] or _SPARE)
    found = {}
    for members in families.values():
        entry = members[0].entry
        colours = entry.colours if entry and entry.colours else (next(spare),)
        for each, colour in zip(members, _shades(colours, members), strict=True):
            found[each.name] = {"color": colour, "label": plain(each.title)} | _line(each)
    return found


def family_styles(contenders: Sequence[Contender]) -> dict[str, Style]:
    """For lines along T: by family, in the style of its middle stage count."""
    families = [[c for c in contenders if c.family == each.family] for each in contenders]
    middles = list(dict.fromkeys(members[len(members) // 2] for members in families))
    return {
        each.family: style | {"label": plain(each.family_title)}
        for each, style in zip(middles, styles(middles).values(), strict=True)
    }


def _shades(colours: Sequence[str], members: Sequence[Contender]) -> list[Any]:
    steps = [(each.stages or 0) - 2 for each in members]
    if len(colours) > 1 and all(0 <= step < len(colours) for step in steps):
        return [colours[step] for step in steps]
    middle = colours[len(colours) // 2]
    if len(members) == 1:
        return [middle]
    rgb = np.array(to_rgb(middle))
    lightness = np.linspace(0.4, -0.45, len(members))
    return [tuple(rgb + (1 - rgb) * x if x > 0 else rgb * (1 + x)) for x in lightness]


def _line(contender: Contender) -> Style:
    if contender.sequential:
        return {"linestyle": "-.", "marker": "*", "markersize": 5}
    if not contender.at_best:
        if contender.name == contender.family:
            return {"linestyle": ":", "marker": "."}
        return {"marker": "os^PX*"[((contender.stages or 0) - 2) % 6]}
    # Twins share a colour and a marker, and the plainer one is hollow.
    colours = POLICIES[contender.family].colours
    groups = list(dict.fromkeys(entry.colours for entry in POLICIES.values() if entry.at_best))
    *plainer, _ = (name for name, entry in POLICIES.items() if entry.colours == colours)
    hollow = {"linestyle": "--", "markerfacecolor": "white"} if contender.family in plainer else {}
    return {"marker": "vDph"[groups.index(colours) % 4]} | hollow


def plain(text: object) -> str:
    """Users' text, which matplotlib must neither typeset as mathematics nor take for hidden."""
    return re.sub("^_", " _", str(text).replace("$", r"\$"))


def band(axes: Axes, line: xr.Dataset, style: Style) -> None:
    """`mean` with its 95% band along the one dimension, skipping what was not run.

    Points in doubt are ringed.
    """
    known = np.isfinite(line["mean"].values)
    x, y = line[line["mean"].dims[0]].values[known], line["mean"].values[known]
    if x.size:
        half = 1.96 * line["error"].values[known]
        axes.plot(x, y, **style)
        if x.size > 1:
            axes.fill_between(x, y - half, y + half, color=style["color"], alpha=0.2, linewidth=0)
        else:
            axes.vlines(x, y - half, y + half, style["color"], alpha=0.3, linewidth=4)
        ring(axes, x, y, {name: line[name].values[known] for name in MARKS})


def ring(axes: Axes, x: NDArray[Any], y: NDArray[Any], marks: Mapping[str, NDArray[Any]]) -> None:
    for name, counts in marks.items():
        if (marked := counts > 0).any():
            colours: Style = (
                {"color": "black"}
                if name == "failed"
                else {"facecolor": "none", "edgecolor": "black"}
            )
            axes.scatter(
                x[marked],
                y[marked],
                70,
                marker=_RINGS[name],
                linewidths=0.9,
                label=name,
                gid="mark",
                zorder=3,
                **colours,
            )


def log_x(axes: Axes, labels: xr.DataArray) -> None:
    axes.set_xscale("log")
    if labels.size <= 8:
        axes.set_xticks(labels.values)
        axes.set_xticks([], minor=True)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))


def log_if_wide(axes: Axes, span: float = 8) -> None:
    """A logarithmic y axis with plain numbers, if the lines' values differ by that factor."""
    values = np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in axes.lines)])
    values = values[~np.isnan(values)]
    if not values.size or not 0 < values.min() < values.max() / span:
        return
    decades = np.log10(values.max() / values.min())
    axes.set_yscale("log")
    steps = (1,) if decades > 2.5 else (1, 2, 5) if decades > 0.8 else (1, 1.5, 2, 3, 4, 6)
    axes.yaxis.set_major_locator(LogLocator(subs=steps))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def shared_legend(figure: Figure) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries = entries | {k: v for k, v in zip(labels, handles, strict=True) if k not in entries}
    for name in MARKS:  # These come last.
        if name in entries and entries[name].get_gid() == "mark":
            entries[f"{name} trials" if name != "mended" else "mended policy"] = entries.pop(name)
    widths = [0.5 + 0.068 * len(label) for label in entries]
    for rows in range(1, len(entries) + 2):
        columns = np.array_split(widths, max(-(-len(entries) // rows), 1))
        if sum(max(column, default=0) for column in columns) <= figure.get_figwidth():
            break
    figure.set_figheight(figure.get_figheight() + 0.18 * (rows - 1))
    figure.legend(
        entries.values(),
        entries,
        loc="outside upper center",
        ncols=len(columns),
        columnspacing=1.0,
        handletextpad=0.5,
    )


def footnote(figure: Figure, text: str, unseen: Sequence[str] = ()) -> None:
    """`unseen` are the contenders that lack a point because no trial of it finished."""
    if unseen:
        text += f" No trial finished at some points of {plain(', '.join(unseen))}."
    if text:
        figure.supxlabel(text.strip(), fontsize=8, wrap=True)
