"""What it costs to check a store by running some of its trials again."""

import json
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Measure, command
from pipeline import load

FIG3 = ("+experiment=fig3", "cluster.workers=2", "figures=[]")


def check(folder: Path) -> Iterator[Measure]:
    """On the folder's fig3 store, which is first completed, and ends with twice the seeds."""
    command(folder, "sweep", *FIG3)
    complete, _ = command(folder, "sweep", *FIG3)
    yield Measure("fig3 on a complete store, everything included", complete, "s")
    extending, _ = command(folder, "sweep", *FIG3, "seeds=400")
    facts = json.loads(load(folder / "results" / "fig3.zarr").attrs["provenance"])[-1]
    checking = facts["check_seconds"]
    yield Measure(
        "What the check adds to doubling fig3's seeds",
        100 * checking / (extending - checking),
        "%",
        detail=f"{facts['checked']:,} trials in {checking:.1f} s, of {extending:.1f} s in all",
    )
