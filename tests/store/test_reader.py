import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from pipeline import compare, contenders, load, report, summarize
from pipeline.store.location import Location
from pipeline.store.writer import open_writer
from tests.store.stores import FORMAT_1, SETTINGS, made
from tests.support import assert_same_bits

pytestmark = pytest.mark.filterwarnings("error::pipeline.common.errors.InputWarning")
BUDGETS = np.logspace(0, 1, 4)


@pytest.fixture(scope="module")
def spaced(tmp_path_factory):
    return made(
        tmp_path_factory.mktemp("spaced") / "s.zarr", p0=[0.3, 0.1], B=BUDGETS, run=range(5)
    )


def with_settings(where, changes, **more):
    return made(where, settings=SETTINGS | changes, **more)


@pytest.mark.parametrize(
    "step",
    [
        lambda ds: ds,
        lambda ds: ds.sel(B=BUDGETS[1:3]),
        lambda ds: ds.sel(B=slice(BUDGETS[1], BUDGETS[2])).isel(B=[0, 1]),
        lambda ds: ds.risk / ds.bound,
        lambda ds: ds.risk * xr.DataArray([1, 2], {"B": ds.B.values[:2]}),
        lambda ds: xr.concat([ds.isel(B=[0]), ds.isel(B=[1, 2])], "B", data_vars="minimal"),
        lambda ds: pickle.loads(pickle.dumps(ds)),
        lambda ds: ds.sortby("B", ascending=False).copy(deep=True),
        summarize,
        contenders,
        lambda ds: compare(ds, "olfc", "na"),
    ],
)
def test_the_value_that_was_passed_selects_its_cell(spaced, step):
    cell = step(load(spaced)).sel(B=BUDGETS[1], p0=0.1 + 0.2)
    assert (cell.B.item(), cell.p0.item()) == (2.15443469003, 0.3)


def test_other_values_select_nothing_and_old_stores_forgive_too(spaced):
    with pytest.raises(KeyError):
        load(spaced).sel(B=BUDGETS[1] * (1 + 1e-10))
    assert load(FORMAT_1).sel(p0=0.3 - 0.2).p0 == 0.1


def test_a_dataset_goes_through_netcdf(spaced, tmp_path):
    load(spaced).to_netcdf(tmp_path / "s.nc")
    again = xr.load_dataset(tmp_path / "s.nc")
    assert_same_bits(summarize(again), summarize(load(spaced)))


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "part",
    [
        lambda ds: ds,
        lambda ds: ds.sel(B=BUDGETS[1], policy="olfc").isel(seed=[5, 1]),
        lambda ds: ds[["risk"]],
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
def test_a_copy_opens_as_it_was_saved(spaced, tmp_path, part, zarr_format):
    saved = part(load(spaced))
    saved.to_zarr(tmp_path / "copy.zarr", zarr_format=zarr_format)
    xr.testing.assert_identical(load(tmp_path / "copy.zarr"), saved)
    with (
        pytest.raises(ValueError, match="is a copy"),
        open_writer(Location(tmp_path / "copy.zarr")),
    ):
        pass


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
def test_a_part_that_plain_xarray_copied_keeps_its_own_labels(spaced, tmp_path):
    xr.open_zarr(spaced, chunks=None).isel(B=[2]).to_zarr(tmp_path / "copy.zarr")
    assert_same_bits(summarize(load(tmp_path / "copy.zarr")), summarize(load(spaced)).isel(B=[2]))


@pytest.mark.parametrize("with_folder", [False, True])
def test_a_zipped_store_opens(spaced, tmp_path, with_folder):
    for store in (spaced, FORMAT_1):
        where = (store.parent, store.name) if with_folder else (store, ".")
        zipped = shutil.make_archive(tmp_path / "s.zarr", "zip", *where)
        xr.testing.assert_identical(load(zipped), load(store))
    with pytest.raises(ValueError, match="unzip"), open_writer(Location(zipped)):
        pass


def test_names_are_literal_and_only_a_star_is_a_pattern(tmp_path):
    names = ["B1", "B[1,3]", "B?", "B*", "ré s"]
    for folder in ("a", "[a]"):
        for number, name in enumerate(names):
            where = tmp_path / folder / f"{name}.zarr"
            with_settings(where, {"model.n": number + 10 * len(folder)}, B=[2], seeds=1)
    (tmp_path / "[a]" / "B1-figures").mkdir()
    for number, name in enumerate(names):
        assert f'"model.n": {number + 30},' in load(tmp_path / "[a]" / f"{name}.zarr").settings
    assert load(tmp_path / "[a]" / "B*").n.values.tolist() == [30, 31, 32, 33]
    assert load(tmp_path / "*" / "B[1,3].z*").n.values.tolist() == [11, 31]
    with open_writer(Location(tmp_path / "[a]" / "B*.zarr")) as writer:
        writer.erase()
    assert not load(tmp_path / "[a]" / "B*.zarr").status.any()
    assert load(tmp_path / "*" / "B1.zarr").status.sum() == 6
    with pytest.raises(ValueError, match="no store matches"):
        load(tmp_path / "a" / "B[13]*")


def test_stores_with_other_cells_or_seeds_are_joined(tmp_path):
    whole = load(made(tmp_path / "whole.zarr", metrics=["mine"]))
    parts = [
        made(tmp_path / "a.zarr", B=[5], metrics=["mine"]),
        made(tmp_path / "b.zarr", B=[2], seeds=4, failed=[("na", 3)], metrics=["mine"]),
        made(tmp_path / "c.zarr", B=[2], run=[3, 4, 5], metrics=["mine"]),
        made(tmp_path / "d.zarr", [("na", 1)], seeds=2),
    ]
    for order in (parts, parts[::-1]):
        assert_same_bits(summarize(load(order)), summarize(whole))
        assert_same_bits(load(order), whole)
    assert load(parts).attrs["settings"] == whole.attrs["settings"]


def test_stores_that_disagree_are_refused(tmp_path):
    first, second = made(tmp_path / "a.zarr"), made(tmp_path / "b.zarr")
    with open_writer(Location(second)) as writer:
        writer.add_trials((0.1, 5.0), [("olfc", 3)], [4], {"loss": [[123]]})
        writer.flush()
    with pytest.raises(ValueError, match=r"a\.zarr and .*b\.zarr.*`loss` at policy=olfc.*seed=4"):
        load(first, second)


@pytest.mark.parametrize(
    ("changes", "dim", "labels"),
    [
        ([{}, {"truth.mu1": 0.5}, {"truth.mu1": 2}], "truth_mu1", [0.5, 1, 2]),
        ([{"truth.p0": None}, {"truth.p0": 0.4}], "truth_p0", [0.1, 0.4]),
        ([{"fdr": 0.1}, {"fdr": 0.05}], "target_fdr", [0.05, 0.1]),
        ([{"max_units": 5.0}, {}], "max_units", ["5.0", "None"]),
        ([{"model.between": [0, 1]}, {"model.between": [0, 2]}], "between", ["[0, 1]", "[0, 2]"]),
    ],
)
def test_any_setting_becomes_an_axis(tmp_path, changes, dim, labels):
    stores = [with_settings(tmp_path / f"{i}.zarr", each) for i, each in enumerate(changes)]
    summary = summarize(load(stores))
    assert summary.fdr.dims == (dim, "policy", "p0", "B", "T")
    assert summary[dim].values.tolist() == labels


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
def test_a_stack_along_a_policys_setting_keeps_each_stores_marks_and_can_be_copied(tmp_path):
    for decay, run in ((0.5, range(6)), (0.9, range(4))):
        policies = {"ds": {"decay": decay}, "dsb": {"decay": decay}}
        made(tmp_path / f"s{decay}.zarr", [("ds", 2), ("dsb", 2)], run=run, policies=policies)
    load(tmp_path / "s*.zarr").to_zarr(tmp_path / "copy.zarr")
    xr.testing.assert_identical(load(tmp_path / "copy.zarr"), load(tmp_path / "s*.zarr"))
    unfinished = summarize(load(tmp_path / "copy.zarr")).unfinished
    assert unfinished.max(["policy", "p0", "B", "T"]).to_series().to_dict() == {0.5: 0, 0.9: 2}
    assert unfinished.dims[0] == "ds_decay"


def test_a_first_release_store_joins_a_later_one_with_the_same_own_policy(tmp_path):
    cells = [("na", 1), ("mine", 2)]
    paths = [
        made(tmp_path / code, cells, B=[B], policies={"na": {}, "mine": {"code": code}})
        for B, code in ((2.0, "a" * 12), (5.0, "b" * 16))
    ]
    with pytest.warns(UserWarning, match="files of mine may have been edited"):
        assert load(paths)["status"].sizes == {"policy": 2, "p0": 1, "B": 2, "T": 2, "seed": 6}


@pytest.mark.filterwarnings("error")
def test_stores_of_edited_files_are_joined_if_they_agree_and_stacked_if_not(tmp_path):
    def store(name, code, **more):
        return made(tmp_path / name, [("mine", 2)], policies={"mine": {"code": code}}, **more)

    first, longer = store("a", "sha256:a"), store("b", "sha256:b", seeds=9)
    assert load(first, longer)["status"].sizes == {"policy": 1, "p0": 1, "B": 2, "T": 1, "seed": 9}
    with open_writer(Location(longer)) as writer:
        writer.add_trials((0.1, 2.0), [("mine", 2)], [0], {"loss": [1e6]})
        writer.flush()
    assert load(first, longer)["mine_code"].values.tolist() == ["sha256:a", "sha256:b"]


def test_one_label_for_a_staged_and_a_sequential_policy_is_refused(tmp_path):
    staged = made(tmp_path / "staged", [("mine", 2)])
    rule = made(tmp_path / "rule", [("mine", 1)], traits={"mine": {"sequential": True}})
    with pytest.raises(ValueError, match="mine has stages in only some"):
        load([staged, rule])


@pytest.mark.parametrize("flag", ["--latex", "--csv"])
def test_a_report_never_overwrites_a_zipped_store(store, flag, capsys):
    zipped = Path(shutil.make_archive(str(made(store)), "zip", store))
    before = zipped.read_bytes()
    assert report.main([flag, str(zipped), str(store)]) == 2
    assert "would overwrite a store" in capsys.readouterr().err
    assert zipped.read_bytes() == before
