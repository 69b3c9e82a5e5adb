"""Draws the figure in threshold.md: `python -m docs.threshold_figure DATA_FOLDER`."""

import sys
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from benchmarks.threshold import recorded, trials
from pipeline.policies.learnt import Learnt
from pipeline.policies.uniform import Uniform
from pipeline.reporting.figures.style import STYLE

# The title, the budgets, the trials at each, and the ticks for errors.
PANELS = {
    "MATH, llama-3.1-8B-instruct": (
        "Which of 500 MATH problems does Llama 3.1 8B\nsolve more often than not?",
        *((4, 8, 16, 32, 64), 60, (5, 10, 20, 40, 60)),
    ),
    "captions": (
        "Which of 2,930 captions have\na mean rating above 1.4017?",
        *((10, 20, 40, 80, 160), 12, (100, 200, 400, 700)),
    ),
}


def main(folder: Path) -> None:
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), PANELS, strict=True):
        model, (title, budgets, count, ticks) = recorded(folder, name), PANELS[name]
        uniform = [trials(Uniform(), model, each, 1, count) for each in budgets]
        learnt = [trials(Learnt(), model, each, 3, count) for each in budgets]
        for label, runs, column, look in (
            ("uniform, plain means", uniform, "plain", {"color": "0.6", "marker": "s"}),
            ("uniform, learnt decisions (na)", uniform, "errors", {"color": "0.15", "marker": "."}),
            ("learnt, 3 stages", learnt, "errors", {"color": "#6a3d9a", "marker": "o"}),
        ):
            means, errors = (
                [getattr(run[column], how)() for run in runs] for how in ("mean", "sem")
            )
            axes.errorbar(budgets, means, errors, label=label, **look)
        promised = [run["promised"].mean() for run in learnt]
        axes.plot(
            budgets, promised, "x", color="#e69f00", ms=6, zorder=5, label="what learnt promised"
        )
        bounds = [model.program(each * model.n, 3).bound for each in budgets]
        axes.plot(budgets, bounds, "--", color="#de2d26", linewidth=1, label="bound, 3 stages")
        axes.set(title=title, xscale="log", yscale="log", xticks=budgets, yticks=ticks)
        axes.set(xlabel="readings per item, $B$", ylabel="wrong answers")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    figure.axes[0].legend(loc="lower left")
    figure.savefig(Path(__file__).parent / "figures" / "threshold.png", dpi=130)


if __name__ == "__main__":
    with mpl.rc_context(STYLE):
        main(Path(sys.argv[1]))
