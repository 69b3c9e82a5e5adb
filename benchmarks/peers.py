"""The same 20,000 trials to zarr on one two-worker cluster, with xyzpy and with pipefunc.

Each peer is given the trial function that a study uses, so only the plumbing differs.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client

from benchmarks import kernels
from benchmarks.studies import OLFC_3
from benchmarks.timing import Measure, seconds, two_workers
from pipeline import load, run
from pipeline.numerics.streams import SCORING
from pipeline.simulation.scoring import TrialScores
from pipeline.simulation.worlds import Simulated

TRIALS, TURNS = 20_000, 5
WORLD = Simulated(kernels.paper())


def one_trial(betas: tuple[float, ...], seed: int) -> tuple[float, ...]:
    draw = WORLD.draw((0, SCORING, int(seed), 0))
    return kernels.olfc_trial(betas, WORLD, draw)


def trial_function(betas: tuple[float, ...]):
    def trial(seed):
        return one_trial(betas, seed)

    return trial


def with_xyzpy(trial, client: Client, store: Path, count: int) -> None:
    import xyzpy

    runner = xyzpy.Runner(trial, var_names=TrialScores._fields)
    harvester = xyzpy.Harvester(runner, str(store), engine="zarr")
    harvester.harvest_combos({"seed": range(count)}, executor=client, verbosity=0)


def with_pipefunc(trial, client: Client, store: Path, count: int) -> None:
    """Its fastest route: automatic chunks, results in memory, and one write at the end."""
    from pipefunc import PipeFunc, Pipeline

    outputs = ", ".join(f"{name}[i]" for name in TrialScores._fields)
    pipeline = Pipeline([PipeFunc(trial, TrialScores._fields, mapspec=f"seed[i] -> {outputs}")])
    results = pipeline.map(
        {"seed": list(range(count))},
        executor=client.get_executor(),
        storage="dict",
        show_progress=False,
    )
    xr.Dataset(
        {name: ("seed", results[name].output.astype(float)) for name in TrialScores._fields}
    ).to_zarr(store)


def with_pipefunc_zarr(trial, client: Client, store: Path, count: int) -> None:
    """Its own zarr storage, which like this project's keeps results as they arrive."""
    from pipefunc import PipeFunc, Pipeline

    pipeline = Pipeline([PipeFunc(trial, "outcome", mapspec="seed[i] -> outcome[i]")])
    pipeline.map(
        {"seed": list(range(count))},
        run_folder=store,
        executor=client.get_executor(),
        storage="zarr_file_array",
        show_progress=False,
        return_results=False,
    )


def peers(folder: Path) -> Iterator[Measure]:
    with two_workers() as client, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        store = folder / "ours.zarr"
        study = (*OLFC_3, f"store='{store}'")
        betas = run(*study, "seeds=1000", client=client).beta.sel(T=3).values.ravel()
        trial = trial_function(tuple(betas.tolist()))

        def ours() -> float:
            return seconds(lambda: run(*study, f"seeds={TRIALS}", "overwrite=true", client=client))

        def theirs(peer, number: int = 0) -> float:
            written = folder / f"{peer.__name__}-{number}.zarr"
            peer(trial, client, written.with_suffix(".warm"), 50)
            took = seconds(lambda: peer(trial, client, written, TRIALS))
            if peer is not with_pipefunc_zarr:
                np.testing.assert_array_equal(
                    xr.open_zarr(written).risk, load(store).risk.sel(T=3).squeeze()
                )
            return took

        # These two are closer than the machine's speed is steady, so they take turns.
        turns = np.array([(ours(), theirs(with_pipefunc, number)) for number in range(TURNS)])
        (own, in_memory), ratios = np.median(turns, axis=0), turns[:, 1] / turns[:, 0]
        yield Measure("20,000 OLFC-3 trials to zarr", own, "s", detail="calibration included")
        detail = f"{in_memory:.1f} s; {ratios.min():.2f} to {ratios.max():.2f} in {TURNS} turns"
        name = "Against pipefunc in memory, written at the end"
        yield Measure(name, np.median(ratios), "× faster", detail)
        for name, peer in ("pipefunc's zarr storage", with_pipefunc_zarr), ("xyzpy", with_xyzpy):
            took = theirs(peer)
            yield Measure(f"Against {name}", took / own, "× faster", f"{took:.0f} s")
