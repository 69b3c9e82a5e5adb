"""The arguments of `python -m pipeline.plan`, and its `--help`."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from pipeline.common.version import VERSION

_ONE_NUMBER = {
    "above": "ask which items have a true mean above X",
    "below": "ask which have one below X",
}
_TWO_NUMBERS = {
    "between": "ask which have one between LOW and HIGH",
    "outside": "ask which have one below LOW or above HIGH",
    "scale": "the least and the greatest rating",
}
FIT_KEYS = ("hits", "kind", "noise_var", *_ONE_NUMBER, *_TWO_NUMBERS)
_READINGS = "tables of all the readings so far, with the columns item,stage,value"


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _parser()
    arguments, more = parser.parse_known_args([*map(_shielded, argv)])
    words = getattr(arguments, "readings", getattr(arguments, "overrides", None))
    if more and (any(word.startswith("-") for word in more) or words is None):
        parser.error(f"unrecognized arguments: {' '.join(more)}")
    if words is not None:  # argparse takes no more of them after an option.
        words += more
    return arguments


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
    commands = parser.add_subparsers(required=True, metavar="command", dest="command")
    for add in (_add_fit, _add_size, _add_next, _add_decide, _add_run):
        add(commands)
    return parser


def _command(commands: Any, name: str, summary: str, more: str) -> argparse.ArgumentParser:
    description = f"{summary.capitalize()}. {more}"
    sub: argparse.ArgumentParser = commands.add_parser(name, help=summary, description=description)
    if name != "fit":
        sub.add_argument("plan", help="the plan's YAML file")
    return sub


def _add_fit(commands: Any) -> None:
    fit = _command(
        commands,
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
    for name, meaning in _ONE_NUMBER.items():
        question.add_argument(f"--{name}", metavar="X", help=meaning)
    for name, meaning in _TWO_NUMBERS.items():
        question.add_argument(f"--{name}", nargs=2, metavar=("LOW", "HIGH"), help=meaning)
    question.add_argument(
        "--noise-var",
        metavar="V",
        help="the variance of one continuous reading, needed only if no item has two readings",
    )


def _add_size(commands: Any) -> None:
    size = _command(
        commands,
        "size",
        "find the budget that reaches a target loss",
        "The loss is the number of false alarms plus the plan's miss_cost times the number of "
        "misses, so by default it is the number of wrong verdicts.",
    )
    size.add_argument("--loss", help="the expected loss to reach (default: the plan's)")
    size.add_argument(
        "readings", nargs="*", help="tables of readings to learn from, if the plan has no pilot"
    )


def _add_next(commands: Any) -> None:
    following = _command(
        commands,
        "next",
        "say what to measure in the coming stage",
        "It prints a CSV table in which `units` is the number of readings to take of each item. "
        "For the first stage, give no readings.",
    )
    following.add_argument("readings", nargs="*", help=_READINGS)


def _add_decide(commands: Any) -> None:
    decide = _command(
        commands,
        "decide",
        "give each item's verdict",
        "It prints a CSV table with each item's `decision`, 1 for yes and 0 for no, and its "
        "`probability` of a yes. It also says how many verdicts are expected to be wrong.",
    )
    decide.add_argument("readings", nargs="+", help=_READINGS)
    _add_verdict_flags(decide)


def _add_run(commands: Any) -> None:
    run = _command(
        commands,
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
    _add_verdict_flags(run)


def _add_verdict_flags(sub: argparse.ArgumentParser) -> None:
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
