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

_SINGLE = {
    "above": "ask which items have a true mean above X",
    "below": "ask which have one below X",
}
_PAIRS = {
    "between": "ask which have one between LOW and HIGH",
    "outside": "ask which have one below LOW or above HIGH",
    "scale": "the least and the greatest rating",
}


def _fit(arguments: argparse.Namespace) -> None:
    from pipeline.experiment.pilot import fit
    from pipeline.tables.keys import KEYS, TableKeys

    keys = TableKeys.from_flags(**{key: getattr(arguments, key) for key in KEYS}).settings
    keys |= {name: getattr(arguments, name) for name in ("hits", "kind", "noise_var", *_SINGLE)}
    keys |= {name: getattr(arguments, name) for name in _PAIRS}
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
    if "na" in frame["policy"].tolist():
        say("The policy `na` gives every item the same units, and each saving is against it.")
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
                "Spread each item's units over as many processes, plates or days as `batches` says."
            )
            if not plan.keys.names("batch"):
                say("Name each reading's batch in a column `batch`.")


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
    if sentence := frame.attrs.get("shared_errors"):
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


def _shielded(word: str) -> str:
    """argparse would take a number such as -1e-3 for a flag, but not after a space."""
    return f" {word}" if re.fullmatch(r"-[\d.]+[eE][-+]?\d+", word) else word


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m pipeline.plan",
        description="Get a yes or a no for each of many items, from noisy readings that you pay "
        "for. You measure in a few stages, and each goes to the items that are still in doubt. A "
        "plan is a YAML file with the items, the question and the budget.",
        epilog="Tables may be CSV, TSV, xlsx, JSON, JSON Lines or Parquet, gzipped or not. Each "
        "command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(function: object, name: str, summary: str, more: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}. {more}")
        sub.set_defaults(function=function)
        if name != "fit":
            sub.add_argument("plan", help="the plan's YAML file")
        return sub

    fit = command(
        _fit,
        "fit",
        "learn what the items are like from a pilot",
        "A pilot is a small trial with several readings of each of some items. With --kind, fit "
        "describes their true means. Without it, fit finds two Gaussian groups of items. Either "
        "way, it prints lines to paste into a plan.",
    )
    fit.add_argument("pilot", help="a table of readings, with the columns item,value")
    fit.add_argument("--labels", metavar="FILE", help="known answers, with the columns item,label")
    fit.add_argument(
        "--miss-cost",
        metavar="C",
        default=1.0,
        help="how many false alarms a miss is worth, when two groups are checked against --labels "
        "(default: 1)",
    )
    fit.add_argument("--plot", metavar="FILE", help="draw the fit, into a .png, .pdf or .svg file")
    fit.add_argument(
        "--hits",
        choices=("low", "high"),
        help="which of two groups you want to find, if there are no labels (default: high)",
    )
    tables = fit.add_argument_group("reading the tables")
    tables.add_argument(
        "--columns",
        action="append",
        help="your titles for the columns, as in '{item: GENE, value: [A, B]}'",
    )
    tables.add_argument("--where", action="append", help="read only these rows, as in model=small")
    tables.add_argument("--missing", action="append", help="a lost reading's code, as in -999")
    tables.add_argument("--values", action="append", help="your words for readings, as in C=1,I=0")
    tables.add_argument(
        "--header", choices=("true", "false"), help="false if no row has the titles"
    )
    tables.add_argument("--records", help="where the rows are in a JSON document")
    tables.add_argument("--encoding", help="for text that is not UTF-8, UTF-16 or cp1252")
    tables.add_argument(
        "--accept", action="append", help="turn off a check, by the name that its error gives"
    )
    question = fit.add_argument_group("a threshold question, in place of the two groups")
    question.add_argument(
        "--kind", help="what a reading is: binary, rating (with --scale), count or continuous"
    )
    for name, meaning in _SINGLE.items():
        question.add_argument(f"--{name}", metavar="X", help=meaning)
    for name, meaning in _PAIRS.items():
        question.add_argument(f"--{name}", nargs=2, metavar=("LOW", "HIGH"), help=meaning)
    question.add_argument(
        "--noise-var",
        metavar="V",
        help="the variance of one continuous reading, needed only if no item has two readings",
    )
    size = command(
        _size,
        "size",
        "find the budget that reaches a target loss",
        "The loss is the number of false alarms plus the plan's miss_cost times the number of "
        "misses, so by default it is the number of wrong verdicts.",
    )
    size.add_argument("--loss", help="the expected loss to reach (default: the plan's)")
    size.add_argument(
        "readings", nargs="*", help="tables of readings to learn from, if the plan has no pilot"
    )
    readings = "tables of all the readings so far, with the columns item,stage,value"
    following = command(
        _next,
        "next",
        "say what to measure in the coming stage",
        "It prints a CSV table in which `units` is the number of readings to take of each item. "
        "For the first stage, give no readings.",
    )
    following.add_argument("readings", nargs="*", help=readings)
    decide = command(
        _decide,
        "decide",
        "give each item's verdict",
        "It prints a CSV table with each item's `decision`, 1 for yes and 0 for no, and its "
        "`probability` of a yes. It also says how many verdicts are expected to be wrong.",
    )
    decide.add_argument("readings", nargs="+", help=readings)
    run = command(
        _run,
        "run",
        "measure by calling your function, stage by stage, and decide",
        "If the run stops, the same command carries on where it left off.",
    )
    run.add_argument(
        "overrides",
        nargs="*",
        metavar="cluster=NAME",
        help="where the calls run, with any cluster.KEY=VALUE (default: this machine)",
    )
    run.add_argument(
        "--measure",
        required=True,
        metavar="FILE.FUNCTION",
        help="your function, such as lab.measure in lab.py. It takes (item, units, rng), and "
        "also arm if the plan has arms, and returns `units` readings",
    )
    run.add_argument(
        "--journal",
        default="readings.csv",
        metavar="FILE",
        help="the CSV file in which every reading is saved (default: readings.csv)",
    )
    run.add_argument(
        "--concurrency",
        metavar="N",
        help="calls to make at once (default: the plan's, or one for each core)",
    )
    run.add_argument(
        "--retries", metavar="N", help="further tries of a failed call (default: the plan's, or 3)"
    )
    run.add_argument(
        "--timeout",
        metavar="SECONDS",
        help="the time that one call may take (default: the plan's, or no limit)",
    )
    run.add_argument(
        "--same-measurement",
        action="store_true",
        help="carry on a journal that a function of another name began",
    )
    run.add_argument(
        "--config-dir",
        metavar="DIR",
        help="the folder with your own cluster/NAME.yaml (default: ./conf)",
    )
    for sub in (decide, run):
        sub.add_argument(
            "--fdr",
            metavar="RATE",
            help="give the longest list of which at most this share, such as 0.05, is expected to "
            "be false alarms (default: the plan's)",
        )
        sub.add_argument(
            "--plot",
            metavar="FILE",
            help="draw each item's estimate against its units, into a .png, .pdf or .svg file",
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments, more = parser.parse_known_args(
        [*map(_shielded, sys.argv[1:] if argv is None else argv)]
    )
    words = getattr(arguments, "readings", getattr(arguments, "overrides", None))
    if more and (any(word.startswith("-") for word in more) or words is None):
        parser.error(f"unrecognized arguments: {' '.join(more)}")
    if words is not None:  # argparse takes no more of them after an option.
        words += more
    return exit_status(lambda: arguments.function(arguments))


if __name__ == "__main__":
    as_process(main)
