import json

import numpy as np
import pandas as pd
import pytest

from pipeline import run, summarize
from pipeline.runtime import cluster, jobs
from tests.support import SMALL, assert_same_bits, contents


@pytest.fixture
def submitted(monkeypatch):
    """The name of every task that is sent to the scheduler."""
    names, send = [], jobs.JobRunner._send

    def record(self, task, *rest, **more):
        names.append((task.name[0], *task.name[3:]))
        send(self, task, *rest, **more)

    monkeypatch.setattr(jobs.JobRunner, "_send", record)
    return names


@pytest.mark.parametrize("batch", [1, 4, 1000])
def test_the_batch_changes_no_result(sweep, undisturbed_small, submitted, batch):
    assert_same_bits(sweep(f"batch={batch}"), undisturbed_small)
    assert sum(name[0] == "trials" for name in submitted) == {1: 48, 4: 16, 1000: 8}[batch]


def test_one_worker_gives_the_same_bits_as_two(store, undisturbed_small):
    assert_same_bits(run(*SMALL, f"store='{store}'", "cluster.workers=1"), undisturbed_small)


def test_a_complete_store_starts_no_cluster_and_is_not_touched(sweep, store, monkeypatch, capsys):
    sweep()
    before = contents(store)
    monkeypatch.setattr(cluster, "connect", lambda spec: pytest.fail("started"))
    run(*SMALL, f"store='{store}'", "seeds=4")
    assert "Nothing is missing" in capsys.readouterr().err
    assert contents(store) == before


def test_only_what_is_missing_is_computed(sweep, submitted):
    sweep()
    submitted.clear()
    sweep("seeds=8", "policies=[olfc]", "check=0")
    assert {name[:3] for name in submitted} == {("trials", 2, "olfc")}
    assert min(name[3] for name in submitted) == 6
    submitted.clear()
    sweep("T=[2,3]", "B=[2]", "check=0")
    assert {name[1] for name in submitted} == {3}


def test_growing_along_every_axis_in_any_order_equals_one_run(sweep, tmp_path):
    whole = (
        "policies=[dsb,na,olfc,stb-0.55]",
        "p0=[0.3,0.05]",
        "B=[5,0.5]",
        "T=[2,4]",
        "seeds=300",
        "model.n=60",
    )
    sweep(*whole, "policies=[dsb]", "p0=0.30000000000000004", "B=5", "T=4", "seeds=2")
    sweep(*whole, "policies=[olfc]", "p0=0.3", "T=4", "seeds=3")
    sweep(*whole, "policies=[stb-0.55,na]", "B=5")
    whole = (*whole, "policy.olfc.T=[2]")
    sweep(*whole, "policy.olfc.T=[4]", "seeds=3")
    grown = sweep(*whole)
    sweep(*whole, "policy.olfc.T=[4]", "seeds=3", f"store='{tmp_path}/other.zarr'")
    assert_same_bits(grown, sweep(*whole, f"store='{tmp_path}/other.zarr'"))
    assert grown.policy.values.tolist() == ["dsb", "na", "olfc", "stb-0.55"]
    assert summarize(grown).trials.sel(policy="dsb", p0=0.3, B=5).values.tolist() == [
        0,
        300,
        0,
        300,
    ]
    assert grown.beta.sel(T=3, stage=[0, 1, 2]).notnull().all()
    assert grown.risk.sel(T=3).isnull().all()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("model.var1=0.1", r"model.var1=0.0625 \(now 0.1\)"),
        ("seed=1", r"seed=0 \(now 1\)"),
        ("max_units=9", "max_units=None"),
        ("policy.ds.decay=0.5", "policy.dsb.decay=0.75"),
        ("policy.olfc.calibration_trials=9", "policy.olfc.calibration_trials=3"),
    ],
)
def test_other_settings_are_refused_by_name(sweep, store, change, named):
    sweep("policies=[olfc,dsb]", "B=2")
    before = contents(store)
    with pytest.raises(ValueError, match=named):
        sweep(change)
    assert contents(store) == before


def test_another_model_is_refused_in_a_few_words(sweep):
    sweep("policies=[na]", "B=2")
    with pytest.raises(ValueError, match="was made with another model; choose"):
        sweep("policies=[na]", "model=threshold", "model.kind=binary", "model.above=0.5")


def test_a_store_does_not_grow_past_what_can_be_loaded(sweep):
    sweep("policies=[st]", "B=[1,2,3,4]", "T=[2,3,4]", "seeds=1")
    with pytest.raises(ValueError, match="would grow to"):
        sweep("policies=[na]", "B=1", "seeds=1000000", "precision=0.2")


def test_overwrite_redoes_a_policy_or_the_whole_store(sweep, undisturbed_small, submitted):
    sweep("seed=5", "B=[7]", "policies=[st]")
    sweep("overwrite=true", "policy.olfc.calibration_trials=1", "policy.ds.decay=0.3")
    submitted.clear()
    assert_same_bits(sweep("overwrite=[olfc,dsb]"), undisturbed_small)
    assert {name[2] for name in submitted if name[0] == "trials"} == {"olfc", "dsb"}


def test_precision_stops_each_cell_at_a_fixed_count(sweep, tmp_path, capsys):
    study = ("policies=[na,dsb]", "p0=[0.5,0.01]", "B=[1,30]", "seeds=200", "precision=0.01")
    ds = sweep(*study)
    message = capsys.readouterr().err
    cells = summarize(ds).to_dataframe().query("trials > 0")
    short = cells[cells.risk_se > 0.01 * cells.risk]
    assert {32, 200} < set(cells.trials) <= {32, 64, 128, 200}
    assert set(short.trials) == {200}
    assert f"{len(short)} cells fell short" in message
    for place, count in cells.trials[cells.trials.isin([64, 128])].items():
        earlier = summarize(ds.isel(seed=slice(count // 2))).to_dataframe().loc[place]
        assert earlier.risk_se > 0.01 * earlier.risk
    sweep(*study, "seeds=20", f"store='{tmp_path}/other.zarr'")
    assert_same_bits(sweep(*study, "batch=7", f"store='{tmp_path}/other.zarr'"), ds)


def test_provenance_records_each_run(sweep):
    sweep("policies=[na]")
    runs = json.loads(sweep("policies=[na]", "seeds=7").attrs["provenance"])
    assert [(run["config"]["seeds"], run["trials"]) for run in runs] == [(6, 12), (7, 2)]
    assert runs[1]["versions"]["numpy"] == np.__version__
    assert "git_commit" in runs[1]


def test_priors_from_a_table(sweep, tmp_path):
    table = tmp_path / "priors.csv"
    pd.DataFrame({"mu1": np.linspace(0.5, 3, 1500)}).to_csv(table, index=False)
    study = [o for o in SMALL if "model.n" not in o] + [
        f"model.priors='{table}'",
        "policies=[na,olfc]",
    ]
    with pytest.raises(ValueError, match="1500 rows"):
        sweep(*study)
    with pytest.raises(ValueError, match="use olfc"):
        sweep(*study, "model.n=1500", "policies=[optimal]")
    summary = summarize(sweep(*study, "model.n=1500", "T=[1,2]")).squeeze("p0")
    assert (summary.risk.sel(policy="olfc", T=1) < summary.risk.sel(policy="na", T=1)).all()
    np.testing.assert_allclose(summary.spent.sel(policy="olfc", T=2), [3000, 7500])
    table.write_text(table.read_text().replace("0.5\n", "0.6\n"))
    with pytest.raises(ValueError, match=r"model\.priors=sha256"):
        sweep(*study, "model.n=1500")


def test_a_table_with_p_labels_p0_with_its_mean(sweep, tmp_path):
    (tmp_path / "p.csv").write_text("p\n0.2\n0.6\n")
    with pytest.warns(UserWarning, match="p0 is their mean"):
        ds = sweep(f"model.priors='{tmp_path}/p.csv'", "model.n=2", "policies=[na]")
    assert ds.p0.values.tolist() == [0.4]
