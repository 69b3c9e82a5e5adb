"""`decide` from the command line on a million readings, in each shape and format."""

import gzip
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from benchmarks.experiments import PRIOR
from benchmarks.timing import Measure, command
from pipeline.tables.decoding import MAX_BYTES, MAX_ROWS

N = 10_000
ROWS = 1_000_000
SIDE_BY_SIDE = [f"rep {number}" for number in range(1, 6)]
WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "CSV": lambda frame, path: frame.to_csv(path, index=False),
    "JSON": lambda frame, path: frame.to_json(path, orient="records", double_precision=15),
    "JSON Lines": lambda frame, path: frame.to_json(
        path, orient="records", lines=True, double_precision=15
    ),
    "Parquet": lambda frame, path: frame.to_parquet(path),
}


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
    path = folder / "readings.xlsx"  # The content decides the format, but pandas needs this name.

    def decide(name: str, keys: dict[str, Any], status: int = 0) -> Measure:
        joint = "/" if isinstance(keys.get("columns", {}).get("item"), list) else " "
        items = pd.DataFrame({"item": [f"item{joint}{i}" for i in range(N)]})
        items.to_csv(folder / "items.csv", index=False)
        plan = {"items": "items.csv", "prior": PRIOR}
        (folder / "plan.yaml").write_text(yaml.safe_dump(plan | keys))
        took, peak = command(folder, "plan", "decide", "plan.yaml", path.name, status=status)
        return Measure(name, took, "s", f"{peak:.2f} GiB")

    frame = next(shapes(2 * ROWS))[1]
    frame[:N].to_csv(path, index=False)
    decide("compiling", {})
    for form, write in WRITERS.items():
        for size in (ROWS // 2, ROWS, 2 * ROWS):
            write(frame[:size], path)
            yield decide(f"decide, {size:,} rows of {form}", {})
        write(pd.DataFrame({"item": "item 0", "value": np.zeros(MAX_ROWS + 1, int)}), path)
        yield decide(f"refusing too many rows, {form}", {}, status=2)

    for name, frame, keys in shapes(ROWS):
        frame.to_csv(path, index=False)
        yield decide(f"a million, {name}, CSV", keys)
        if name == "side by side":
            frame.to_excel(path, index=False)
            yield decide(f"a million, {name}, xlsx", keys)

    path.write_bytes(gzip.compress(b"0" * (MAX_BYTES + 1), compresslevel=1))
    yield decide("refusing gzip that unpacks past the limit", {}, status=2)
    path.write_bytes(b'{"a":' * ROWS + b"1" + b"}" * ROWS)
    yield decide("refusing JSON nested a million deep", {}, status=2)
