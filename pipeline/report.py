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
        raise InputError("--latex writes the table of contenders, and takes no --table; use --csv")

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
        description="Print a study's results and redraw its figures. No trial is run.",
    )
    parser.add_argument("--version", action="version", version=VERSION)
    parser.add_argument(
        "stores",
        metavar="STORE",
        nargs="+",
        help="a study's store, or a pattern with *; the settings in which several differ are axes",
    )
    parser.add_argument(
        "--table",
        choices=("summary", "best", "beta", "bound"),
        help="every cell; each baseline at its best setting; OLFC's shares; or the bounds",
    )
    parser.add_argument(
        "--csv", metavar="FILE", nargs="?", const="-", help="export it (default: stdout)"
    )
    parser.add_argument(
        "--latex",
        metavar="FILE",
        nargs="?",
        const="-",
        help="write the table of contenders for booktabs (default: stdout)",
    )
    parser.add_argument(
        "--metric",
        metavar="NAME",
        help="what to show instead of the loss: fdr, power, fwer, any_error, your own, ...",
    )
    parser.add_argument(
        "--higher-is-better", action="store_true", help="mark the highest in LaTeX, as for power"
    )
    parser.add_argument(
        "--figure", action="append", choices=FIGURES, help="default: the study's own"
    )
    parser.add_argument(
        "--against",
        metavar="AXIS",
        help="the x axis of the errors figure: B, T, p0 or a swept setting (default: that, or B)",
    )
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="for figures (default: beside the store)"
    )
    parser.add_argument("--no-figures", action="store_true", help="the table alone")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status(lambda: _report(_parser().parse_args(argv)))


if __name__ == "__main__":
    as_process(main)
