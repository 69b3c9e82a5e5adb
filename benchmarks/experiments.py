"""`next` from the command line, for 10,000 items."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from benchmarks.timing import Measure, command

N = 10_000
PRIOR = {"p": 0.1, "mu0": 0, "mu1": 1, "var0": 0, "var1": 0.0625}


def experiments(folder: Path) -> Iterator[Measure]:
    rng = np.random.default_rng(0)
    items = pd.DataFrame(
        {"item": [f"item {i}" for i in range(N)], "label": 1 * (rng.random(N) < 0.1)}
    )
    means = items["label"].to_numpy() * rng.normal(1, 0.25, N)
    items.to_csv(folder / "items.csv", index=False)
    items.assign(p=rng.uniform(0.01, 0.2, N)).to_csv(folder / "own.csv", index=False)
    items[:1000].to_csv(folder / "labels.csv", index=False)
    for name, count, each in (("first", N, 5), ("million", N, 100), ("pilot", 1000, 40)):
        values = rng.normal(np.repeat(means[:count], each))
        rows = {"item": np.repeat(items["item"][:count], each), "stage": 1, "value": values}
        pd.DataFrame(rows).to_csv(folder / f"{name}.csv", index=False)

    def next_stage(readings: str, cold: bool = False, **changes: object) -> tuple[float, float]:
        plan = {
            "items": "items.csv",
            "prior": PRIOR,
            "budget": 10 * N,
            "stages": 3,
            "max_units": 40,
        }
        given = {key: value for key, value in (plan | changes).items() if value is not None}
        (folder / "plan.yaml").write_text(yaml.safe_dump(given))
        return command(folder, "plan", "next", "plan.yaml", readings, cold=cold)

    pilot = {"readings": "pilot.csv", "labels": "labels.csv"}
    threshold = {"prior": None, "kind": "continuous", "above": 0.5}
    for name, changes in (
        ("one prior", {}),
        ("a prior each", {"items": "own.csv"}),
        ("calibrated on a pilot", {"pilot": pilot}),
        ("a threshold", threshold),
    ):
        next_stage("first.csv", **changes)
        cold, warm = (next_stage("first.csv", cold, **changes)[0] for cold in (True, False))
        yield Measure(f"next, 10,000 items, {name}", warm, "s")
        yield Measure(f"next, 10,000 items, {name}, cold", cold, "s")
    took, peak = next_stage("million.csv", budget=150 * N, max_units=None)
    yield Measure("next, a million readings", took, "s")
    yield Measure("next, a million readings, memory", peak, "GiB")
