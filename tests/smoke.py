"""Each command once, with no test framework. `make test-lowest` runs it on the oldest versions."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import pipeline

ROOT = Path(__file__).parents[1]
STUDY = ("model.n=500", "policies=[na,olfc,optimal,dsb]", "B=[0.3,5]", "T=[2]", "cluster.workers=2")


class Haphazard:
    def allocate(self, state):
        shares = stats.uniform.rvs(size=state.n)
        return shares / shares.sum() * state.budget_left / state.stages_left


def command(module, *arguments):
    line = [sys.executable, "-m", f"pipeline.{module}", *map(str, arguments)]
    return subprocess.run(line, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout


def main(folder):
    store, own = folder / "study.zarr", {"own": Haphazard()}
    study = (*STUDY, "policy.olfc.calibration_trials=3", f"store={store}")
    command("sweep", *study, "seeds=3")
    ds = pipeline.run(*study, "seeds=6", policies=own)
    summary = pipeline.summarize(ds)
    assert summary.trials.sum() == 5 * 2 * 6
    assert summary.risk.sel(policy="olfc", B=5, T=2) < summary.risk.sel(policy="na", B=5, T=1)
    again = pipeline.run(*study, "rerun=[own,0.1,0.3,2,4]", policies=own)
    assert again.risk == ds.risk.sel(policy="own", B=0.1 + 0.2, T=2, seed=4).item()
    assert "olfc" in command("report", store, "--table", "summary")

    means = np.repeat([0, 0, 0, 2], 50)
    values = np.random.default_rng(0).normal(means[:, None], size=(len(means), 6))
    rows = (f"item {i},{value}\n" for i, row in enumerate(values) for value in row)
    (folder / "pilot.csv").write_text("item,value\n" + "".join(rows))
    assert "noise_var" in command("plan", "fit", folder / "pilot.csv")

    plan = pipeline.Plan(items=range(200), kind="continuous", above=1, budget=1600, stages=2)
    verdicts = pipeline.conduct(
        plan, lambda item, units, rng: rng.normal(means[int(item)], 1, units), folder / "run.csv"
    )
    assert np.mean(verdicts["decision"] == (means > 1)) > 0.95
    print("A study, its report, a fit and an experiment all ran.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
