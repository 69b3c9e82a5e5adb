import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from pipeline import load, plot, report, run, summarize
from pipeline.common.fields import FIGURES
from tests.support import SMALL, contents


@pytest.fixture(scope="module")
def shown(client, tmp_path_factory):
    store = tmp_path_factory.mktemp("shown") / "shown.zarr"
    overrides = "p0=[0.5,0.1]", "B=[1,3,10]", "policies=[na,olfc,optimal,stb]", "figures=fig3"
    run(*SMALL, *overrides, f"store='{store}'", client=client)
    yield store
    pyplot.close("all")


def test_report_redraws_the_studys_figures_and_changes_nothing(shown, capsys):
    before = contents(shown)
    assert report.main([str(shown)]) == 0
    assert "olfc-2" in capsys.readouterr().out
    assert (shown.parent / "shown-figures" / "fig3.png").read_bytes().startswith(b"\x89PNG")
    assert (shown.parent / "shown-figures" / "fig3.pdf").read_bytes().startswith(b"%PDF")
    assert contents(shown) == before


@pytest.mark.parametrize(
    ("table", "rows"), [("summary", 48), ("best", 24), ("beta", 12), ("bound", 12)]
)
def test_tables_export_as_csv(shown, capsys, table, rows):
    assert report.main([str(shown), "--table", table, "--csv", "--no-figures"]) == 0
    frame = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert len(frame) == rows
    if table == "summary":
        row = frame.query("policy == 'olfc' and p0 == 0.1 and B == 3")
        assert row["risk"].item() == pytest.approx(
            load(shown).risk.sel(policy="olfc", p0=0.1, B=3).mean()
        )


@pytest.mark.parametrize("name", FIGURES)
def test_every_figure_has_data_in_every_panel(shown, name):
    for axes in plot(load(shown), name).axes:
        assert axes.get_xlabel()
        assert np.isfinite(axes.dataLim.get_points()).all()


def test_fig3_draws_the_means_in_the_papers_panels(shown):
    ds = load(shown)
    panels = plot(ds, "fig3").axes
    line = next(line for line in panels[3].lines if line.get_label() == "OLFC-2")
    assert len(panels) == 4
    assert line.get_xdata().tolist() == [3, 10]
    np.testing.assert_allclose(
        line.get_ydata(), summarize(ds).risk.sel(policy="olfc", p0=0.1, B=[3, 10], T=2)
    )


def test_a_figure_without_its_data_says_what_is_missing(shown):
    ds = load(shown)
    with pytest.raises(ValueError, match="add optimal"):
        plot(ds.assign(bound=ds.bound * np.nan), "frontier")


def test_a_missing_store_is_an_error(tmp_path, capsys):
    assert report.main([str(tmp_path / "absent.zarr")]) == 2
    assert "no store at" in capsys.readouterr().err
