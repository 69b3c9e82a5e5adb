"""Plan and run a real experiment: `python -m pipeline.plan fit|size|next|decide`."""

import argparse
import io
import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pipeline
from pipeline.errors import InputError
from pipeline.terminal import aligned, exit_status, say

if TYPE_CHECKING:
    import pandas as pd


def _fit(arguments: argparse.Namespace) -> None:
    fitted = pipeline.fit(arguments.pilot, arguments.labels, arguments.miss_cost)
    print("prior:")
    for name, value in fitted.prior.items():
        print(f"  {name}: {_yaml_number(value)}")
    print(f"noise_var: {_yaml_number(fitted.noise_var)}")
    if fitted.check is not None:
        print("# Loss on the pilot's items, as the model predicts it and as a replay gives it:")
        for line in _table(fitted.check).splitlines():
            print(f"#   {line}")
    if arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        fitted.plot(figure.subplots())
        try:
            figure.savefig(arguments.plot, dpi=150)
        except (OSError, ValueError) as error:
            raise InputError(f"--plot {arguments.plot} cannot be written: {error}") from None
        say(f"Figure: {arguments.plot}")


def _size(arguments: argparse.Namespace) -> None:
    frame = pipeline.size(pipeline.Plan.read(arguments.plan), arguments.loss)
    if frame.empty:
        print(f"Out of reach. The least loss that can be had is {frame.attrs['least_loss']:.4g}.")
        return
    budgets = [f"{budget:.0f}" if budget > 999 else f"{budget:.4g}" for budget in frame["budget"]]
    print(_table(frame.assign(budget=budgets, saving=frame["saving"].map("{:.0%}".format))))
    if "replayed" in frame:
        say(f"A replay gives no item more than the pilot's {frame.attrs['replay_cap']} replicates.")


def _next(arguments: argparse.Namespace) -> None:
    plan = pipeline.Plan.read(arguments.plan)
    frame = pipeline.next_stage(plan, *arguments.readings)
    _print_csv(frame)
    if not frame.empty:
        units, facts = frame["units"], frame.attrs
        say(
            f"Stage {facts['stage']} of {plan.stages}, by {facts['policy']}: "
            f"{units.sum():,.10g} of the {facts['budget_left']:,.10g} units left, "
            f"on {(units > 0).sum():,} of {len(units):,} items"
        )


def _decide(arguments: argparse.Namespace) -> None:
    plan = pipeline.Plan.read(arguments.plan)
    frame = pipeline.decide(plan, *arguments.readings, fdr=arguments.fdr)
    _print_csv(frame)
    say(
        f"{frame['decision'].sum():,} of {len(frame):,} items called alternatives. Expected false "
        f"alarms: {frame.attrs['false_alarms']:.1f}; expected misses: {frame.attrs['misses']:.1f}"
    )


def _print_csv(frame: "pd.DataFrame") -> None:
    from pipeline.tables.export import write_csv

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # A redirect on Windows would mangle names.
    write_csv(frame, sys.stdout)


def _table(frame: "pd.DataFrame") -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return "-" if math.isnan(value) else f"{value:.1f}" if value >= 1 else f"{value:.2g}"
        return str(value)

    rows = [[cell(value) for value in row] for row in frame.itertuples(index=False)]
    return aligned([list(frame.columns), *rows], left=0)


def _yaml_number(value: float) -> str:
    """YAML 1.1 reads 1e-05 as text, and needs 1.0e-05."""
    mantissa, e, exponent = f"{value:.10g}".partition("e")
    return f"{mantissa}{'.0' if e and '.' not in mantissa else ''}{e}{exponent}"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m pipeline.plan",
        description="Plan and run an experiment from your own measurements. Tables may be CSV, "
        "TSV, gzip or xlsx.",
    )
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(function: object, name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        sub.set_defaults(function=function)
        if name != "fit":
            sub.add_argument("plan", help="the plan's YAML file")
        return sub

    fit = command(_fit, "fit", "estimate the prior and the noise from pilot replicates")
    fit.add_argument("pilot", help="replicates, with the columns item,value")
    fit.add_argument("--labels", help="the truth, with the columns item,label")
    fit.add_argument("--miss-cost", default=1.0, help="for the replay's loss (default: 1)")
    fit.add_argument("--plot", metavar="FILE", help="draw the fit over the data")
    size = command(_size, "size", "find the budget that reaches a target loss")
    size.add_argument("--loss", required=True, help="false alarms + miss_cost × misses")
    readings = "all readings so far, with the columns item,stage,value"
    following = command(_next, "next", "print the coming stage's units for each item")
    following.add_argument("readings", nargs="*", help=readings)
    decide = command(_decide, "decide", "print each item's probability and verdict")
    decide.add_argument("readings", nargs="+", help=readings)
    decide.add_argument("--fdr", help="give the longest list within this false discovery rate")
    arguments = parser.parse_args(argv)
    return exit_status(lambda: arguments.function(arguments))


if __name__ == "__main__":
    sys.exit(main())
