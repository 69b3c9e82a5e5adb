"""A truth that differs from what policies are told."""

import numpy as np
import pytest
from scipy import optimize, stats

from pipeline.common.tasks import evaluate
from tests.support import run_here, set_up_here, standard_error

BASE = "model.n=2000", "B=4", "T=2", "policy.olfc.calibration_trials=2"
THRESHOLD = "model=threshold", "model.n=300", "model.above=0.5", "B=6", "T=2"


def agree(values, expected=0):
    return abs(np.mean(values) - expected) < 4 * standard_error(values)


@pytest.mark.parametrize(
    "truth",
    [
        {"p0": 0.3},
        {"mu1": 0.6, "var1": 0.3},
        {"noise_var": 3},
        {"mu0": 0.2, "var0": 0.1, "miss_cost": 3},
    ],
)
def test_uniform_measurement_has_the_loss_of_the_closed_form(truth):
    told = {
        "p0": 0.1,
        "mu0": 0,
        "mu1": 1,
        "var0": 0,
        "var1": 1 / 16,
        "noise_var": 1,
        "miss_cost": 1,
    }

    def law(model, h):
        return stats.norm(model[f"mu{h}"], np.sqrt(model[f"var{h}"] + model["noise_var"] / 4))

    def log_odds(y):
        return np.log(0.1 / 0.9) + law(told, 1).logpdf(y) - law(told, 0).logpdf(y)

    low, high = optimize.brentq(log_odds, -50, -4), optimize.brentq(log_odds, -4, 50)
    true = told | truth
    null, alternative = (law(true, h).cdf(high) - law(true, h).cdf(low) for h in (0, 1))
    loss = 2000 * ((1 - true["p0"]) * (1 - null) + true["miss_cost"] * true["p0"] * alternative)
    overrides = (f"truth.{key}={value}" for key, value in truth.items())
    found = run_here(*BASE, "policies=na", "seeds=200", *overrides)["na", 1]
    assert agree(found["risk"], loss)
    assert agree(found["loss"], loss)
    assert not agree(found["promised"], loss)


def test_with_one_unit_of_heavy_noise_the_errors_are_students():
    point = "model.var1=0", "p0=0.5", "model.mu1=3", "truth.noise_df=3"
    found = run_here(*BASE, *point, "B=1", "policies=na", "seeds=100")["na", 1]
    for name in ("risk", "loss"):
        assert agree(found[name], 2000 * stats.t(3).sf(1.5 * np.sqrt(3)))


@pytest.mark.parametrize(
    "overrides",
    [
        (*BASE, "B=2.5", "policies=[olfc,ds,apt]", "truth.noise_df=2.5", "truth.p0=0.2"),
        (*THRESHOLD, "model.kind=continuous", "policies=[na,lsa]", "truth.noise_df=3"),
        (*THRESHOLD, "model.kind=binary", "policies=[optimal,optkg]", "truth.means.args=[0.4,0.3]"),
    ],
)
def test_risk_is_the_expected_loss_under_the_truth(overrides):
    for found in run_here(*overrides, "seeds=60").values():
        assert agree(found["risk"] - found["loss"])
        assert found["risk"].std() < found["loss"].std()


def test_a_truth_that_equals_the_model_changes_nothing():
    study = *BASE, "policies=[na,olfc,dsb,apt]", "seeds=3"
    equal = "truth.p0=0.1", "truth.mu1=1", "truth.noise_var=1.0", "truth.n=2000"
    np.testing.assert_equal(run_here(*study, *equal), run_here(*study))
    assert set_up_here(*study, *equal).settings == set_up_here(*study).settings


def test_preparation_sees_only_the_belief_and_no_bound_is_kept():
    study = *BASE, "policies=[olfc,optimal]"
    right, wrong = set_up_here(*study), set_up_here(*study, "truth.mu1=3", "truth.p0=0.5")
    assert ("bound", 2) in right.kept
    assert not any(name.startswith("bound") for name, _ in wrong.kept)
    curves = (each.prepared((0.1, 4))[0].kept["beta_objective", 2].task for each in (right, wrong))
    assert evaluate(next(curves)) == evaluate(next(curves))


def test_the_counts_are_consistent_with_and_without_a_shortcut():
    found = run_here(*BASE, "policies=[na,ds,dsb,apt]", "seeds=4")
    for each in found.values():
        hits = each["alternatives"] - each["misses"]
        assert np.array_equal(each["discoveries"], hits + each["false_alarms"])
        assert np.array_equal(each["alternatives"], found["na", 1]["alternatives"])
        assert np.array_equal(each["promised"], each["risk"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["truth.mu2=1"], "there is no key 'truth.mu2'"),
        (["truth.noise_var=-1"], "truth.noise_var must be"),
        (["truth.p0=2"], "truth.p0 must be"),
        (["truth.noise_df=2"], "above 2"),
        (["truth.n=5"], "must be the model's"),
        (["+experiment=replay", "data.readings=a.csv", "truth.mu1=2"], "the data are the truth"),
        ([*THRESHOLD, "model.kind=binary", "truth.p0=0.2"], "follows from the means"),
        ([*THRESHOLD, "model.kind=binary", "truth.noise_df=3"], "for continuous readings"),
    ],
)
def test_a_truth_that_means_nothing_is_refused(overrides, message):
    with pytest.raises(ValueError, match=message):
        set_up_here(*overrides, "policies=na")


def test_a_table_of_priors_is_overruled_only_by_another(tmp_path):
    for name, mu1 in (("told", 1), ("true", 9)):
        (tmp_path / f"{name}.csv").write_text("mu1\n" + f"{mu1}\n" * 50)
    study = f"model.priors={tmp_path}/told.csv", "policies=na", "B=4", "seeds=5", "p0=0.5"
    with pytest.raises(ValueError, match="mu1 has no effect"):
        set_up_here(*study, "truth.mu1=2")
    assert not run_here(*study, f"truth.priors={tmp_path}/true.csv")["na", 1]["misses"].any()
