import argparse
import io
import os
import platform
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

from benchmarks import (
    check,
    conduct,
    experiments,
    groups,
    kernels,
    peers,
    questions,
    rivals,
    studies,
    tables,
    threshold,
)

PARTS = {
    "trials": kernels.trials,
    "solvers": kernels.solvers,
    "scaling": studies.scaling,
    "fig3": studies.fig3,
    "check": check.check,
    "start-up": studies.start_up,
    "driver": studies.driver,
    "peers": peers.peers,
    "experiments": experiments.experiments,
    "tables": tables.tables,
    "threshold": threshold.threshold,
    "questions": questions.questions,
    "groups": groups.groups,
    "slots": studies.slots,
    "rivals": rivals.rivals,
    "conduct": conduct.conducting,
    "frontier": studies.frontier,
    "groups-experiments": groups.experiments,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="an empty folder for the stores")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}\n")
    # The studies' progress lines would break up the table.
    with tempfile.TemporaryDirectory() as temporary, redirect_stderr(io.StringIO()):
        folder = (arguments.keep or Path(temporary)).resolve()
        folder.mkdir(exist_ok=True)
        for name in arguments.parts or PARTS:
            for measure in PARTS[name](folder):
                print(measure, flush=True)


if __name__ == "__main__":
    main()
