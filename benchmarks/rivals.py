"""What one unit costs a sequential rule, at n = 10,000."""

import math
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Measure
from pipeline import IndexRule
from pipeline.common.tasks import evaluate
from pipeline.config.compose import compose_config
from pipeline.config.validate import study_of
from pipeline.numerics.streams import SCORING
from pipeline.simulation.scoring import scored
from pipeline.simulation.trial import decided
from pipeline.study.setup import set_up

N, B, TRIALS = 10_000, 30, 5
MODELS = {
    "paper's model": ["policies=[apt,lsa,fwt]"],
    "binary": [
        "policies=[apt,lsa,fwt,optkg]",
        "model=threshold",
        "model.kind=binary",
        "model.above=0.7",
    ],
}


class Own(IndexRule):
    def index(self, test):
        return math.sqrt(test.units) * (test.distance + 0.1)


def rivals(folder: Path) -> Iterator[Measure]:
    for model, keys in MODELS.items():
        overrides = [*keys, f"model.n={N}", f"B={B}", f"store='{folder}/unused.zarr'"]
        setup = set_up(study_of(compose_config(overrides, []), overrides, [], {"own": Own()}))
        world = setup.folds[setup.places[0][0]][0].scored
        for arm, (task,) in setup.prepared(setup.places[0])[1].items():
            policy, times = evaluate(task), []
            for seed in range(TRIALS + 1):
                draw, start = world.draw((0, SCORING, seed)), time.process_time()
                ending = decided(policy, world.problem, draw, B * N, 1)
                middle = time.process_time()
                scored(world, draw, *ending)
                times.append((middle - start, time.process_time() - start))
            rule, whole = (
                1e9 * sorted(each[1:])[TRIALS // 2] / (B * N) for each in zip(*times, strict=True)
            )
            detail = f"{whole:.0f} ns with the trial's scoring"
            yield Measure(f"A unit of {arm.label}, {model}", rule, "ns", detail)
