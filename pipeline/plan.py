"""Plan and run a real experiment: `python -m pipeline.plan fit|size|next|decide|run`."""

import argparse
import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.common.terminal import as_process, exit_status, say
from pipeline.experiment.arguments import FIT_KEYS, parse
from pipeline.experiment.printing import frame_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from pipeline.experiment.experiment import Experiment
    from pipeline.runtime.spec import ClusterSpec


def _fit(arguments: argparse.Namespace) -> None:
    from pipeline.experiment.pilot import fit
    from pipeline.tables.keys import KEYS, TableKeys

    keys = TableKeys.from_flags(**{key: getattr(arguments, key) for key in KEYS}).settings
    keys |= {name: getattr(arguments, name) for name in FIT_KEYS}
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


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(sys.argv[1:] if argv is None else argv)
    commands = {"fit": _fit, "size": _size, "next": _next, "decide": _decide, "run": _run}
    return exit_status(lambda: commands[arguments.command](arguments))


if __name__ == "__main__":
    as_process(main)
