import io
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from pipeline import compare, contenders, load, plot, report, summarize
from pipeline.common.errors import InputWarning
from pipeline.store.location import Location
from pipeline.store.writer import open_writer
from tests.store.stores import FORMAT_1, made, released


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """Each policy but `na` has the trouble that it is named for."""
    store = tmp_path_factory.mktemp("troubled") / "s.zarr"
    made(store, [("na", 1), ("fails", 2), ("fixed", 2)], failed=[("fails", s) for s in range(4)])
    made(store, [("short", 2)], run=range(3))
    made(store, [("broken", 2)], failed=[("broken", seed) for seed in range(6)])
    with open_writer(Location(store)) as writer:
        writer.mark_mended("fixed")
    yield store
    pyplot.close("all")


def printed(capsys, store, *flags):
    assert report.main([str(store), "--no-figures", *flags]) == 0
    return capsys.readouterr().out


def test_summaries_and_comparisons_carry_the_marks(troubled):
    ds, names = load(troubled), ["failed", "unfinished", "mended"]
    expected = {"fails": [4, 0, 0], "short": [0, 3, 0], "fixed": [0, 0, 1]}
    for label, marks in expected.items():
        for found in (
            summarize(ds).sel(policy=label, T=2),
            summarize(ds.sel(policy=label, T=2)),
            summarize(contenders(ds)).sel(policy=f"{label}-2"),
            compare(ds, label, "na").sel(T=2),
            compare(contenders(ds), "na", f"{label}-2"),
        ):
            assert [found[name].sel(B=5).item() for name in names] == marks
    assert not summarize(ds).sel(policy="na")[names].to_dataarray().any()
    assert not summarize(ds.isel(seed=slice(3))).unfinished.any()


def test_every_table_shows_the_marks(troubled, capsys):
    header, row = printed(capsys, troubled).splitlines()[2:4]
    assert header.split()[2:] == ["na", "broken-2", "fails-2", "fixed-2", "short-2"]
    assert [sign for sign in row if sign in "†‡§"] == ["†", "†", "§", "‡"]
    latex = printed(capsys, troubled, "--latex")
    assert all(latex.count(sign) >= 3 for sign in (r"\dag", r"\ddag", r"\S{}"))
    for table in ("summary", "best"):
        frame = pd.read_csv(io.StringIO(printed(capsys, troubled, "--csv", "--table", table)))
        assert frame[["failed", "unfinished", "mended"]].sum().tolist() == [8, 6, 2]
        assert "unfinished: some trials" in printed(capsys, troubled, "--table", table)


@pytest.mark.parametrize("name", ["errors", "fig3", "frontier"])
def test_figures_ring_the_points_in_doubt(troubled, name):
    figure = plot(troubled, name)
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend[-3:] == ["failed trials", "unfinished trials", "mended policy"]
    assert "broken-2" in figure.get_supxlabel()
    if name == "errors":
        ring = next(c for c in figure.axes[0].collections if c.get_label() == "failed")
        means = summarize(load(troubled)).risk.sel(policy="fails", T=2, p0=0.1)
        np.testing.assert_allclose(ring.get_offsets()[:, 1], means)


def test_cells_that_nobody_asked_for_are_not_unfinished(store):
    made(store, [("na", 1)], B=[1], seeds=9)
    summary = summarize(load(made(store, [("olfc", 2)], B=[2], seeds=3)))
    assert summary.trials.sum() == 12
    assert not summary.unfinished.any()
    assert not summarize(load(FORMAT_1)).unfinished.any()


@pytest.mark.parametrize(("precision", "unfinished"), [(0.02, 0), (0.002, 32)])
def test_a_cell_that_is_precise_enough_is_finished(store, precision, unfinished):
    made(store, [("na", 1)], B=[1], seeds=200, run=range(32), precision=precision)
    assert summarize(load(store)).unfinished.item() == unfinished


def test_a_baseline_is_marked_if_any_of_its_settings_is(store):
    made(store, [("st-0.5", 2), ("st-0.9", 2)], failed=[("st-0.9", seed) for seed in range(6)])
    assert (summarize(contenders(load(store))).failed == 6).all()


def test_format_1_is_marked_from_its_provenance(store):
    header = json.loads((released(store) / "zarr.json").read_text())
    runs = json.loads(header["attributes"]["provenance"])
    runs[0]["policies"]["olfc"]["code"], runs[1]["policies"]["olfc"]["code"] = "old", "new"
    runs[1]["trials"] = 1
    runs[1]["config"]["policy"]["dsb"]["T"] = [2, 3]
    header["attributes"]["provenance"] = json.dumps(runs)
    (store / "zarr.json").write_text(json.dumps(header))
    for _ in ("as it is", "upgraded"):
        summary = summarize(load(store)).squeeze()
        assert summary.unfinished.sum() == summary.unfinished.sel(policy="dsb", T=2) == 2
        assert summary.mended.sum() == summary.mended.sel(policy="olfc", T=3) == 1
        with open_writer(Location(store)) as writer:
            writer.describe()


class Shaky:
    def allocate(self, state):
        if state.rng.random() < 0.3:
            raise RuntimeError("no")
        return np.full(1000, state.budget_left / 1000)


def test_a_run_records_a_mend_until_the_policy_is_overwritten(sweep, store):
    class Steady:
        def allocate(self, state):
            return np.full(1000, state.budget_left / 1000)

    Steady.__qualname__ = Shaky.__qualname__
    with pytest.raises(RuntimeError, match="failed"):
        sweep("policies=[na]", "B=[2]", policies={"mine": Shaky()})
    with pytest.warns(InputWarning, match="has changed since it failed"):
        summary = summarize(sweep("policies=[na]", policies={"mine": Steady()}))
    assert summary.mended.sel(policy="mine", T=2).values.tolist() == [[1, 0]]
    assert not (summary.failed + summary.unfinished).any()
    again = sweep("policies=[na]", "overwrite=[mine]", policies={"mine": Steady()})
    assert not summarize(again).mended.any()
