import numpy as np
import pytest
import xarray as xr
from scipy import stats

from pipeline import compare, contenders, load, summarize
from pipeline.reporting.comparison import holm
from pipeline.reporting.tables import with_error
from pipeline.store.schema import OUTCOMES, TRIAL
from tests.store.stores import made


def dataset(risks, policies, stages):
    """`risks` is by [policy, B, T, seed]; NaN is a trial that was not run."""
    risks = np.asarray(risks, float)[:, None]
    coords = {"policy": policies, "p0": [0.1], "B": np.arange(1.0, 1 + risks.shape[2]), "T": stages}
    variables = dict.fromkeys(OUTCOMES, (TRIAL, risks)) | {"status": (TRIAL, ~np.isnan(risks) * 1)}
    return xr.Dataset(variables, coords | {"seed": np.arange(risks.shape[-1])})


@pytest.mark.filterwarnings("error")
def test_summaries_count_only_finished_trials():
    ds = dataset(
        [[[[1, 2, 6, 50], [4, np.nan, np.nan, np.nan], [np.nan] * 4]]], ["olfc"], [2, 3, 4]
    )
    ds["status"][..., 3] = 2
    summary = summarize(ds).squeeze()
    assert summary["trials"].values.tolist() == [3, 1, 0]
    np.testing.assert_allclose(summary["risk"], [3, 4, np.nan])
    np.testing.assert_allclose(summary["risk_se"], [stats.sem([1, 2, 6]), np.nan, np.nan])


def test_choosing_a_baselines_setting_does_not_flatter_it():
    noise = np.random.default_rng(0).normal(10, 1, (3, 300, 8, 10))
    ds = dataset(noise, ["stb-0.5", "stb-0.6", "stb-0.7"], np.arange(2, 10))
    assert summarize(ds)["risk"].min(["policy", "T"]).mean() < 9.5
    chosen = summarize(contenders(ds))["risk"].sel(policy="stb").values.ravel()
    assert chosen.mean() == pytest.approx(10, abs=4 * stats.sem(chosen))


@pytest.mark.parametrize("seeds", [1, 10])
def test_a_clearly_best_setting_is_found(seeds):
    risks = np.random.default_rng(0).normal(10, 0.1, (2, 1, 3, seeds))
    risks[1, 0, 2] -= 3
    best = contenders(dataset(risks, ["st-0.5", "st-0.9"], [2, 3, 4])).isel(policy=0, p0=0, B=0)
    assert (best["setting"].item(), best["stages"].item()) == ("st-0.9", 4)
    assert np.array_equal(best["risk"], risks[1, 0, 2])


def test_compare_is_the_paired_t_test_on_common_seeds():
    rng = np.random.default_rng(1)
    risks = rng.normal(100, 20, 30) + rng.normal([[1], [0]], 1, (2, 30))
    risks[0, 25:] = np.nan
    found = compare(dataset(risks[:, None, None], ["a", "b"], [2]), "a", "b", level=0.9).squeeze()
    pair = risks[0, :25], risks[1, :25]
    assert found["pairs"] == 25
    assert (found["low"], found["high"]) == pytest.approx(
        stats.ttest_rel(*pair).confidence_interval(0.9)
    )
    assert found["p_worse"] == pytest.approx(stats.ttest_rel(*pair, alternative="greater").pvalue)
    assert found["p_better"] == pytest.approx(stats.ttest_rel(*pair, alternative="less").pvalue)


def test_na_pairs_with_every_stage_count(undisturbed_small):
    found = compare(undisturbed_small, "olfc", "na").sel(T=2)
    assert (found["high"] < 0).all()
    with pytest.raises(ValueError, match="no policy 'olcf'"):
        compare(undisturbed_small, "olcf", "na")


def test_holm():
    adjusted = holm(np.array([0.04, np.nan, 0.01, 0.03, 0.9]))
    np.testing.assert_allclose(adjusted, [0.09, np.nan, 0.04, 0.09, 0.9])


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [
        (847.312, 0.61, "847.3 ± 0.6"),
        (0.11671, 0.00113, "0.1167 ± 0.0011"),
        (5, np.nan, "5"),
        (np.nan, 1, "-"),
    ],
)
def test_means_are_printed_to_their_precision(mean, error, text):
    assert with_error(mean, error) == text


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [
        (123456.7, 480, "123500 ± 500"),
        (3.2141e-7, 1.1e-9, "3.214e-7 ± 0.011e-7"),
        (-1e-9, 0.3, "0.0 ± 0.3"),
    ],
)
def test_no_digit_is_printed_that_the_error_does_not_support(mean, error, text):
    assert with_error(mean, error) == text


def test_rates_are_means_of_each_trials_own():
    ds = dataset(np.ones((1, 1, 1, 4)), ["na"], [1])
    counts = {
        "false_alarms": [1, 0, 0, 2],
        "misses": [1, 5, 0, 0],
        "discoveries": [4, 0, 0, 4],
        "alternatives": [4, 5, 0, 2],
        "mine": [np.nan, 1, 2, 6],
    }
    summary = summarize(ds.assign({name: ds.risk * each for name, each in counts.items()}))
    trials = {
        "fdr": [0.25, 0, 0, 0.5],
        "power": [0.75, 0, 1],
        "fwer": [1, 0, 0, 1],
        "any_error": [1, 1, 0, 1],
        "mine": [1, 2, 6],
    }
    for name, values in trials.items():
        found = summary[name].item(), summary[f"{name}_se"].item()
        assert found == pytest.approx((np.mean(values), stats.sem(values)))


def test_any_error_needs_only_what_every_store_has_and_yields_to_a_users_metric():
    ds = dataset(np.ones((1, 1, 1, 4)), ["na"], [1])
    ds = ds.assign(false_alarms=ds.risk * [0, 0, 0, 2], misses=ds.risk * [0, 5, 0, 1])
    assert summarize(ds).any_error.item() == 0.5
    assert summarize(ds.assign(any_error=ds.risk * 7)).any_error.item() == 7


@pytest.mark.parametrize(
    ("policy", "baseline", "at", "cells"),
    [
        ("a", "b", {"T": 3}, [("a", 3), ("b", 4)]),
        ("b", "a", {"T": 2}, [("b", 4), ("a", 2)]),
        ("a", "c", {"T": 2, "baseline_T": 6}, [("a", 2), ("c", 6)]),
        ("a-3", "a-2", {}, [("a", 3), ("a", 2)]),
        ("a", "rival", {"T": 3}, [("a", 3), ("rival", 1)]),
    ],
)
def test_compare_works_between_stage_counts(store, policy, baseline, at, cells):
    ran = [("a", 2), ("a", 3), ("b", 4), ("c", 5), ("c", 6), ("rival", 1)]
    ds = load(made(store, ran, B=[1], traits={"rival": {"sequential": True}}))
    first, second = (ds.risk.sel(policy=label, T=T).values.ravel() for label, T in cells)
    found = compare(ds, policy, baseline).sel(at)
    assert (found.low.item(), found.high.item()) == pytest.approx(
        stats.ttest_rel(first, second).confidence_interval()
    )


def test_more_power_is_better(store):
    ds = load(made(store, [("na", 1), ("a", 9)], B=[1], metrics=["mine"]))
    power = compare(ds, "a", "na", metric="power").sel(T=9)
    assert power.difference > 0
    assert power.p_better < 0.01 < power.p_worse
    loss, gain = (compare(ds, "a", "na", metric="mine", higher_is_better=x) for x in (None, True))
    assert loss.p_worse.equals(gain.p_better)
    with pytest.raises(ValueError, match="did you mean 'power'"):
        compare(ds, "a", "na", metric="powr")
