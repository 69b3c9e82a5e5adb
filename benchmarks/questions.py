"""Each question's errors, promised and made, and how long `next` takes for it.

`python -m benchmarks.questions FOLDER` prints the figures in docs/methods/questions.md. FOLDER has
the public data that the page names. Each run goes through `next_stage` and `decide`.
`python -m benchmarks questions` times `next`, and needs no data.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.stats import false_discovery_control

from benchmarks.cases import chosen
from benchmarks.experiments import PRIOR, N
from benchmarks.timing import Measure, command
from pipeline import Plan, decide, next_stage

Array = NDArray[Any]
ARMS = ["new", "old"]


@dataclass(frozen=True)
class World:
    """`chances` are by [item and arm, value], for these `values` of a reading."""

    chances: Array
    values: Array
    keys: dict[str, Any]
    per_item: float
    stages: int
    costs: Array | None = None

    @classmethod
    def of_rates(cls, rates: Array, keys: dict[str, Any], *more: Any) -> "World":
        chances = np.column_stack([1 - rates.ravel(), rates.ravel()])
        return cls(chances, np.arange(2), {"kind": "binary"} | keys, *more)

    @property
    def n(self) -> int:
        return len(self.chances) // (2 if "arms" in self.keys else 1)

    @property
    def plan(self) -> dict[str, Any]:
        keys = {"budget": self.per_item * self.n, "stages": self.stages} | self.keys
        keys["accept"] = ["repeated_units"]  # An item may show each value equally often.
        items = pd.DataFrame({"item": [f"item {number}" for number in range(self.n)]})
        if self.costs is None:
            return keys | {"items": items}
        return keys | {"items": items.assign(dollars=self.costs), "columns": {"cost": "dollars"}}

    def read(self, asked: pd.DataFrame, rng: Generator) -> pd.DataFrame:
        """A row for each value that an item showed, with how often."""
        counts = rng.multinomial(asked["units"], self.chances)
        series, value = np.nonzero(counts)
        rows = asked.filter(["item", "arm"]).iloc[series].assign(stage=asked.attrs["stage"])
        return rows.assign(value=self.values[value], units=counts[series, value], sd=0)

    def answers(self, means: Array, rng: Generator) -> Array:
        keys = self.keys
        means = means[::2] - means[1::2] if "arms" in keys else means
        if "top" in keys:
            return np.argsort(np.lexsort((rng.random(means.size), -means))) < keys["top"]
        if "bh" in keys:
            return false_discovery_control(means) <= keys["bh"]
        return means > keys["above"] if "above" in keys else means < keys["below"] - 1e-12

    def plain(self, rng: Generator) -> Array:
        """Equal units for all, and each mean reading taken as exact."""
        price = len(self.chances) * (1 if self.costs is None else self.costs.mean())
        each = round(self.per_item * self.n / price)
        return self.answers(rng.multinomial(each, self.chances) @ self.values / each, rng)

    def halving(self, rng: Generator) -> Array:
        """Successive halving, written out plainly, so that k are left after the last stage."""
        alive, sums = rng.permutation(self.n), np.zeros(self.n)
        for stage in range(1, self.stages + 1):
            each = int(self.per_item * self.n / self.stages / alive.size)
            sums[alive] += rng.multinomial(each, self.chances[alive]) @ self.values
            kept = round(self.n * (self.keys["top"] / self.n) ** (stage / self.stages))
            alive = alive[np.argsort(-sums[alive], kind="stable")[:kept]]
        return np.isin(np.arange(self.n), alive)


@cache
def _rates(folder: Path, model: str) -> Array:
    rows = pd.concat(map(pd.read_csv, folder.glob("math500-*.csv"))).query("model == @model")
    rows = rows.sort_values("example_id")
    return (rows["correct"] / rows["count"]).to_numpy()


def math(folder: Path, rng: Generator, per_item: float = 16, stages: int = 3, **keys: Any) -> World:
    rates = _rates(folder, "llama-3.1-8B-instruct")
    return World.of_rates(rates, {"above": 0.5, "max_units": 200} | keys, per_item, stages)


def priced(folder: Path, rng: Generator, **keys: Any) -> World:
    costs = rng.lognormal(0, 1, 500)
    return replace(math(folder, rng, **keys), costs=costs / costs.mean())


def versions(folder: Path, rng: Generator) -> World:
    rates = np.column_stack([_rates(folder, "qwen3-4b"), _rates(folder, "qwen3-8b")])
    return World.of_rates(rates, {"arms": ARMS, "below": -0.1, "max_units": 200}, 32, 3)


@cache
def _ratings(folder: Path) -> Array:
    rows = pd.read_csv(folder / "captions-readings.csv.gz")
    return pd.crosstab(rows["item"], rows["value"], normalize="index").to_numpy()


def captions(folder: Path, rng: Generator) -> World:
    keys = {"kind": "rating", "scale": [1, 3], "top": 50}
    return World(rng.permutation(_ratings(folder)), np.arange(1, 4), keys, 20, 4)


def best_rates(folder: Path, rng: Generator) -> World:
    return World.of_rates(rng.beta(2, 5, 1000), {"top": 50}, 20, 4)


def genes(folder: Path, rng: Generator, fresh: bool = False) -> World:
    """`fresh` p-values follow the same distribution, without its accidents near the cutoff."""
    p_values = pd.read_csv(folder / "hedenfalk-p.csv")["p"].to_numpy()
    if fresh:
        shares = np.linspace(0, 1, 30) ** 3
        p_values = np.interp(rng.random(p_values.size), shares, np.quantile(p_values, shares))
    return World.of_rates(p_values, {"bh": 0.05}, 1000, 5)


Case = Callable[[Path, Generator], World]
# Each with its number of runs.
CASES: dict[str, tuple[Case, int]] = {
    "top 50 captions": (captions, 20),
    "top 50 simulated pass rates": (best_rates, 20),
    "bh 0.05, Hedenfalk's genes": (genes, 30),
    "bh 0.05, fresh p-values like those": (partial(genes, fresh=True), 40),
    "arms, Qwen3 4B less 8B": (versions, 30),
    "cost, MATH": (priced, 60),
    "loss 20, MATH": (partial(math, per_item=200, stages=5, loss=20), 60),
    "fixed budget, MATH": (partial(math, per_item=10, stages=5), 60),
}


def run(world: World, rng: Generator) -> dict[str, float]:
    plan, tables, spent = Plan(**world.plan), [], 0.0
    while len(asked := next_stage(plan, *tables)) and asked["units"].any():
        tables.append(world.read(asked, rng))
        spent += asked.attrs.get("price", asked["units"].sum())
    verdicts, truth = decide(plan, *tables), world.answers(world.chances @ world.values, rng)
    found = {
        "promised": verdicts.attrs["false_alarms"] + verdicts.attrs["misses"],
        "made": np.count_nonzero(verdicts["decision"] != truth),
        "plain means": np.count_nonzero(world.plain(rng) != truth),
    }
    if "top" in world.keys:  # Each wrong member of the list is one miss as well.
        found["halving"] = np.mean([(world.halving(rng) != truth).sum() for _ in range(5)])
        found = {name: errors / 2 for name, errors in found.items()}
    return found | {"spent an item": spent / world.n, "called": verdicts["decision"].sum()}


def runs(case: Case, folder: Path, count: int) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):
        generators = map(np.random.default_rng, range(count))
        return pd.DataFrame([run(case(folder, rng), rng) for rng in generators])


def questions(folder: Path) -> Iterator[Measure]:
    rng = np.random.default_rng(0)
    rates = rng.beta(0.7, 0.7, N)
    changed = np.clip(rates + rng.normal(0, 0.2, N) * (rng.random(N) < 0.3), 0, 1)
    both = np.column_stack([changed, rates])
    p_values = np.where(rng.random(N) < 0.2, rng.beta(0.2, 8, N), rng.random(N))
    worlds = {
        "loss": World.of_rates(rates, {"above": 0.5, "loss": 300}, 200, 4),
        "top": World.of_rates(rng.beta(2, 5, N), {"top": 100}, 20, 4),
        "bh": World.of_rates(p_values, {"bh": 0.05}, 1000, 4),
        "arms": World.of_rates(both, {"arms": ARMS, "below": -0.1}, 32, 4),
        "cost": World.of_rates(rates, {"above": 0.5}, 16, 4, rng.lognormal(-0.5, 1, N)),
    }
    for name, world in worlds.items():
        keys, tables = world.plan, list[pd.DataFrame]()
        for _ in range(2):
            tables.append(world.read(next_stage(Plan(**keys), *tables), rng))
        seconds = _time_next(folder, keys, pd.concat(tables))
        yield Measure(f"next with {name}, third stage of 10,000 items", seconds, "s")

    keys = {key: worlds["cost"].plan[key] for key in ("items", "columns", "budget", "stages")}
    keys |= {"prior": PRIOR, "loss": 150}
    means = (rng.random(N) < PRIOR["p"]) * rng.normal(1, 0.25, N)
    first = keys["items"][["item"]].assign(value=rng.normal(means, 0.5), units=4)
    seconds = _time_next(folder, keys, first)
    yield Measure("next with loss and cost, two groups of 10,000 items", seconds, "s")


def _time_next(folder: Path, keys: dict[str, Any], readings: pd.DataFrame) -> float:
    readings.to_csv(folder / "so-far.csv", index=False)
    keys["items"].to_csv(folder / "asked.csv", index=False)
    (folder / "asking.yaml").write_text(yaml.safe_dump(keys | {"items": "asked.csv"}))
    return command(folder, "plan", "next", "asking.yaml", "so-far.csv")[0]


if __name__ == "__main__":
    cases, folder, effort = chosen("questions", CASES)
    for name, (case, count) in cases.items():
        found = runs(case, folder, max(round(count * effort), 2))
        cells = (f"{key} {found[key].mean():.1f} ± {found[key].sem():.1f}" for key in found)
        print(name, f"{len(found)} runs", *cells, sep=" | ", flush=True)
