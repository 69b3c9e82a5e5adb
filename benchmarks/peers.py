"""The same 20,000 trials to zarr on one two-worker cluster, with xyzpy and with pipefunc.

Each peer is given this project's own trial function, so only the plumbing differs.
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
from pipeline.inference.streams import SCORING
from pipeline.policies.olfc import OpenLoopFeedback
from pipeline.simulation.trial import Outcome, run_trial
from pipeline.simulation.worlds import Simulated

TRIALS = 20_000
WORLD = Simulated(kernels.paper())


def one_trial(betas: tuple[float, ...], seed: int) -> tuple[float, ...]:
    draw = WORLD.draw((0, SCORING, int(seed), 0))
    return tuple(run_trial(OpenLoopFeedback(betas), WORLD, draw, kernels.B * kernels.N, 3))


def trial_function(betas: tuple[float, ...]):
    def trial(seed):
        return one_trial(betas, seed)

    return trial


def with_xyzpy(trial, client: Client, store: Path, count: int) -> None:
    import xyzpy

    runner = xyzpy.Runner(trial, var_names=Outcome._fields)
    harvester = xyzpy.Harvester(runner, str(store), engine="zarr")
    harvester.harvest_combos({"seed": range(count)}, executor=client, verbosity=0)


def with_pipefunc(trial, client: Client, store: Path, count: int) -> None:
    """Its fastest route: automatic chunks, results in memory, and one write at the end."""
    from pipefunc import PipeFunc, Pipeline

    outputs = ", ".join(f"{name}[i]" for name in Outcome._fields)
    pipeline = Pipeline([PipeFunc(trial, Outcome._fields, mapspec=f"seed[i] -> {outputs}")])
    results = pipeline.map(
        {"seed": list(range(count))},
        executor=client.get_executor(),
        storage="dict",
        show_progress=False,
    )
    xr.Dataset(
        {name: ("seed", results[name].output.astype(float)) for name in Outcome._fields}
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
        ours = seconds(lambda: run(*study, f"seeds={TRIALS}", "overwrite=true", client=client))
        yield Measure("20,000 OLFC-3 trials to zarr", ours, "s", detail="calibration included")
        trial, times = trial_function(tuple(betas.tolist())), {}
        for name, peer in (
            ("xyzpy", with_xyzpy),
            ("pipefunc, zarr storage", with_pipefunc_zarr),
            ("pipefunc, in memory and written at the end", with_pipefunc),
        ):
            peer(trial, client, folder / f"{peer.__name__}-warm.zarr", 50)
            written = folder / f"{peer.__name__}.zarr"
            times[name] = seconds(lambda peer=peer, to=written: peer(trial, client, to, TRIALS))
            if peer is not with_pipefunc_zarr:
                np.testing.assert_array_equal(
                    xr.open_zarr(written).risk, load(store).risk.sel(T=3).squeeze()
                )
            yield Measure(f"  {name}", times[name], "s", detail=f"{times[name] / ours:.1f} × ours")
        storing = min(times["xyzpy"], times["pipefunc, zarr storage"])
        for name, theirs, targets in (
            ("zarr route", storing, (3, 6)),
            ("route of any kind", min(times.values()), (1, 1.5)),
        ):
            name = f"Against the peers' fastest {name}"
            yield Measure(name, theirs / ours, "× faster", *targets, more_is_better=True)
