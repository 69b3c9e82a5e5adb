"""What it costs to check a store by running some of its trials again."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Measure, command

FIG3 = ("+experiment=fig3", "cluster.workers=2", "figures=[]")


def check(folder: Path) -> Iterator[Measure]:
    """Adding one seed with the check and one without leaves out all that both runs pay for."""

    def seconds(*overrides: str) -> float:
        return command(folder, "sweep", *FIG3, *overrides)[0]

    seconds("check=0")
    yield Measure("fig3 on a complete store, everything included", seconds(), "s")
    added = seconds("seeds=201") - seconds("seeds=202", "check=0")
    extending = seconds("seeds=402", "check=0")
    detail = f"{added:.1f} s, to {extending:.1f} s"
    yield Measure(
        "What the check adds to 200 more seeds", 100 * added / extending, "%", detail=detail
    )
