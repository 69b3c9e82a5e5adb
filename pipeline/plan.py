"""Plan and run a real experiment: `python -m pipeline.plan fit|size|next|decide|run`."""

import argparse
import io
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.common.terminal import as_process, exit_status, say
from pipeline.common.version import VERSION
from pipeline.experiment.printing import frame_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from pipeline.experiment.experiment import Experiment
    from pipeline.runtime.spec import ClusterSpec

_SINGLE = {"above": "ask which means are above X", "below": "or below X"}
_PAIRS = {
    "between": "or between these",
    "outside": "or outside them",
    "scale": "the least and the greatest rating",
}


class _PairsFormatter(argparse.HelpFormatter):
    """A pair may be typed as one word or two, which argparse would show as a list."""

    def _format_args(self, action: argparse.Action, default_metavar: str) -> str:
        return (
            "LOW HIGH" if action.dest in _PAIRS else super()._format_args(action, default_metavar)
        )


def _fit(arguments: argparse.Namespace) -> None:
    from pipeline.experiment.pilot import fit
    from pipeline.tables.keys import KEYS, TableKeys

    keys = TableKeys.from_flags(**{key: getattr(arguments, key) for key in KEYS}).settings
    keys |= {name: getattr(arguments, name) for name in ("hits", "kind", "noise_var", *_SINGLE)}
    keys |= {name: _pair(getattr(arguments, name)) for name in _PAIRS}
    fitted = fit(arguments.pilot, arguments.labels, arguments.miss_cost, **keys)
    print(fitted.as_yaml())
    if arguments.plot:
        _save_figure(arguments.plot, fitted.plot)


def _size(arguments: argparse.Namespace) -> None:
    from pipeline.experiment.plans import Plan
    from pipeline.experiment.steps import size

    frame = size(Plan.read(arguments.plan), arguments.loss, *arguments.readings)
    if frame.empty:
        print(f"Out of reach. The least loss that can be had is {frame.attrs['least_loss']:.4g}.")
        return
    budgets = [f"{budget:.0f}" if budget > 999 else f"{budget:.4g}" for budget in frame["budget"]]
    savings = frame["saving"].map("{:.0%}".format, na_action="ignore")
    print(frame_table(frame.assign(budget=budgets, saving=savings)))
    if "replayed" in frame:
        say(f"A replay gives no item more than the pilot's {frame.attrs['replay_cap']} replicates.")


def _next(arguments: argparse.Namespace) -> None:
    from pipeline.experiment.plans import Plan
    from pipeline.experiment.steps import next_stage

    plan = Plan.read(arguments.plan)
    frame = next_stage(plan, *arguments.readings)
    _print_csv(frame)
    if not frame.empty:
        units, facts = frame["units"], frame.attrs
        spending = f"{units.sum():,.10g} of the {facts['budget_left']:,.10g} units left"
        if "price" in facts:
            price = f"{facts['price']:,.6g} of the {facts['budget_left']:,.6g} left"
            spending = f"{units.sum():,.10g} units for {price}"
        say(
            f"Stage {facts['stage']} of {plan.stages}, by {facts['policy']}: {spending}, on "
            f"{frame['item'][units > 0].nunique():,} of {frame['item'].nunique():,} items"
        )
        if "batches" in frame and frame["batches"].max() > 1:
            say(
                "Spread each item's units over its number of `batches`: separate processes, "
                "plates or days. Name them in a column `batch` of the readings."
            )


def _decide(arguments: argparse.Namespace) -> None:
    from pipeline.experiment.experiment import Experiment
    from pipeline.experiment.plans import Plan

    plan = Plan.read(arguments.plan)
    fdr = fields.optional(fields.fraction, "fdr", arguments.fdr)
    experiment = Experiment.of(plan, arguments.readings, fields.MOST_STAGES, may_be_empty=False)
    _conclude(experiment, fdr, arguments.plot)


def _run(arguments: argparse.Namespace) -> None:
    from pipeline.common.usercode.loading import find
    from pipeline.experiment.measuring.conductor import carry_out
    from pipeline.experiment.measuring.status import comparison
    from pipeline.experiment.plans import Plan

    plan = Plan.read(arguments.plan)
    fdr = fields.optional(fields.fraction, "fdr", arguments.fdr)
    calling, cluster = plan.calling.but(**vars(arguments)), _cluster(arguments)
    with _stdout_to_stderr():
        measure = find("--measure", arguments.measure, [Path(arguments.plan).absolute().parent])
        experiment = carry_out(
            plan, measure, arguments.journal, calling, arguments.same_measurement, cluster
        )
    say(comparison(experiment))
    _conclude(experiment, fdr, arguments.plot)


def _cluster(arguments: argparse.Namespace) -> "ClusterSpec | None":
    if not arguments.overrides:
        return None
    for override in arguments.overrides:
        if not override.lstrip("+~").startswith(("cluster=", "cluster.")):
            raise InputError(
                f"{override} is not a cluster's setting, such as cluster=slurm; the experiment's "
                "keys go in the plan"
            )
    from pipeline.config.cluster import cluster_spec
    from pipeline.config.compose import compose_config, user_folders

    config = compose_config(arguments.overrides, user_folders(arguments.config_dir))
    return cluster_spec(config.get("cluster"))


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """What the user's code prints, here or in a local worker, would spoil the table of verdicts."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _conclude(experiment: "Experiment", fdr: float | None, plot: str | None) -> None:
    frame = experiment.verdicts(fdr)
    _print_csv(frame)
    if sentence := frame.attrs["shared_errors"]:
        say(sentence)
    called = experiment.plan.approach.wanted
    say(
        f"{frame['decision'].sum():,} of {len(frame):,} items called {called}. Expected false "
        f"alarms: {frame.attrs['false_alarms']:.1f}; expected misses: {frame.attrs['misses']:.1f}"
    )
    if plot:
        from pipeline.experiment.chart import draw_verdicts

        _save_figure(plot, lambda axes: draw_verdicts(axes, experiment, frame))


def _save_figure(path: str, draw: Callable[["Axes"], object]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(figure.subplots())
    try:
        figure.savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        raise InputError(f"--plot {path} cannot be written: {error}") from None
    say(f"Figure: {path}")


def _print_csv(frame: "pd.DataFrame") -> None:
    from pipeline.tables.export import write_csv

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # A redirect on Windows would mangle names.
    write_csv(frame, sys.stdout)


def _pair(words: list[str] | None) -> list[str] | None:
    """Two numbers, whether typed as `1 5`, `1,5` or `[1, 5]`."""
    return words and " ".join(words).strip("[]").replace(",", " ").split()


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m pipeline.plan",
        description="Plan and run an experiment from your own measurements. Tables may be CSV, "
        "TSV, xlsx, JSON, JSON Lines or Parquet, gzipped or not.",
    )
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(function: object, name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        sub.set_defaults(function=function)
        sub.formatter_class = _PairsFormatter
        if name != "fit":
            sub.add_argument("plan", help="the plan's YAML file")
        return sub

    fit = command(_fit, "fit", "learn the two groups, or with --kind the means, from a pilot")
    fit._negative_number_matcher = re.compile(r"-\.?\d")  # argparse takes -1e-3 for a flag.
    fit.add_argument("pilot", help="replicates, with the columns item,value")
    fit.add_argument("--labels", metavar="FILE", help="the truth, with the columns item,label")
    fit.add_argument(
        "--miss-cost", metavar="C", default=1.0, help="for the replay's loss (default: 1)"
    )
    fit.add_argument("--plot", metavar="FILE", help="draw the fit over the data")
    fit.add_argument("--hits", choices=("low", "high"), help="which unlabelled group is wanted")
    tables = fit.add_argument_group("reading the tables")
    tables.add_argument("--columns", action="append", help="as in '{item: GENE, value: [A, B]}'")
    tables.add_argument("--where", action="append", help="only these rows, as in model=small")
    tables.add_argument("--missing", action="append", help="a lost reading's code, as in -999")
    tables.add_argument("--values", action="append", help="your words for readings, as in C=1,I=0")
    tables.add_argument("--header", choices=("true", "false"), help="false if there is none")
    tables.add_argument("--records", help="where the rows are in a JSON document")
    tables.add_argument("--encoding", help="for text that is not UTF-8, UTF-16 or cp1252")
    tables.add_argument("--accept", action="append", help="a harmless sign that an error named")
    question = fit.add_argument_group("a threshold question, in place of the two groups")
    question.add_argument("--kind", help="binary, rating (with --scale) or continuous")
    for name, meaning in _SINGLE.items():
        question.add_argument(f"--{name}", metavar="X", help=meaning)
    for name, meaning in _PAIRS.items():
        question.add_argument(f"--{name}", nargs="+", help=meaning)
    question.add_argument(
        "--noise-var", metavar="V", help="a reading's variance, if no item has two"
    )
    size = command(_size, "size", "find the budget that reaches a target loss")
    size.add_argument("--loss", help="false alarms + miss_cost × misses (default: the plan's)")
    size.add_argument("readings", nargs="*", help="a first stage's, in place of a pilot")
    readings = "all readings so far, with the columns item,stage,value"
    following = command(_next, "next", "print the coming stage's units for each item")
    following.add_argument("readings", nargs="*", help=readings)
    decide = command(_decide, "decide", "print each item's probability and verdict")
    decide.add_argument("readings", nargs="+", help=readings)
    run = command(_run, "run", "measure by calling your function, stage by stage, and decide")
    run.add_argument(
        "overrides", nargs="*", metavar="cluster=NAME", help="and cluster.KEY=VALUE, as in a study"
    )
    run.add_argument(
        "--measure",
        required=True,
        metavar="FILE.FUNCTION",
        help="takes (item, units, rng), and returns one value a unit",
    )
    run.add_argument(
        "--journal",
        default="readings.csv",
        metavar="FILE",
        help="gets each reading, and is resumed from (default: readings.csv)",
    )
    run.add_argument("--concurrency", metavar="N", help="calls at once (default: one a core)")
    run.add_argument("--retries", metavar="N", help="further tries of a failed call (default: 3)")
    run.add_argument("--timeout", metavar="SECONDS", help="for one call (default: none)")
    run.add_argument(
        "--same-measurement",
        action="store_true",
        help="carry on a journal that a function of another name began",
    )
    run.add_argument("--config-dir", metavar="DIR", help="with cluster/NAME.yaml (default: ./conf)")
    for sub in (decide, run):
        sub.add_argument("--fdr", help="give the longest list within this false discovery rate")
        sub.add_argument("--plot", metavar="FILE", help="draw each item's estimate and units")
    arguments, more = parser.parse_known_args(argv)
    words = getattr(arguments, "readings", getattr(arguments, "overrides", None))
    if more and (any(word.startswith("-") for word in more) or words is None):
        parser.error(f"unrecognized arguments: {' '.join(more)}")
    if words is not None:  # argparse takes no more of them after an option.
        words += more
    return exit_status(lambda: arguments.function(arguments))


if __name__ == "__main__":
    as_process(main)
