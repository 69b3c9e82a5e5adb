import numpy as np
import pytest
from scipy import stats

from pipeline import load, run
from tests.support import run_here, standard_error

FILE = """
import numpy as np

def clustered(n, rng, width=20, low=0, high=1):
    alternatives = np.repeat(rng.random(n // width) < 0.3, width)
    return alternatives, np.where(alternatives, high, low)

def first_tenth(n, rng, low=0, high=1):
    return np.arange(n) < n / 10, np.where(np.arange(n) < n / 10, high, low)

def swapped(n, rng):
    return rng.normal(size=n), rng.random(n) < 0.1

def short(n, rng):
    return [True], [1.0]

def without_rng(n):
    pass

def unlucky(n, rng):
    if rng.random() > 0.7:
        raise KeyError("bad luck")
    return first_tenth(n, rng)
"""


@pytest.fixture(autouse=True)
def own_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "truths.py").write_text(FILE)


@pytest.mark.parametrize(
    ("model", "null", "alternative", "cut"),
    [
        (["model.var1=0", "truth.noise_var=2"], stats.norm(0, 8**0.5), stats.norm(4, 8**0.5), 2),
        (["model=groups", "truth.low=1", "truth.high=3"], stats.poisson(4), stats.poisson(12), 5),
    ],
)
def test_errors_are_those_that_the_functions_means_imply(model, null, alternative, cut):
    study = "policies=[na]", "p0=0.5", "B=4", "model.n=1000", "seeds=30"
    found = run_here(*model, *study, "truth._target_=truths.first_tenth")["na", 1]
    assert (found["alternatives"] == 100).all()
    assert np.isnan(found["risk"]).all()
    for name, expected in (
        ("false_alarms", 900 * null.sf(cut)),
        ("misses", 100 * alternative.cdf(cut)),
    ):
        assert found[name].mean() == pytest.approx(expected, abs=4 * standard_error(found[name]))


def test_a_threshold_question_takes_the_functions_means_and_checks_its_answers():
    model = "model=threshold", "model.kind=binary", "model.above=0.5", "model.n=1000"
    study = *model, "policies=[na]", "B=3", "seeds=2", "truth._target_=truths.first_tenth"
    found = run_here(*study)["na", 1]  # Means of 0 and 1 leave no doubt.
    assert (found["discoveries"] == 100).all()
    assert not found["loss"].any()
    with pytest.raises(ValueError, match=r"means are above 0\.5"):
        run_here(*study, "truth.high=0.4")
    with pytest.raises(ValueError, match="from 0 to 1"):
        run_here(*study, "truth.high=2")


def test_no_policy_is_told_and_the_store_guards_its_arguments(sweep, undisturbed_small):
    study = "truth._target_=truths.clustered", "B=2", "seeds=3"
    ds = sweep(*study, "truth.width=50")
    assert not (ds.alternatives.sel(policy="olfc", T=2) % 50).any()
    assert ds.beta.sel(B=2).equals(undisturbed_small.beta.sel(B=2))
    assert "bound" not in ds or ds.bound.isnull().all()
    with pytest.raises(ValueError, match="width"):
        sweep(*study, "truth.width=10")
    with pytest.raises(ValueError, match="truth"):
        sweep("B=2", "seeds=3")


def test_a_draw_that_fails_costs_only_its_seed(sweep, store):
    with pytest.raises(RuntimeError, match=r"in truth\._target_, KeyError"):
        sweep("truth._target_=truths.unlucky", "policies=[na]", "B=2", "seeds=12")
    assert 4 < (load(store).status == 1).sum() < 12


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["truth._target_=truths.swapped"], "the means go second"),
        (["truth._target_=truths.short"], "two arrays of 10000 values"),
        (["truth._target_=truths.without_rng"], r"function\(n, rng\)"),
        (["truth._target_=truths.clustered", "truth.p0=0.2"], "p0"),
        (["truth._target_=truths.clustered", "truth.low=-1", "model=groups"], "means can be -1"),
    ],
)
def test_a_wrong_function_is_refused_before_any_trial(overrides, message, store):
    with pytest.raises(ValueError, match=message):
        run(*overrides, f"store='{store}'")
    assert not store.exists()
