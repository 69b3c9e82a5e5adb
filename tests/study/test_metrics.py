"""Users' metrics and titles, and what their policies prepare, from a study to its report."""

import shutil

import numpy as np
import pytest

from pipeline import IndexRule, compare, contenders, load, plot, run, summarize
from pipeline.reporting import latex, tables
from tests.support import ROOT, contents, run_here, set_up_here

FEW = "model.n=200", "policies=[na,dsb]", "B=[3]", "seeds=4"


def called(truth, decisions, state):
    return decisions.sum()


def noisy(truth, decisions, state):
    decisions[:] = truth[:] = True
    return np.random.random()  # noqa: NPY002


def fussy(truth, decisions, state):
    return 1 / (int(truth.sum()) % 2)


def test_a_metric_changes_no_bit_and_no_other_metric():
    plain, found = run_here(*FEW), run_here(*FEW, metrics={"noisy": noisy, "called": called})
    np.testing.assert_equal(found, run_here(*FEW, metrics={"called": called, "noisy": noisy}))
    for cell, fields in found.items():
        assert np.array_equal(fields.pop("called"), fields["discoveries"])
        assert len(set(fields.pop("noisy"))) == 4
        np.testing.assert_equal(fields, plain[cell])


@pytest.mark.parametrize("returned", [None, "1", [1, 2], float("nan")])
def test_a_metric_must_return_a_number(returned):
    with pytest.raises(ValueError, match="metric odd must return one finite number"):
        run_here(*FEW, metrics={"odd": lambda *_: returned})


@pytest.mark.parametrize(
    ("overrides", "metrics", "message"),
    [
        ([], {"risk": called}, "the results use that name"),
        ([], {"m": lambda truth: 1}, r"function\(truth, decisions, state\)"),
        (["+metrics.m._target_=absent.f"], None, "cannot be imported"),
        (["metrics.m=file.f"], None, "needs a _target_"),
        (["titles.olcf=Ours"], None, "did you mean 'olfc'"),
    ],
)
def test_a_bad_metric_or_title_is_refused(overrides, metrics, message):
    with pytest.raises(ValueError, match=message):
        set_up_here(*overrides, metrics=metrics)


def test_a_new_metric_is_filled_in_and_a_changed_one_refused(sweep, store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "def share(truth, decisions, state, of):\n    return decisions.sum() / of\n"
    (tmp_path / "own_shares.py").write_text(source)
    metric = *FEW, "+metrics.share._target_=own_shares.share"
    before, after = sweep(*FEW), sweep(*metric, "+metrics.share.of=2")
    assert after["share"].equals(before["discoveries"] / 2)
    assert after[list(before)].equals(before)
    files = contents(store)
    sweep(*metric, "+metrics.share.of=2")
    with pytest.raises(ValueError, match=r"metrics.share.of=2 \(now 4\).*overwrite=\[share\]"):
        sweep(*metric, "+metrics.share.of=4")
    assert contents(store) == files
    summary = summarize(sweep(*metric, "+metrics.share.of=4", "overwrite=[share]"))
    assert summary["share"].equals(summary["discoveries"] / 4)


def test_a_failing_metric_fails_new_trials_spares_old_ones_and_can_be_mended(sweep, store):
    before = sweep(*FEW)
    with pytest.raises(RuntimeError, match="in the metric m, ZeroDivisionError"):
        sweep(*FEW, "seeds=12", metrics={"m": fussy})
    ds = load(store)
    assert ds[list(before)].sel(seed=before["seed"]).equals(before)
    assert set(ds["status"].sel(policy="na", T=1)[..., 4:].values.ravel()) == {1, 2}
    cell = {"policy": "na", "T": 1}
    without = int(ds["m"].sel(cell)[..., :4].isnull().sum())
    assert 0 < without == summarize(ds)["unfinished"].sel(cell).item()
    assert "‡" in tables.readable(ds, metric="m")
    assert "‡" not in tables.readable(ds)
    mended = lambda truth, decisions, state: 2  # noqa: E731
    mended.__qualname__ = fussy.__qualname__
    with pytest.warns(UserWarning, match="metric m has changed"):
        ds = sweep(*FEW, "seeds=12", metrics={"m": mended})
    assert (ds["m"].sel(policy="na", T=1) == 2).all()


def test_a_store_of_the_first_release_gains_rivals_and_a_metric(client, store):
    shutil.copytree(ROOT / "tests" / "store" / "format-1.zarr", store)
    before = load(store)
    overrides = "model.n=1000", "B=5", "T=3", "seeds=2"
    more = f"store='{store}'", "policies=[na,dsb,apt]"
    after = run(*overrides, *more, client=client, metrics={"called": called})
    for name in ("risk", "loss", "spent"):
        assert after[name].sel(policy=before["policy"]).equals(before[name])
    trials = summarize(after).sel(policy=["na", "apt"], T=1)
    assert trials["called"].equals(trials["discoveries"])
    assert trials["called"].notnull().all()


class Even:
    def __init__(self, epsilon=None, title=None):
        self.title = title

    def allocate(self, state):
        return np.full(state.n, state.budget_left / state.stages_left / state.n)


class Deep(IndexRule):
    def index(self, test):
        return test.units * test.distance


def test_titles_and_sequential_rules_reach_tables_and_figures(sweep):
    own = {"apt": Even(title="unused"), "deep": Deep()}
    study = *FEW, "policies=[na,lsa]", "T=[2,3]"
    sweep(*study, policies=own)
    ds = sweep(*study, "titles.deep=Mine & 100%", policies=own)
    assert list(contenders(ds)["policy"]) == ["na", "apt-2", "apt-3", "deep", "lsa"]
    legend = {text.get_text() for text in plot(ds).legends[0].get_texts()}
    assert legend == {"NA", "apt-2", "apt-3", "Mine & 100% (sequential)", "LSA (sequential)"}
    assert r"Mine \& 100\%" in latex.latex(ds)
    assert "lsa (seq.)" in tables.readable(ds)
    assert compare(ds, "apt", "lsa")["difference"].sel(T=[2, 3]).notnull().all()


@pytest.mark.parametrize("label", ["apt", "optkg", "learnt"])
def test_a_users_policy_keeps_a_name_that_a_built_in_has_since_taken(label, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = (
        "class P:\n    def __init__(self, epsilon, title): ...\n    def allocate(self, s): ...\n"
    )
    (tmp_path / "own_named.py").write_text(source)
    keys = (f"+policy.{label}.{key}" for key in ("_target_=own_named.P", "epsilon=7", "title=x"))
    (spec,) = set_up_here(f"policies={label}", *keys).study.policies
    assert (spec.stages, spec.sequential, spec.title) == ((2, 3), False, None)
    assert (spec.settings["epsilon"], spec.settings["title"]) == (7, "x")


def test_each_variation_has_a_store_and_they_load_as_one(sweep, store):
    ds = sweep(*FEW, "truth.p0=0.1", "vary.p0=[0.1,0.3]", "vary.truth.mu1=[1,2]")
    names = {path.name for path in store.parent.glob("*.zarr")}
    assert names == {"study.zarr", "study_p0-0.3.zarr", "study_truth.mu1-2.zarr"}
    risk = summarize(ds)["risk"].sel(policy="na", T=1, B=3)
    assert set(risk.dims) == {"p0", "truth_mu1"}
    assert (
        risk.sel(p0=0.1, truth_mu1=2)
        < risk.sel(p0=0.1, truth_mu1=1)
        < risk.sel(p0=0.3, truth_mu1=1)
    )
    assert [axes.get_xlabel() for axes in plot(ds, "variations").axes] == ["$p(0)$", "truth.mu1"]


def test_the_variations_figure_marks_the_base_study_though_it_has_the_fewest_trials(sweep, store):
    def marked(ds):
        return [
            axes.collections[-1].get_segments()[0][0, 0] for axes in plot(ds, "variations").axes
        ]

    study = *FEW, "policies=[na]", "model.mu1=2"
    sweep(*study, "seeds=2")  # So the base has no record of `vary`.
    assert marked(sweep(*study, "seeds=2", "vary.model.mu1=[1,2]")) == [2]
    sweep(*study, "seeds=2", "vary.p0=[0.05]")
    for change, suffix in (("model.mu1=1", "mu1-1"), ("p0=0.05", "p0-0.05")):
        sweep(*study, "seeds=7", change, f"store='{store.with_name(f'study_{suffix}.zarr')}'")
    ds = load(sorted(store.parent.glob("*.zarr"), reverse=True))
    assert marked(ds) == [0.1, 2]
    assert marked(ds.sel(mu1=[2])) == [0.1]
    del ds.attrs["base"]  # As for stores that were made one by one.
    assert marked(ds) == [0.1, 2]
