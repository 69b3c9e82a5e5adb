import errno
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from pipeline import load, run, summarize
from pipeline.common.fingerprint import NUMERICS_VERSION
from pipeline.store import files
from pipeline.store.location import Location
from pipeline.store.schema import FORMAT_VERSION
from pipeline.store.writer import open_writer
from tests.store.stores import FORMAT_1
from tests.support import SMALL, assert_same_bits, contents

SEED_STUDY = ("policies=[olfc]", "B=[5]", "seeds=3")


def edit_attributes(store, **changes):
    header = json.loads((store / "zarr.json").read_text())
    header["attributes"] |= changes
    (store / "zarr.json").write_text(json.dumps(header))


def test_plain_xarray_opens_an_extended_store_without_a_warning(sweep, store):
    sweep(*SEED_STUDY)
    ds = sweep()
    code = (
        "import sys, warnings, xarray; warnings.simplefilter('error');"
        "ds = xarray.open_zarr(sys.argv[1]).load(); assert 'pipeline' not in sys.modules;"
        "print(float(ds.risk.sel(policy='optimal', p0=0.1, B=2, T=2, seed=5)), ds.status.dtype)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, store], text=True).split()
    assert printed == [str(ds.risk.sel(policy="optimal", B=2, T=2, seed=5).item()), "int8"]
    assert_same_bits(xr.open_zarr(store).load().reindex_like(ds), ds)


@pytest.mark.filterwarnings("error::pipeline.common.errors.InputWarning")
def test_a_cut_after_any_write_of_an_extension_leaves_a_store_that_resumes(
    sweep, store, client, tmp_path, monkeypatch, undisturbed_small
):
    snapshots, write = [], files._replace

    def write_and_copy(path, content):
        write(path, content)
        snapshots.append(tmp_path / f"cut-{len(snapshots)}.zarr")
        shutil.copytree(store, snapshots[-1], ignore=shutil.ignore_patterns("*.partial"))

    with monkeypatch.context() as patch:
        patch.setattr(files, "_replace", write_and_copy)
        patch.setattr(files, "_THREADS", 1)
        sweep(*SEED_STUDY)
        sweep()
    assert len(snapshots) > 80
    finished = 0
    for number, snapshot in enumerate(snapshots):
        ds = load(snapshot)
        whole = undisturbed_small.reindex_like(ds)
        for name, values in ds.data_vars.items():
            known = values.values != 0 if name == "status" else values.notnull().values
            assert np.array_equal(values.values[known], whole[name].values[known])
        assert (ds.risk.notnull() == (ds.status == 1)).all()
        assert (ds.status == 1).sum() >= finished
        finished = (ds.status == 1).sum()
        if number % 24 == 0:
            (snapshot / "zarr.0123.partial").write_text("{")
            assert_same_bits(run(*SMALL, f"store='{snapshot}'", client=client), undisturbed_small)


@pytest.mark.parametrize("writes", [0, 1, 30, 50])
def test_a_full_disk_is_reported_and_then_resumed(sweep, monkeypatch, undisturbed_small, writes):
    left, write = iter(range(writes)), files._replace

    def write_while_there_is_room(path, content):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(files, "_replace", write_while_there_is_room)
        with pytest.raises(RuntimeError, match="No space left on device"):
            sweep()
    assert_same_bits(sweep(), undisturbed_small)


def test_a_second_writer_is_refused(sweep, store):
    with open_writer(Location(store)), pytest.raises(ValueError, match="another process"):
        sweep()


@pytest.mark.parametrize("overwrite", ["false", "true"])
@pytest.mark.parametrize("foreign", ["notes.txt", "zarr.json"])
def test_a_folder_that_is_not_a_store_is_left_alone(sweep, store, foreign, overwrite):
    store.mkdir()
    (store / foreign).write_text('{"attributes": {}}')
    with pytest.raises(ValueError, match="not a study's store"):
        sweep(f"overwrite={overwrite}")
    assert [path.name for path in store.iterdir()] == [foreign]


def test_a_newer_format_is_refused_and_other_numerics_open_but_do_not_grow(sweep, store):
    before = sweep(*SEED_STUDY)
    edit_attributes(store, numerics_version=0)
    assert_same_bits(load(store), before)
    with pytest.raises(ValueError, match="numerics version 0"):
        sweep()
    edit_attributes(store, format_version=3)
    written = contents(store)
    for attempt in (sweep, lambda: load(store)):
        with pytest.raises(ValueError, match="format version 3"):
            attempt()
    assert contents(store) == written


def test_stores_stack_along_the_settings_that_differ(sweep, tmp_path):
    parts = {
        (noise, cost): sweep(
            "policies=[na]",
            f"model.noise_var={noise}",
            f"model.miss_cost={cost}",
            f"store='{tmp_path}/s{noise}{cost}.zarr'",
        )
        for noise, cost in ((2, 1), (1, 1), (1, 3))
    }
    stacked = load(tmp_path / "s*.zarr")
    for (noise, cost), part in parts.items():
        assert_same_bits(stacked.sel(noise_var=noise, miss_cost=cost, drop=True), part)
    assert summarize(stacked).trials.sel(noise_var=2, miss_cost=3).sum() == 0


def test_a_missing_or_damaged_store_is_named(sweep, store):
    with pytest.raises(ValueError, match="no store at"):
        load(store)
    sweep(*SEED_STUDY)
    next(path for path in (store / "risk" / "c").rglob("*") if path.is_file()).write_bytes(b"junk")
    with pytest.warns(UserWarning, match="damaged in `risk`"):
        assert not load(store).status.any()


@pytest.mark.filterwarnings("error::pipeline.common.errors.InputWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_opens_whole(version):
    fixture = FORMAT_1.with_name(f"format-{version}.zarr")
    ds = load(fixture)
    assert ds.attrs["format_version"] == version
    expected = json.loads(fixture.with_suffix(".json").read_text())
    for name, values in expected.items():
        np.testing.assert_array_equal(ds[name].values, np.array(values, ds[name].dtype), name)


def test_format_2_keeps_its_marks():
    mine = summarize(load(FORMAT_1.with_name("format-2.zarr"))).sel(policy="mine", T=2)
    assert [mine[name].item() for name in ("failed", "unfinished", "mended")] == [1, 1, 1]


def test_results_change_only_with_the_numerics_version(sweep):
    stored = load(FORMAT_1)
    assert stored.attrs["numerics_version"] == NUMERICS_VERSION, "compare with a newer fixture"
    known = [name for name in stored if stored[name].notnull().any()]
    xr.testing.assert_allclose(sweep("B=[5]", "T=[3]", "seeds=2")[known], stored[known], rtol=1e-9)
