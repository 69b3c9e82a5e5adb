"""The threshold model: its speed, and how near `optimal` and `learnt` come to the bound.

`python -m benchmarks.threshold simulated` and `... recorded FOLDER` print the tables in
docs/methods/threshold.md. FOLDER has the public data that the page names.
"""

import argparse
import statistics
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit

from benchmarks.timing import Measure, command, seconds
from pipeline.models.catalogue import Limits
from pipeline.models.grid.diagnosis import diagnose
from pipeline.models.grid.spec import ThresholdSpec
from pipeline.models.interface import Model
from pipeline.models.state import State
from pipeline.policies.interface import Policy
from pipeline.policies.learnt import Learnt
from pipeline.policies.optimal import following
from pipeline.policies.uniform import Uniform
from pipeline.simulation.trial import play
from pipeline.tables.keys import TableKeys
from pipeline.tables.readings import read_readings

BINARY, CONTINUOUS = {"kind": "binary"}, {"kind": "continuous"}
RATING = {"kind": "rating", "scale": [1, 5]}
PER_TEST, STAGES = 14, 4
_HALVES = "first.csv", "second.csv"

SHAPES = {
    "binary, bell": ("beta", [5, 5], BINARY | {"above": 0.6}),
    "binary, U": ("beta", [0.4, 0.4], BINARY | {"above": 0.5}),
    "binary, spike": ("beta", [0.05, 2], BINARY | {"above": 0.1}),
    "rating, bell": ("beta", [4, 4, 1, 4], RATING | {"between": [2.5, 3.5]}),
    "rating, U": ("beta", [0.4, 0.4, 1, 4], RATING | {"below": 2}),
    "rating, spike": ("beta", [0.1, 1, 1, 4], RATING | {"above": 2}),
    "continuous, bell": ("norm", [0, 1], CONTINUOUS | {"outside": [-0.8, 0.8]}),
    "continuous, U": ("beta", [0.4, 0.4, -2, 4], CONTINUOUS | {"above": 0.5}),
    "continuous, spike": ("t", [1.5, 0, 0.1], CONTINUOUS | {"outside": [-0.8, 0.8]}),
    "rating, five atoms": ("binom", [4, 0.5, 1], RATING | {"above": 3.5}),
    "continuous, two atoms": ("bernoulli", [0.1], CONTINUOUS | {"above": 0.5}),
    "unequal noise": ("norm", [0, 1], CONTINUOUS | {"above": 0.8, "noise_spread": 0.7}),
}

_PROBLEMS = {"item": "example_id", "successes": "correct", "trials": "count"}
_TESTS = {"item": "Test", "successes": "NumFailingRuns", "failures": "NumPassingRuns"}
# The file, its keys, the question, max_units, B and each T.
RECORDINGS: dict[str, tuple[str, dict[str, Any], dict[str, Any], int, int, tuple[int, ...]]] = {
    f"MATH, {model}": (
        "math500-counts.csv",
        {"columns": _PROBLEMS, "where": {"model": model}},
        BINARY | {"above": 0.5},
        *(200, 16, (1, 3, 6)),
    )
    for model in ("llama-3.1-8B-instruct", "qwen3-8b")
} | {
    "captions": (
        "captions-readings.csv.gz",
        {},
        {"kind": "rating", "scale": [1, 3], "above": 1.4017},
        *(400, 40, (1, 3, 5)),
    ),
    "flaky tests": (
        "flaky-tests.csv.gz",
        {"columns": _TESTS},
        BINARY | {"above": 0.01},
        *(1000, 30, (1, 3, 6)),
    ),
}


def simulated(shape: str, n: int) -> Model:
    distribution, args, question = SHAPES[shape]
    keys = {"n": n, "miss_cost": 1, "means": {"distribution": distribution, "args": args}}
    models, _ = ThresholdSpec.checked(keys | question, False, ()).simulated((), Limits(True, None))
    return next(iter(models.values()))


def recorded(folder: Path, name: str) -> Model:
    file, keys, question, cap, _, _ = RECORDINGS[name]
    readings = read_readings(folder / file, TableKeys.checked(**keys)).without_lost()
    spec = ThresholdSpec.checked(question | {"miss_cost": 1}, True, ())
    return spec.recorded(readings, Limits(True, cap))


def last_state(policy: Policy, model: Model, per_test: float, stages: int, seed: int) -> State:
    draw = model.draw((0, 0, seed))
    return deque(play(policy, model, draw, model.budget_for(per_test), stages), maxlen=1)[0]


def trials(policy: Policy, model: Any, per_test: float, stages: int, count: int) -> pd.DataFrame:
    """`risk` is the errors to expect of the same decisions, given the true distribution."""
    rows = []
    for seed in range(count):
        state, truth = (
            last_state(policy, model, per_test, stages, seed),
            model.draw((0, 0, seed)).truth,
        )
        odds, told = state.log_odds, model.log_odds(state)
        order = np.argsort(-odds, kind="stable")
        listed = order[np.cumsum(expit(-odds[order])) <= 0.05 * np.arange(1, order.size + 1)]
        rows.append(
            {
                "errors": np.count_nonzero((odds > 0) != truth),
                "plain": np.count_nonzero(model.question.answers(state.mean) != truth),
                "risk": expit(np.where(odds > 0, -told, told)).sum(),
                "promised": expit(-np.abs(odds)).sum(),
                "found": np.count_nonzero(truth[listed]),
                "false": np.count_nonzero(~truth[listed]) / max(listed.size, 1),
                "warned": diagnose(state.problem, state) is not None,  # type: ignore[arg-type]
            }
        )
    return pd.DataFrame(rows)


def threshold(folder: Path) -> Iterator[Measure]:
    model = simulated("binary, U", 500)
    times = [
        seconds(lambda seed=seed: last_state(Learnt(), model, 16, 3, seed).log_odds)
        for seed in range(60)
    ]
    yield Measure("learnt, 500 binary items, T = 3", 1e3 * statistics.median(times), "ms")
    for shape in ("binary, U", "rating, bell", "unequal noise"):
        _write_two_stages(folder, shape, 10_000)
        cold = command(folder, "plan", "next", "plan.yaml", *_HALVES, cold=True)[0]
        took = command(folder, "plan", "next", "plan.yaml", *_HALVES)[0]
        yield Measure(f"next, 10,000 items, {shape}", took, "s", f"{cold:.1f} s at first")
    for shape in ("binary, U", "unequal noise"):
        _write_two_stages(folder, shape, 1_000_000)
        took, peak = command(folder, "plan", "next", "plan.yaml", *_HALVES)
        yield Measure(f"next, a million items, {shape}", took, "s")
        yield Measure(f"next, a million items, {shape}, memory", peak, "GiB")


def _write_two_stages(folder: Path, shape: str, n: int) -> None:
    """Each has two readings of every item, a row each, so that shared errors must be looked for."""
    model, names = simulated(shape, n), pd.Series(np.arange(n)).map("item {}".format)
    draw, state = model.draw((0, 0)), State.start(model, 4 * n, 4)
    for _ in range(4):
        state = state.after(np.ones(n), *draw.read(state, np.ones(n)))
    rows = {"item": np.tile(names, 4), "value": np.concatenate(state.readings).round(4)}
    rows["stage"] = np.repeat([1, 2], 2 * n)
    for file, half in zip(_HALVES, (slice(2 * n), slice(2 * n, None)), strict=True):
        pd.DataFrame(rows)[half].to_csv(folder / file, index=False)
    names.rename("item").to_csv(folder / "items.csv", index=False)
    question = {key: value for key, value in SHAPES[shape][2].items() if key != "noise_spread"}
    plan = question | {"items": "items.csv", "budget": PER_TEST * n, "stages": 3}
    (folder / "plan.yaml").write_text(yaml.safe_dump(plan))


def _shown(values: "pd.Series[float]", digits: int) -> str:
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def print_simulated(effort: float) -> None:
    print(
        "shape | bound | optimal ÷ bound | learnt ÷ bound | promised ÷ risk | false at 5%", end=""
    )
    print(" | learnt ÷ na at n = 20 | 100 | 500")
    for shape in SHAPES:
        model, count = simulated(shape, 5000), max(round(40 * effort), 2)
        optimal = following(model, model.budget_for(PER_TEST), STAGES)
        bound = optimal.program.bound
        told, learnt = (
            trials(each, model, PER_TEST, STAGES, count) for each in (optimal, Learnt())
        )
        cells = [
            shape,
            f"{bound:.1f}",
            *(_shown(each["risk"] / bound, 3) for each in (told, learnt)),
        ]
        cells += [f"{learnt['promised'].mean() / learnt['risk'].mean():.2f}"]
        cells += [f"{learnt['false'].mean():.1%}"]
        for n, share in (20, 2), (100, 1), (500, 0.5):
            model, runs = simulated(shape, n), max(round(share * count), 2)
            uniform = trials(Uniform(), model, PER_TEST, 1, runs)["risk"]
            gap = trials(Learnt(), model, PER_TEST, STAGES, runs)["risk"] - uniform
            cells.append(_shown(1 + gap / uniform.mean(), 2))
        print(" | ".join(cells), flush=True)


def print_recorded(folder: Path, effort: float) -> None:
    print("data | T | bound | errors | promised | false at 5% | warned | plain means | at 3B")
    for name, (*_, per_test, stage_counts) in RECORDINGS.items():
        model = recorded(folder, name)
        count = max(round(effort * (200 if model.n < 1000 else 60 if model.n < 5000 else 20)), 2)
        plain = [trials(Uniform(), model, k * per_test, 1, count)["plain"].mean() for k in (1, 3)]
        for stages in stage_counts:
            found = trials(Learnt(), model, per_test, stages, count)
            print(
                f"{name} | {stages} | {model.program(per_test * model.n, stages).bound:.1f} | "
                f"{_shown(found['errors'], 1)} | {found['promised'].mean():.1f} | "
                f"{_shown(100 * found['false'], 1)}% | {found['warned'].mean():.0%} | "
                f"{plain[0]:.1f} | {plain[1]:.1f}",
                flush=True,
            )
    captions, count = recorded(folder, "captions"), max(round(40 * effort), 2)
    for name, policy, model, stages in (
        ("na", Uniform(), captions, 1),
        ("learnt", Learnt(), captions, 4),
        ("learnt with fdr", Learnt(), replace(captions, fdr=0.05), 4),  # type: ignore[type-var]
    ):
        found = trials(policy, model, 40, stages, count)
        print(
            f"captions, {name}: {_shown(found['found'], 0)} true, {found['false'].mean():.1%} false"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.threshold")
    parser.add_argument("table", choices=["simulated", "recorded"])
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="of the recorded data")
    parser.add_argument("--effort", type=float, default=1, help="multiplies the number of trials")
    arguments = parser.parse_args()
    if arguments.table == "simulated":
        print_simulated(arguments.effort)
    else:
        print_recorded(arguments.folder, arguments.effort)
