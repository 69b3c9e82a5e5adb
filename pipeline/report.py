"""Redraw a study's figures and print or export its tables: `python -m pipeline.report STORE`."""

import argparse
import sys
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pipeline.common.errors import InputError
from pipeline.common.fields import FIGURES
from pipeline.common.terminal import as_process, exit_status, say
from pipeline.common.version import VERSION


def _report(arguments: argparse.Namespace) -> None:
    if arguments.csv == arguments.latex == "-":
        raise InputError("--csv and --latex cannot both go to stdout; give one of them a file")
    if arguments.latex and arguments.table and not arguments.csv:
        raise InputError("--latex writes the table of policies, and takes no --table; use --csv")

    for flag, file in ("--latex", arguments.latex), ("--csv", arguments.csv):
        if file not in (None, "-") and _is_zipped_store(Path(file).expanduser()):
            raise InputError(f"{flag} {file} would overwrite a store; name the stores first")

    from pipeline.reporting import latex, tables
    from pipeline.store.location import figures_folder
    from pipeline.store.reader import load, locations

    stores = locations(arguments.stores)
    ds = load(map(str, stores))
    if arguments.latex is not None:
        table = latex.latex(ds, arguments.metric, arguments.higher_is_better or None)
        _export("--latex", arguments.latex, table)
    if arguments.csv is not None:
        frame = tables.tidy(ds, arguments.table or "summary")
        if arguments.csv == "-":
            frame.to_csv(sys.stdout, index=False)
        else:
            with _writing("--csv", arguments.csv):
                frame.to_csv(arguments.csv, index=False)
    elif arguments.table is not None:
        print(tables.listed(tables.tidy(ds, arguments.table)))
    elif arguments.latex != "-":
        print(tables.readable(ds, metric=arguments.metric))
    if not arguments.no_figures:
        from pipeline.reporting.presentation import draw, figures_asked_for

        chosen = arguments.metric or arguments.against
        names = arguments.figure or (["errors"] if chosen else figures_asked_for(ds))
        folder = arguments.out or figures_folder(stores)
        for line in draw(ds, names, folder, arguments.metric, arguments.against):
            say(line)


def _is_zipped_store(path: Path) -> bool:
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return False
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return any(name.endswith(("zarr.json", ".zgroup")) for name in archive.namelist())
    return False


def _export(flag: str, file: str, text: str) -> None:
    if file == "-":
        print(text, end="")
        return
    with _writing(flag, file):
        Path(file).expanduser().write_text(text, encoding="utf-8")


@contextmanager
def _writing(flag: str, file: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{flag} {file} cannot be written: {error.strerror or error}") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m pipeline.report",
        description="Print a study's results and redraw its figures. The store is not changed.",
    )
    parser.add_argument("--version", action="version", version=VERSION)
    parser.add_argument(
        "stores",
        metavar="STORE",
        nargs="+",
        help="a study's folder of results, such as results/quick.zarr. With several, or a pattern "
        "with *, each setting in which they differ becomes an axis",
    )
    parser.add_argument(
        "--table",
        choices=("summary", "best", "beta", "bound"),
        help="print a longer table instead: all means and errors (summary), the same with each "
        "baseline at its best setting (best), the share that OLFC spends in each stage (beta), or "
        "the least possible loss (bound)",
    )
    parser.add_argument(
        "--csv",
        metavar="FILE",
        nargs="?",
        const="-",
        help="write that longer table as CSV, to FILE or else to stdout",
    )
    parser.add_argument(
        "--latex",
        metavar="FILE",
        nargs="?",
        const="-",
        help="write the table of policies as LaTeX for booktabs, to FILE or else to stdout",
    )
    parser.add_argument(
        "--metric",
        metavar="NAME",
        help="show this instead of the expected loss, such as fdr, power or a metric of your own",
    )
    parser.add_argument(
        "--higher-is-better",
        action="store_true",
        help="in LaTeX, put the highest entry of a row in bold, and not the lowest",
    )
    parser.add_argument(
        "--figure",
        action="append",
        choices=FIGURES,
        metavar="NAME",
        help=f"draw this figure instead of the study's own: {', '.join(FIGURES)}",
    )
    parser.add_argument(
        "--against",
        metavar="AXIS",
        help="the x axis of the errors figure: B, T, p0, or a setting in which the stores differ "
        "(default: that setting, or else B)",
    )
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="the folder for figures (default: beside the store)"
    )
    parser.add_argument("--no-figures", action="store_true", help="draw no figures")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status(lambda: _report(_parser().parse_args(argv)))


if __name__ == "__main__":
    as_process(main)
