"""Draws the README's figure: `python -m docs.readme_figure DATA_FOLDER`."""

import sys
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from benchmarks.threshold import recorded, trials
from pipeline.policies.learnt import Learnt
from pipeline.policies.uniform import Uniform
from pipeline.reporting.figures.style import STYLE

RUNS, STAGES, SHOWN = 100, 3, 16
STAGED, EQUAL = np.array([4, 8, 16, 32, 64]), np.array([4, 8, 16, 32, 64, 128])
GREY, PURPLE = "0.4", "#6a3d9a"


def main(folder: Path) -> None:
    model = recorded(folder, "MATH, llama-3.1-8B-instruct")
    staged = [trials(Learnt(), model, each, STAGES, RUNS)["errors"].mean() for each in STAGED]
    equal = [trials(Uniform(), model, each, 1, RUNS)["plain"].mean() for each in EQUAL]
    wrong, spent = staged[STAGED.tolist().index(SHOWN)], SHOWN * model.n
    needed = model.n * np.exp(np.interp(-np.log(wrong), -np.log(equal), np.log(EQUAL)))

    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for budgets, errors, colour, label, offset, side in (
        (EQUAL, equal, GREY, "Sampling every problem equally", (10, 4), "left"),
        (STAGED, staged, PURPLE, "This package,\nin three stages", (10, -48), "right"),
    ):
        axes.plot(budgets * model.n, errors, "o-", color=colour, linewidth=2, markersize=5)
        at = budgets[1] * model.n, errors[1]
        axes.annotate(label, at, offset, textcoords="offset points", color=colour, ha=side)
    axes.annotate("", (spent, wrong), (needed, wrong), arrowprops={"arrowstyle": "->"})
    saving = f"As few errors, with\n{1 - spent / needed:.0%} fewer samples"
    axes.annotate(saving, (needed, wrong), (6, 8), textcoords="offset points")
    axes.set_title("Which of 500 MATH problems does Llama 3.1 8B solve more often than not?")
    axes.set(xscale="log", xticks=EQUAL * model.n, ylim=0, xlim=(1700, 75_000))
    axes.set(xlabel="answers sampled from the model", ylabel="problems judged wrongly")
    axes.xaxis.set(major_formatter=StrMethodFormatter("{x:,.0f}"), minor_formatter=NullFormatter())
    axes.tick_params(which="minor", length=0)
    figure.savefig(Path(__file__).parent / "figures" / "saving.png", dpi=130)
    print(f"{wrong:.1f} errors with {spent:,} samples; sampling equally needs {needed:,.0f}")
    print(f"At {spent:,} samples, sampling equally makes {equal[EQUAL.tolist().index(SHOWN)]:.1f}")


if __name__ == "__main__":
    with mpl.rc_context(STYLE | {"font.size": 11, "axes.titlesize": 11.5}):
        main(Path(sys.argv[1]))
