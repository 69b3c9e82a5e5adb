"""Errors promised beside errors made, on readings that are not ideal.

`python -m benchmarks.promises FOLDER` prints the table in docs/methods/threshold.md. FOLDER has the
public data that the page names. Each run goes through `next_stage` and `decide`, with default
settings. Runs ignore the advice on `batches`, so a stage is one batch unless a case says otherwise.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import expit, logit

from benchmarks.cases import chosen
from pipeline import Plan, decide, next_stage

Array = NDArray[Any]
STAGES = 3


class World(NamedTuple):
    """`read` takes a stage from 0 and the item of each reading, and gives a table's columns."""

    means: Array
    read: Callable[[int, Array], dict[str, Array]]
    keys: dict[str, Any]
    per_item: int


@cache
def _table(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, sep="\t" if ".tsv" in path.suffixes else ",")


def _rates(folder: Path, model: str = "llama-3.1-8B-instruct") -> Array:
    rows = _table(folder / "math500-counts.csv").query("model == @model")
    return (rows["correct"] / rows["count"]).to_numpy()


def pass_rates(
    folder: Path,
    rng: Generator,
    model: str = "llama-3.1-8B-instruct",
    sd: float = 0,
    shift: float = 0,
    cached: bool = False,
) -> World:
    rates = _rates(folder, model)

    def read(stage: int, items: Array) -> dict[str, Array]:
        now = expit(logit(rates) + rng.normal(0, sd, rates.size) + shift * (stage > 0))
        draws = rng.random(rates.size)[items] if cached else rng.random(items.size)
        return {"value": 1 * (draws < now[items])}

    return World(rates, read, {"kind": "binary", "above": 0.5, "max_units": 200}, 16)


def forks(folder: Path, rng: Generator, count: int) -> World:
    table = _table(folder / "jmh-forks.csv.gz").sort_values(["benchmark", "fork"])
    times = table.iloc[:, 2:].to_numpy().reshape(-1, 10, 100)

    def read(stage: int, items: Array) -> dict[str, Array]:
        turn = np.arange(items.size) % count
        fork = rng.integers(10, size=(len(times), count))[items, turn]
        values = times[items, fork, rng.integers(100, size=items.size)]
        processes = (stage * len(times) + items) * count + turn
        return {"value": values} | ({"batch": processes} if count > 1 else {})

    return World(times.mean(axis=(1, 2)), read, {"kind": "continuous", "above": 0.03}, 60)


def _redrawn(rng: Generator, names: Array, values: Array, keys: dict[str, Any], each: int) -> World:
    codes = pd.factorize(names)[0]
    values, counts = values[np.argsort(codes, kind="stable")], np.bincount(codes)
    starts = np.cumsum(counts) - counts

    def read(stage: int, items: Array) -> dict[str, Array]:
        return {"value": values[starts[items] + rng.integers(counts[items])]}

    return World(np.add.reduceat(values, starts) / counts, read, keys, each)


def captions(folder: Path, rng: Generator) -> World:
    table = _table(folder / "captions-readings.csv.gz")
    keys = {"kind": "rating", "scale": [1, 3], "above": 1.4017, "max_units": 400}
    return _redrawn(rng, table["item"].to_numpy(), table["value"].to_numpy(), keys, 40)


def screen(folder: Path, rng: Generator) -> World:
    table = _table(folder / "hap1-fold-changes.tsv.gz").melt("GENE").dropna()
    keys = {"kind": "continuous", "below": -1}
    return _redrawn(rng, table["GENE"].to_numpy(), table["value"].to_numpy(), keys, 8)


def scores(folder: Path, rng: Generator) -> World:
    """A failed attempt scores 0, and any other from 0.2 to 1."""
    rates = _rates(folder)

    def read(stage: int, items: Array) -> dict[str, Array]:
        return {"value": (rng.random(items.size) < rates[items]) * rng.uniform(0.2, 1, items.size)}

    return World(0.6 * rates, read, {"kind": "continuous", "above": 0.3}, 16)


def partial_credit(folder: Path, rng: Generator) -> World:
    """Three scores in ten are beta distributed, and the rest are 0 or 1."""
    rates = _rates(folder).clip(1e-6, 1 - 1e-6)

    def read(stage: int, items: Array) -> dict[str, Array]:
        between, whole = (
            rng.beta(2 * rates[items], 2 - 2 * rates[items]),
            rng.binomial(1, rates[items]),
        )
        return {"value": np.where(rng.random(items.size) < 0.3, between, whole)}

    return World(rates, read, {"kind": "continuous", "above": 0.5}, 16)


def skewed(
    folder: Path,
    rng: Generator,
    draw: Callable[[Generator, Array], Array],
    kind: str = "continuous",
) -> World:
    means = rng.lognormal(0, 0.8, 500)
    keys = {"kind": kind, "above": 1.5}
    return World(means, lambda stage, items: {"value": draw(rng, means[items])}, keys, 16)


def ties(folder: Path, rng: Generator, below: float) -> World:
    """40% of the rates are exactly 0.5, and this share of the rest is below it."""
    gaps = rng.uniform(0, 0.45, 1000) * np.where(rng.random(1000) < below, -1, 1)
    rates = 0.5 + gaps * (rng.random(1000) > 0.4)
    keys = {"kind": "binary", "above": 0.5, "max_units": 200}
    return World(rates, lambda stage, items: {"value": rng.binomial(1, rates[items])}, keys, 16)


def plates(folder: Path, rng: Generator) -> World:
    """Each reading is on one of a stage's six plates, which shifts it."""
    means = rng.normal(size=500)

    def read(stage: int, items: Array) -> dict[str, Array]:
        offsets, plate = rng.normal(size=6), rng.integers(6, size=items.size)
        values = rng.normal(means[items] + (offsets - offsets.mean())[plate])
        return {"value": values, "batch": 6 * stage + plate}

    return World(means, read, {"kind": "continuous", "above": 0.8}, 10)


Case = Callable[[Path, Generator], World]
RECORDED: dict[str, Case] = {
    "Java benchmarks, one process": partial(forks, count=1),
    "Java benchmarks, four processes": partial(forks, count=4),
    "MATH, error for each item and stage": partial(pass_rates, sd=0.7),
    "MATH, later stages shifted": partial(pass_rates, shift=-0.5),
    "MATH, cached replies": partial(pass_rates, cached=True),
    "MATH, scores that pile up at 0": scores,
    "MATH, scores that pile up at 0 and 1": partial_credit,
    "CRISPR screen": screen,
    "MATH, clean": pass_rates,
    "MATH, clean, Qwen3": partial(pass_rates, model="qwen3-8b"),
    "captions, clean": captions,
}
SIMULATED: dict[str, Case] = {
    "exponential": partial(skewed, draw=lambda rng, means: rng.exponential(means)),
    "lognormal": partial(
        skewed, draw=lambda rng, means: means * rng.lognormal(-0.5, 1, means.size)
    ),
    "Poisson, as continuous": partial(skewed, draw=lambda rng, means: rng.poisson(means)),
    "Poisson, as count": partial(skewed, draw=lambda rng, means: rng.poisson(means), kind="count"),
    "geometric, as count": partial(
        skewed, draw=lambda rng, means: rng.geometric(1 / (1 + means)) - 1, kind="count"
    ),
    "40% ties, the rest on both sides": partial(ties, below=0.5),
    "40% ties, the rest above": partial(ties, below=0),
    "shifted plates": plates,
}


def run(world: World) -> dict[str, float]:
    n, tables = world.means.size, []
    plan = Plan(items=range(n), budget=world.per_item * n, stages=STAGES, **world.keys)
    for stage in range(STAGES):
        if len(asked := next_stage(plan, *tables)):
            items = np.repeat(np.arange(n), asked["units"])
            tables.append(
                pd.DataFrame({"item": items, "stage": stage + 1} | world.read(stage, items))
            )
    verdicts = decide(plan, *tables)

    def answers(means: Array) -> Array:
        return means > world.keys["above"] if "above" in world.keys else means < world.keys["below"]

    truth, doubts = answers(world.means), np.sort(1 - verdicts["probability"].to_numpy())
    length = np.count_nonzero(np.cumsum(doubts) <= 0.05 * np.arange(1, n + 1))
    listed = np.argsort(-verdicts["probability"].to_numpy(), kind="stable")[:length]
    uniform = world.read(0, np.repeat(np.arange(n), world.per_item))["value"].reshape(n, -1)
    return {
        "promised": verdicts.attrs["false_alarms"] + verdicts.attrs["misses"],
        "made": np.count_nonzero(verdicts["decision"] != truth),
        "plain": np.count_nonzero(answers(uniform.mean(axis=1)) != truth),
        "false": 100 * np.count_nonzero(~truth[listed]) / max(length, 1),
        "covered": 100
        * ((verdicts["low"] <= world.means) & (world.means <= verdicts["high"])).mean(),
        "reported": 100 * verdicts.attrs.get("shared_errors", "").startswith("Found"),
    }


def runs(case: Case, folder: Path, effort: float) -> pd.DataFrame:
    """Fewer where the items are many."""
    n = case(folder, np.random.default_rng(0)).means.size
    count = max(round(effort * (40 if n <= 1000 else 10 if n < 5000 else 4)), 2)
    with warnings.catch_warnings(action="ignore"):
        return pd.DataFrame([run(case(folder, np.random.default_rng(s))) for s in range(count)])


if __name__ == "__main__":
    cases, folder, effort = chosen("promises", RECORDED | SIMULATED)
    print(
        "case | runs | promised | made | plain means | false at 5% | in the 90% interval | reported"
    )
    for name, case in cases.items():
        found = runs(case, folder, effort)
        mean, error = found.mean(), found.sem()
        print(
            f"{name} | {len(found)} | {mean['promised']:.1f} | {mean['made']:.1f} ± "
            f"{error['made']:.1f} | {mean['plain']:.1f} | {mean['false']:.1f} ± "
            f"{error['false']:.1f}% | {mean['covered']:.0f}% | {mean['reported']:.0f}%",
            flush=True,
        )
