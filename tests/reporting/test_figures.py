import numpy as np
import pytest
from matplotlib import pyplot

from pipeline import load, plot, report, summarize
from tests.store.stores import SETTINGS, made

TRAITS = {"mine": {"title": "_5$ a $_hit"}, "rival": {"title": "Rival", "sequential": True}}
THRESHOLD = {"model.kind": "binary", "model.n": 500, "seed": 0, "data": None}


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def legend(figure):
    return [text.get_text().strip().replace("\\$", "$") for text in figure.legends[0].get_texts()]


def line(axes, label):
    return next(each for each in axes.lines if each.get_label() == label)


@pytest.mark.parametrize("name", ["errors", "fig3", "frontier"])
def test_every_policy_is_labelled_by_its_title(store, name):
    cells = [("na", 1), ("olfc", 2), ("olfc", 8), ("mine", 9), ("rival", 1), ("dsb", 3)]
    ds = load(made(store, cells, traits=TRAITS))
    figure = plot(ds.assign(bound=ds.bound.where(ds["T"] < 9)), name)
    assert {"NA", "DSB", "OLFC-2", "_5$ a $_hit (T=9)", "Rival (sequential)"} <= {*legend(figure)}
    figure.draw_without_rendering()


def test_tables_use_titles_and_give_a_sequential_policy_no_stage_count(store, capsys):
    made(store, [("na", 1), ("mine", 2), ("rival", 1)], traits=TRAITS)
    report.main([str(store), "--no-figures"])
    assert capsys.readouterr().out.splitlines()[2].endswith("_5$ a $_hit (T=2)  Rival (seq.)")
    report.main([str(store), "--no-figures", "--table", "best"])
    assert capsys.readouterr().out.count("seq.") == 2


def test_a_sequential_policy_is_level_along_the_stages(store):
    ds = load(made(store, [("olfc", 2), ("olfc", 4), ("rival", 1)], B=[3], traits=TRAITS))
    (axes,) = plot(ds, against="T", metric="power").axes
    power = summarize(ds).power.squeeze()
    assert line(axes, "OLFC").get_xdata().tolist() == [2, 4]
    np.testing.assert_allclose(line(axes, "OLFC").get_ydata(), power.sel(policy="olfc", T=[2, 4]))
    assert line(axes, "Rival (sequential)").get_ydata() == [power.sel(policy="rival", T=1)] * 2


def test_a_swept_setting_is_the_axis_of_tables_and_figures(tmp_path, capsys):
    for number, mu1 in enumerate((0.5, 1, 2)):
        made(tmp_path / f"s_{mu1}.zarr", seeds=3 + number, settings=SETTINGS | {"truth.mu1": mu1})
    pattern = str(tmp_path / "s_*")
    panels = plot(pattern).axes
    assert [axes.get_xlabel() for axes in panels] == ["truth.mu1"] * 2
    assert line(panels[1], "NA").get_xdata().tolist() == [0.5, 1, 2]
    means = summarize(load(pattern)).risk.sel(policy="na", T=1, B=5, p0=0.1)
    np.testing.assert_allclose(line(panels[1], "NA").get_ydata(), means)
    assert len(plot(pattern, against="B").axes) == 3
    assert report.main([pattern]) == 0
    assert capsys.readouterr().out.splitlines()[2].split()[:3] == ["truth.mu1", "p0", "B"]
    assert (tmp_path / "s-combined-figures" / "errors.pdf").exists()
    for table in ("summary", "best", "bound"):
        assert report.main([pattern, "--no-figures", "--csv", "--table", table]) == 0
        assert "truth_mu1" in capsys.readouterr().out.splitlines()[0]
    with pytest.raises(ValueError, match="select one of stacked stores"):
        plot(pattern, "fig3")


def test_a_swept_threshold_is_one_line_although_it_moves_p0(tmp_path):
    for above, share in ((0.3, 0.8), (0.5, 0.6), (0.7, 0.2)):
        settings = THRESHOLD | {"model.above": above}
        made(tmp_path / f"{above}.zarr", p0=[share], B=[4], settings=settings)
    (axes,) = plot(tmp_path / "*.zarr").axes
    assert line(axes, "NA").get_xdata().tolist() == [0.3, 0.5, 0.7]


def test_a_replay_of_a_threshold_has_a_frontier_of_counted_errors(store):
    ds = load(made(store, [("na", 1), ("optimal", 3)], p0=[0.3125], settings=THRESHOLD))
    top, bottom = plot(ds.assign(risk=ds.risk * np.nan), "frontier").axes
    assert top.get_title() == "share of yes answers = 0.3125"
    assert bottom.get_ylabel() == "errors made"
    ratio = (summarize(ds).loss / ds.bound).sel(policy="optimal", T=3).squeeze()
    np.testing.assert_allclose(line(top, "optimal").get_ydata(), ratio)


def test_the_frontier_has_a_line_a_policy_against_one_bound(store):
    cells = [("na", 1), *[(name, T) for name in ("olfc", "optimal") for T in (2, 4, 6)]]
    ds = load(made(store, cells, p0=[0.3], settings=THRESHOLD))
    top, _ = plot(ds, "frontier").axes
    assert [each.get_label() for each in top.lines[1:]] == ["NA", "OLFC", "optimal"]
    ratio = (summarize(ds).risk / ds.bound.sel(T=4, drop=True)).squeeze()
    np.testing.assert_allclose(line(top, "OLFC").get_ydata(), ratio.sel(policy="olfc", T=4))
    np.testing.assert_allclose(line(top, "NA").get_ydata(), ratio.sel(policy="na", T=1))


def test_a_selection_that_dropped_an_axis_is_drawn(store):
    (axes,) = plot(load(made(store)).sel(p0=0.1, policy="olfc", T=2)).axes
    assert line(axes, "OLFC-2").get_xdata().tolist() == [2, 5]


def test_policies_at_one_budget_stand_side_by_side(store):
    ds = load(made(store, [("na", 1), ("olfc", 2), ("olfc", 4)], B=[3]))
    (axes,) = plot(ds).axes
    names = [text.get_text() for text in axes.get_xticklabels()]
    assert names == ["NA", "OLFC-2", "OLFC-4"]
    assert [line(axes, name).get_xdata().item() for name in names] == [0, 1, 2]
    assert line(axes, "OLFC-4").get_ydata() == summarize(ds).risk.sel(policy="olfc", T=4).item()
