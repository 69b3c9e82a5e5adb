"""`decide` from the command line on a million readings, in each shape and format."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from benchmarks.experiments import PRIOR
from benchmarks.timing import Measure, command
from pipeline.tables.decoding import MAX_ROWS

N = 10_000
ROWS = 1_000_000
SIDE_BY_SIDE = [f"rep {number}" for number in range(1, 6)]


def shapes(size: int) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Each shape's name, table and keys. Where a row stands for many, there are `size` rows."""
    rng = np.random.default_rng(0)
    item = np.tile([f"item {i}" for i in range(N)], size // N)
    rows = pd.DataFrame({"item": item})
    value, wins = rng.normal(size=size), rng.binomial(20, 0.3, size)
    yield "a row a reading", rows.assign(stage=1, value=value), {}
    own = {"Plate": rng.integers(8, size=size), "Well": item, "Run": "kept", "OD": value.round(3)}
    keys = {"columns": {"item": "Well", "value": "OD"}, "where": {"Run": "kept"}, "missing": [-999]}
    yield "own names, where, missing", pd.DataFrame(own), keys
    yield "yes and no", rows.assign(value=np.where(value > 0, "yes", "no")), {}
    halves = pd.DataFrame({"kind": "item", "number": np.arange(size) % N, "value": value})
    yield "an item in two columns", halves, {"columns": {"item": ["kind", "number"]}}
    wide = rows[: size // 5].assign(**dict(zip(SIDE_BY_SIDE, value.reshape(5, -1), strict=True)))
    yield "side by side", wide, {"columns": {"value": SIDE_BY_SIDE}}
    yield "tallies", rows.assign(successes=wins, trials=20), {}
    counts = rows.assign(poor=wins, fair=20 - wins, good=3)
    yield "counts of ratings", counts, {"columns": {"counts": {0: "poor", 1: "fair", 2: "good"}}}
    yield "summaries", rows.assign(value=value.round(4), units=3, sd=value.round(4) ** 2), {}


def tables(folder: Path) -> Iterator[Measure]:
    def decide(readings: str, keys: dict[str, Any], status: int = 0) -> tuple[float, float]:
        joint = "/" if isinstance(keys.get("columns", {}).get("item"), list) else " "
        items = pd.DataFrame({"item": [f"item{joint}{i}" for i in range(N)]})
        items.to_csv(folder / "items.csv", index=False)
        plan = {"items": "items.csv", "prior": PRIOR}
        (folder / "plan.yaml").write_text(yaml.safe_dump(plan | keys))
        return command(folder, "plan", "decide", "plan.yaml", readings, status=status)

    def steadily(readings: str) -> tuple[float, float]:
        """Noise only adds time, and sampling only misses memory."""
        times, peaks = zip(*(decide(readings, {}) for _ in range(3)), strict=True)
        return min(times), max(peaks)

    def saved(frame: pd.DataFrame, form: str) -> str:
        path = folder / "readings"
        if form == "CSV":
            frame.to_csv(path, index=False)
        elif form == "JSON Lines":
            frame.to_json(path, orient="records", lines=True, double_precision=15)
        else:
            frame.to_parquet(path)
        return path.name

    for number, (name, frame, keys) in enumerate(shapes(ROWS)):
        if number == 0:
            decide(saved(frame[:N], "CSV"), keys)  # compiles
        for form in ("CSV", "JSON Lines", "Parquet") if number == 0 else ("CSV",):
            took, peak = decide(saved(frame, form), keys)
            yield Measure(f"a million, {name}, {form}", took, "s")
            yield Measure("    memory", peak, "GiB")

    frame = next(shapes(MAX_ROWS + N))[1]
    for form in ("CSV", "JSON Lines", "Parquet"):
        for size in (ROWS // 2, ROWS, 2 * ROWS):
            took, peak = steadily(saved(frame[:size], form))
            yield Measure(f"decide, {size:,} rows of {form}", took, "s", f"{peak:.2f} GiB")
        took = decide(saved(frame, form), {}, status=2)[0]
        yield Measure(f"refusing too many rows, {form}", took, "s")
