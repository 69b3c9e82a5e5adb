import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from pipeline import load, summarize
from pipeline.common.errors import InputWarning
from pipeline.store import files
from pipeline.store.location import LOCK, Location
from pipeline.store.marks import marks
from pipeline.store.writer import open_writer
from tests.store.stores import CELLS, FORMAT_1, begin, made, outcomes, released
from tests.support import assert_same_bits, contents

pytestmark = pytest.mark.filterwarnings("error::pipeline.common.errors.InputWarning")


def keys_of(store):
    paths = (path for path in store.rglob("*") if path.is_file() and path.name != LOCK)
    return sorted(path.relative_to(store).as_posix() for path in paths)


def flip(path, bit):
    content = bytearray(path.read_bytes())
    content[bit // 8] ^= 1 << bit % 8
    path.write_bytes(content)


def noticed(store):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        ds = load(store)
    return ds, " ".join(str(each.message) for each in caught)


def assert_nothing_false(ds, whole):
    for name, values in ds.data_vars.items():
        known = values.values != 0 if name == "status" else values.notnull().values
        assert np.array_equal(values.values[known], whole[name].values[known]), name


def test_any_file_that_is_lost_is_named_and_made_again(store):
    whole = load(made(store, B=[2], metrics=["mine"]))
    for key in keys_of(store):
        (store / key).unlink()
        ds, message = noticed(store)
        assert key in message
        assert_nothing_false(ds, whole)
        assert (ds.status == 1).sum() + marks(ds).unfinished.sum() == 18
        with pytest.warns(InputWarning, match="made anew"):
            made(store, B=[2], metrics=["mine"])
    assert_same_bits(load(store), whole)
    assert_same_bits(xr.open_zarr(store).load(), whole)


def test_no_flipped_bit_of_a_chunk_passes(store):
    made(store, B=[2], seeds=2)
    with open_writer(Location(store)) as writer:
        array = writer._contents.arrays["risk"]
    content = (store / array.key((0,) * 5)).read_bytes()
    true, refused = array.decode(content), 0
    for bit in range(8 * len(content)):
        flipped = bytearray(content)
        flipped[bit // 8] ^= 1 << bit % 8
        try:
            assert array.decode(bytes(flipped)).tobytes() == true.tobytes()
        except ValueError:
            refused += 1
    assert refused > 7 * len(content)


def test_a_flipped_bit_anywhere_changes_no_result(store):
    whole, rng = load(made(store, B=[2])), np.random.default_rng(0)
    root = (store / "zarr.json").read_text()
    aimed = [8 * root.index(text) for text in ('2.0], \\"T', "0.0625", "checksums", "axes")]
    flips = [(key, rng.integers(8 * (store / key).stat().st_size)) for key in keys_of(store)]
    for key, bit in [*flips, *(("zarr.json", bit) for bit in aimed)]:
        flip(store / key, bit)
        ds, message = noticed(store)
        assert_nothing_false(ds, whole)
        assert ds.coords.equals(whole.coords)
        assert ds.attrs["settings"] == whole.attrs["settings"]
        assert key in message or (ds.equals(whole) and bit not in aimed)
        flip(store / key, bit)


def test_a_site_that_is_lost_whole_is_noticed(store):
    made(store)
    for chunk in store.glob("*/c/0/0/1/0/0"):
        chunk.unlink()
    ds, message = noticed(store)
    assert "`status`" in message
    assert summarize(ds).unfinished.sum(["policy", "T"]).values.tolist() == [[0, 18]]


def test_a_chunk_older_than_its_status_is_noticed(store):
    chunk = made(store, seeds=3) / "loss/c/0/0/0/0/0"
    old = chunk.read_bytes()
    made(store, seeds=6)
    chunk.write_bytes(old)
    assert "loss/c/0/0/0/0/0" in noticed(store)[1]


def test_chunks_that_hold_nothing_are_no_damage(store):
    with open_writer(Location(store)) as writer:
        begin(writer, B=[0.0], seeds=1)
        values = outcomes(CELLS, (0.1, 0.0), [0])
        writer.add_trials((0.1, 0.0), CELLS, [0], values | {"risk": values["risk"] * np.nan})
        writer.flush()
        writer.settle()
    assert not (store / "risk" / "c").exists()
    assert (load(store).status == 1).sum() == 3


def test_the_next_run_computes_again_what_was_lost(sweep, store, undisturbed_small, capsys):
    sweep()
    for key in ("risk/c/0/0/0/0/0", "beta_objective/c/0/0/0/0", "policy/c/0", "loss/zarr.json"):
        (store / key).unlink()
    flip(store / "bound/c/0/0/0", 200)
    capsys.readouterr()
    with pytest.warns(InputWarning, match="made anew"):
        assert_same_bits(sweep(), undisturbed_small)
    assert "Ran 24 trials" in capsys.readouterr().err
    assert_same_bits(xr.open_zarr(store).load().reindex_like(undisturbed_small), undisturbed_small)


def test_a_lost_file_of_format_1_is_named(store):
    whole = load(released(store))
    for key in keys_of(store):
        if key in ("zarr.json", "bound_limit/c/0/0"):  # Nothing else tells of these.
            continue
        (store / key).unlink()
        ds, message = noticed(store)
        assert key in message
        assert_nothing_false(ds, whole)
        shutil.copy(FORMAT_1 / key, store / key)


def test_format_1_is_mended_and_gains_checksums(sweep, store):
    whole = load(released(store))
    (store / "misses/c/0/0/0/0/0").unlink()
    with pytest.warns(InputWarning, match="misses/c/0/0/0/0/0"):
        ds = sweep("B=[5]", "T=[3]", "seeds=2")
    xr.testing.assert_allclose(ds[["risk", "misses", "beta"]], whole[["risk", "misses", "beta"]])
    flip(store / "beta/c/0/0/0/0", 8 * (store / "beta/c/0/0/0/0").stat().st_size - 1)
    assert "beta/c/0/0/0/0 is corrupt" in noticed(store)[1]


def test_counts_of_format_1_that_contradict_each_other_are_noticed(store):
    shutil.copy(released(store) / "misses/c/0/0/0/0/0", store / "false_alarms/c/0/0/0/0/0")
    ds, message = noticed(store)
    assert "`false_alarms`" in message
    assert not ds.status.any()


def test_format_1_with_a_wrong_chunk_shape_loses_nothing(store):
    whole, path = load(released(store)), store / "risk/zarr.json"
    path.write_text(path.read_text().replace("3072", "3073"))
    ds, message = noticed(store)
    assert "risk/zarr.json is corrupt" in message
    assert_same_bits(ds, whole)


def test_users_may_add_attributes(store):
    header = json.loads((made(store) / "zarr.json").read_text())
    header["attributes"]["note"] = "mine"
    (store / "zarr.json").write_text(json.dumps(header))
    assert load(made(store, seeds=8)).attrs["note"] == "mine"


def test_loading_a_damaged_store_changes_nothing(store):
    (made(store) / "risk/c/0/0/0/0/0").unlink()
    before = contents(store)
    noticed(store)
    assert contents(store) == before


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot sync a folder")
def test_values_and_their_folders_are_on_disk_before_their_status(store, monkeypatch):
    synced, unsynced, sync, replace = set(), [], os.fsync, os.replace

    def note_sync(descriptor):
        sync(descriptor)
        synced.add(os.fstat(descriptor).st_ino)

    def check_replace(source, target):
        due = [Path(source)]
        if "status" in Path(target).parts:
            due += [path for name in ("risk", "loss") for path in (store / name).rglob("*")]
            due += [store / "risk", store / "loss"]
            assert len(due) > 20
        unsynced.extend(p for p in due if p.name != "zarr.json" and p.stat().st_ino not in synced)
        replace(source, target)

    with open_writer(Location(store)) as writer:
        begin(writer)
        for site in ((0.1, 2.0), (0.1, 5.0)):
            writer.add_trials(site, CELLS, [0], outcomes(CELLS, site, [0]))
        monkeypatch.setattr(os, "fsync", note_sync)
        monkeypatch.setattr(os, "replace", check_replace)
        writer.flush()
    assert synced
    assert not unsynced


def test_a_file_that_a_reader_holds_open_is_replaced_once_it_lets_go(store, monkeypatch):
    refusals, replace = iter(range(5)), os.replace

    def as_on_windows(source, target):
        if Path(target).exists() and next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    assert (load(made(store)).status == 1).sum() == 36
    refusals = iter(range(10**9))
    monkeypatch.setattr(files, "_SHARING_SECONDS", 0.05)
    with pytest.raises(RuntimeError, match="Access is denied"):
        made(store, seeds=8)
    assert not list(store.rglob("*.partial"))
