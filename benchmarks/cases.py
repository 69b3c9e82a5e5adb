"""The command line of the studies of accuracy, which run named cases on recorded data."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

Case = TypeVar("Case")


def chosen(module: str, cases: Mapping[str, Case]) -> tuple[dict[str, Case], Path, float]:
    """The cases that were asked for, the folder of the data, and the effort."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.{module}")
    parser.add_argument("folder", type=Path, help="of the recorded data")
    parser.add_argument("cases", nargs="*", help="only those whose names have one of these words")
    parser.add_argument("--effort", type=float, default=1, help="multiplies the number of runs")
    arguments = parser.parse_args()
    words = arguments.cases or [""]
    wanted = {name: case for name, case in cases.items() if any(word in name for word in words)}
    return wanted, arguments.folder, arguments.effort
