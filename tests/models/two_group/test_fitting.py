"""The fit against known parameters and an independent likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

from pipeline.common.errors import InputError
from pipeline.models.two_group.fitting import fit_prior, item_statistics
from pipeline.tables.readings import read_readings

pytestmark = pytest.mark.filterwarnings("error")

TRUTH = {"p": 0.2, "mu0": 1.0, "mu1": 4.0, "var0": 0.1, "var1": 0.5, "noise_var": 1.5}
both_ways = pytest.mark.parametrize("labelled", [True, False], ids=["labelled", "unlabelled"])


def simulate(items, seed, **changes):
    model = TRUTH | changes
    rng = np.random.default_rng(seed)
    labels = rng.random(items) < model["p"]
    true_means = rng.normal(
        np.where(labels, model["mu1"], model["mu0"]),
        np.sqrt(np.where(labels, model["var1"], model["var0"])),
    )
    item = np.repeat(np.arange(items), rng.integers(1, 9, items))
    value = rng.normal(true_means[item], np.sqrt(model["noise_var"]))
    return pd.DataFrame({"item": item, "value": value}), labels


def statistics_of(replicates):
    found = read_readings(replicates)
    return found.items, *item_statistics(found.index, found.value, found.units, found.squares)


def fitted(replicates, labels, labelled=True):
    return fit_prior(*statistics_of(replicates)[1:], labels if labelled else None)


def parameters(fit):
    return np.array([getattr(fit, name) for name in TRUTH])


def combine(null, alternative, labels):
    return (
        np.logaddexp(null, alternative) if labels is None else np.where(labels, alternative, null)
    )


def joint_log_likelihood(theta, replicates, labels):
    """From each item's whole vector of replicates, without sufficient statistics."""
    p, mu0, mu1, var0, var1, noise_var = theta
    vectors = [group.to_numpy() for _, group in replicates.groupby("item")["value"]]
    null, alternative = (
        [
            np.log(share)
            + multivariate_normal.logpdf(y, np.full(len(y), mu), var + noise_var * np.eye(len(y)))
            for y in vectors
        ]
        for share, mu, var in ((1 - p, mu0, var0), (p, mu1, var1))
    )
    return combine(null, alternative, labels).sum()


def standard_errors(replicates, labels):
    """From the outer product of the items' scores at the true parameters."""
    _, counts, means, squares = statistics_of(replicates)

    def per_item(theta):
        p, mu0, mu1, var0, var1, noise_var = theta
        null = np.log(1 - p) + norm.logpdf(means, mu0, np.sqrt(var0 + noise_var / counts))
        alternative = np.log(p) + norm.logpdf(means, mu1, np.sqrt(var1 + noise_var / counts))
        within = -0.5 * ((counts - 1) * np.log(noise_var) + squares / noise_var)
        return combine(null, alternative, labels) + within

    theta = np.array(list(TRUTH.values()))
    scores = np.array([per_item(theta + h) - per_item(theta - h) for h in 1e-5 * np.eye(6)]) / 2e-5
    return np.sqrt(np.diag(np.linalg.inv(scores @ scores.T)))


def test_item_statistics_keep_the_order_of_first_appearance():
    replicates = pd.DataFrame({"item": ["b", "a", "b", "b"], "value": 1e9 + np.array([1, 5, 2, 6])})
    items, counts, means, squares = statistics_of(replicates)
    assert items == ["b", "a"]
    assert counts.tolist() == [3, 1]
    assert (means - 1e9).tolist() == [3, 5]
    assert squares.tolist() == [14, 0]


@both_ways
@pytest.mark.parametrize("seed", range(3))
def test_known_parameters_are_recovered(labelled, seed):
    replicates, labels = simulate(3000, seed)
    fit = fitted(replicates, labels, labelled)
    errors = standard_errors(replicates, labels if labelled else None)
    np.testing.assert_array_less(np.abs(parameters(fit) - list(TRUTH.values())), 4 * errors)
    assert fit.warnings == ()


@both_ways
def test_the_likelihood_is_right_and_at_its_maximum(labelled):
    replicates, labels = simulate(80, 1, var0=0.5, var1=1.0, mu1=6.0)
    fit = fitted(replicates, labels, labelled)
    known, theta = labels if labelled else None, parameters(fit)
    assert joint_log_likelihood(theta, replicates, known) == pytest.approx(fit.log_likelihood)
    for step in 1e-3 * np.vstack([np.eye(6), -np.eye(6)]):
        assert joint_log_likelihood(theta + step, replicates, known) < fit.log_likelihood


@both_ways
def test_variances_can_be_exactly_zero(labelled):
    labels = np.arange(40) < 10
    fit = fit_prior(np.full(40, 4), 5.0 * labels, np.full(40, 3.0), labels if labelled else None)
    assert (fit.var0, fit.var1) == (0, 0)
    assert parameters(fit) == pytest.approx([0.25, 0, 5, 0, 0, 0.75], abs=1e-6)


@both_ways
@pytest.mark.parametrize(("offset", "scale"), [(1e7, 1.0), (0.0, 1e-9), (-3e9, 1e8)])
def test_offset_and_scale_do_not_matter(labelled, offset, scale):
    replicates, labels = simulate(300, 2)
    moved = replicates.assign(value=offset + scale * replicates["value"])
    restored = parameters(fitted(moved, labels, labelled)) - [0, offset, offset, 0, 0, 0]
    restored /= scale ** np.array([0, 1, 1, 2, 2, 2])
    assert restored == pytest.approx(parameters(fitted(replicates, labels, labelled)), rel=1e-5)


def test_only_labels_can_make_the_lower_group_the_alternative():
    replicates, labels = simulate(500, 3, mu1=-4.0)
    with_labels, without = fitted(replicates, labels), fitted(replicates, labels, labelled=False)
    assert with_labels.mu1 < with_labels.mu0
    assert without.mu1 > without.mu0
    assert without.p == pytest.approx(1 - with_labels.p, abs=0.02)


def test_the_same_pilot_gives_the_same_fit():
    pilot = simulate(200, 4)
    assert fitted(*pilot, labelled=False) == fitted(*pilot, labelled=False)


@both_ways
@pytest.mark.parametrize("seed", range(3))
def test_one_group_is_warned_of(labelled, seed):
    fit = fitted(*simulate(500, seed, mu1=1.0, var1=0.1), labelled)
    assert "one group explains the pilot as well" in fit.warnings[0]


def test_heavy_overlap_is_warned_of():
    (warning,) = fitted(*simulate(2000, 0, mu1=2.0, var0=1.0, var1=1.0)).warnings
    assert "overlap" in warning


def test_one_skewed_group_is_warned_of():
    true_means = np.random.default_rng(0).gamma(16, size=5000)
    (warning,) = fit_prior(np.full(5000, 50), true_means, np.full(5000, 49.0)).warnings
    assert "cannot be told apart" in warning


def test_a_small_group_is_warned_of():
    replicates, labels = simulate(100, 0, p=0.04, mu1=9.0)
    (warning,) = fitted(replicates, labels).warnings
    assert f"alternative group has very few items ({labels.sum()} of 100)" in warning


@pytest.mark.parametrize(
    ("item", "value", "labels", "message"),
    [
        ("", [], None, "holds no readings"),
        ("abc", [1, 2, 3], None, "no item has two replicates"),
        ("aaabbb", [0.1] * 3 + [0.7] * 3, None, "replicates are identical"),
        ("aa", [1, 2], None, "one item"),
        ("aabb", [1, 2, 3, 4], [True, True], "every label is 1"),
        ("aabb", [1, 2, 3, 4], [True], "each of the 2 items"),
    ],
)
def test_a_pilot_that_cannot_be_fitted_is_refused(item, value, labels, message):
    with pytest.raises(InputError, match=message):
        fitted(pd.DataFrame({"item": list(item), "value": value}), labels)
