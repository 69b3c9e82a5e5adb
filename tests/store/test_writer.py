import errno
import threading

import numpy as np
import pytest
import xarray as xr

from pipeline import load, summarize
from pipeline.store import files, schema
from pipeline.store.location import Location
from pipeline.store.writer import open_writer
from tests.store.stores import CELLS, begin, made, outcomes, released
from tests.support import assert_same_bits

pytestmark = pytest.mark.filterwarnings("error::pipeline.common.errors.InputWarning")
SITE = (0.1, 2.0)


def test_one_thread_flushes_while_another_adds_and_reads(store):
    seeds, stop = 400, threading.Event()
    values = outcomes(CELLS, SITE, range(seeds))

    def flush_until_stopped():
        while not stop.is_set():
            writer.flush()

    with open_writer(Location(store)) as writer:
        begin(writer, seeds=seeds)
        flusher = threading.Thread(target=flush_until_stopped)
        flusher.start()
        try:
            for seed in range(seeds):
                writer.add_trials(SITE, CELLS, [seed], {n: v[:, [seed]] for n, v in values.items()})
                assert (writer.read("status", SITE) == 1).sum() == 3 * (seed + 1)
        finally:
            stop.set()
            flusher.join()
        writer.flush()
    assert np.array_equal(load(store).risk.sel(policy="olfc", B=2, T=3)[0], values["risk"][2])


def test_results_cross_chunks_along_every_axis(store):
    cells = [(f"p{i}", stages) for i in range(6) for stages in (1, 2, 3, 4, 17)]
    seeds = [0, 3071, 3072, 6999]
    made(store)
    ds = load(made(store, cells, seeds=7000, run=seeds))
    found = [ds.risk.sel(policy=p, T=T, p0=0.1, B=2, seed=seeds) for p, T in cells]
    assert np.array_equal(found, outcomes(cells, SITE, seeds)["risk"])
    assert_same_bits(xr.open_zarr(store).risk.load().reindex_like(ds), ds.risk)


def test_a_failed_flush_keeps_its_results(store, monkeypatch):
    def no_room(path, content):
        raise OSError(errno.ENOSPC, "No space left on device")

    with open_writer(Location(store)) as writer:
        begin(writer)
        writer.add_trials(SITE, CELLS, [0], outcomes(CELLS, SITE, [0]))
        with monkeypatch.context() as patch:
            patch.setattr(files, "_replace", no_room)
            with pytest.raises(RuntimeError, match="No space"):
                writer.flush()
        writer.flush()
    assert (load(store).status == 1).sum() == 3


def test_a_flush_does_not_hide_damage_that_came_during_the_run(store):
    with open_writer(Location(made(store, run=range(5)))) as writer:
        (store / "risk/c/0/0/0/0/0").unlink()
        writer.add_trials(SITE, CELLS, [5], outcomes(CELLS, SITE, [5]))
        with pytest.raises(RuntimeError, match="risk/c/0/0/0/0/0 is lost"):
            writer.flush()
    with pytest.warns(UserWarning, match="damaged in `risk`"):
        assert not load(store).status.sel(B=2).any()


def test_older_trials_read_as_nan_in_a_new_variable(store):
    before = load(released(store))
    assert before.discoveries.isnull().all()
    assert summarize(before)[["fdr", "power", "fwer", "promised"]].to_array().isnull().all()
    with open_writer(Location(store)) as writer:
        writer.describe(axes=schema.grown(writer.axes, {"seed": 3}))
        writer.declare({"mine": schema.metric_variable("mine")})
        writer.fit_arrays()
        writer.add_trials((0.1, 5.0), [("na", 1)], [2], outcomes([("na", 1)], SITE, [2], ["mine"]))
        writer.flush()
        writer.settle()
    after = load(store)
    assert after.attrs["format_version"] == 2
    assert_same_bits(after.drop_vars("mine").isel(seed=[0, 1]), before)
    assert after.mine.count() == after.discoveries.count() == 1
    assert summarize(after).mine.sel(policy="na", T=1) == after.mine.max()


def test_forgetting_removes_a_metric_and_what_a_policy_owns(store):
    kept = schema.Variable(("p0", "B", "T"), "kept by olfc", owner="olfc")
    with open_writer(Location(made(store, metrics=["mine"]))) as writer:
        writer.declare({"share": kept})
        writer.add(SITE, 2, share=0.5, beta=[0.5, 1])
        writer.flush()
        with pytest.raises(ValueError, match="already has a `mine`"):
            writer.declare({"mine": kept})
        writer.forget(["olfc"], ["mine"])
    ds = load(store)
    assert not {"mine", "share"} & {*ds.data_vars, *(path.name for path in store.iterdir())}
    assert ds.beta.isnull().all()
    assert summarize(ds).trials.sum(["p0", "B", "T"]).values.tolist() == [12, 0]
    assert not summarize(ds).unfinished.any()


@pytest.mark.parametrize("name", ["risk", "Loss", "fdr", "T", "x_se", "failed", "../x", "a b", ""])
def test_a_metric_cannot_take_a_name_that_would_clash(name):
    with pytest.raises(ValueError, match="cannot name a metric"):
        schema.metric_variable(name)
