import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pipeline import Belief, update
from tests.models.two_group.strategies import beliefs, decades

FIELDS = ("log_odds", "mu0", "mu1", "var0", "var1")
readings = st.floats(-3, 6)


def test_update_matches_bayes_rule_on_a_grid():
    after = update(Belief(0.3, -0.2, 1.0, 0.4, 0.9), u=2.5, y=0.7, noise_var=1.7)
    x = np.linspace(-12, 12, 40_001)
    likelihood = stats.norm.pdf(0.7, x, np.sqrt(1.7 / 2.5))
    null = 0.7 * stats.norm.pdf(x, -0.2, np.sqrt(0.4)) * likelihood
    alternative = 0.3 * stats.norm.pdf(x, 1.0, np.sqrt(0.9)) * likelihood
    assert after.p == pytest.approx(alternative.sum() / (null + alternative).sum())
    for weights, mean, variance in (
        (null, after.mu0, after.var0),
        (alternative, after.mu1, after.var1),
    ):
        assert mean == pytest.approx(np.average(x, weights=weights))
        assert variance == pytest.approx(np.average((x - mean) ** 2, weights=weights))


@given(beliefs(1, 5), decades(-2, 2), decades(-2, 2), readings, readings, decades(-1, 1))
def test_two_updates_equal_one_with_the_pooled_reading(belief, u1, u2, y1, y2, noise_var):
    twice = update(update(belief, u1, y1, noise_var), u2, y2, noise_var)
    once = update(belief, u1 + u2, (u1 * y1 + u2 * y2) / (u1 + u2), noise_var)
    for name in FIELDS:
        np.testing.assert_allclose(getattr(twice, name), getattr(once, name), 1e-9, 1e-9)


def test_a_reading_is_ignored_where_nothing_was_spent():
    before = Belief(0.2, 0, 1, 0.1, 0.3)
    after = update(before, [0, 1], [np.nan, 2])
    assert [getattr(after, name)[0] for name in FIELDS] == [
        getattr(before, name) for name in FIELDS
    ]
    assert after.p[1] > 0.2


def test_log_odds_outlast_the_probability_and_come_back():
    sure = update(Belief(0.5, 0, 1, 0, 0), 200, 1)
    assert (sure.p, sure.log_odds) == (1, 100)
    assert update(sure, 200, 0).p == 0.5


def test_a_belief_is_immutable_and_does_not_share_its_input():
    p = np.array([0.1, 0.2])
    belief = Belief(p, 0, 1, 0, 1)
    p[0] = 0.9
    assert belief.p.tolist() == [0.1, 0.2]
    assert belief.mu1.tolist() == [1, 1]
    with pytest.raises(AttributeError):
        belief.p = 0.3
    with pytest.raises(ValueError, match="read-only"):
        update(belief, 1, 1).mu0[0] = 3


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"p": 1.1}, "p must be in"),
        ({"p": np.nan}, "p must be in"),
        ({"var0": -1}, "var0"),
        ({"var1": np.nan}, "var1"),
        ({"mu1": np.inf}, "mu1"),
        ({"mu0": "zero"}, "mu0 must be numbers"),
        ({"p": [0.1, 0.2], "mu1": [1, 2, 3]}, "broadcast"),
    ],
)
def test_bad_beliefs_name_the_field(change, named):
    with pytest.raises(ValueError, match=named):
        Belief(**{"p": 0.1, "mu0": 0, "mu1": 1, "var0": 0, "var1": 1} | change)


@pytest.mark.parametrize(
    ("arguments", "named"), [((-1, 0), "u must"), ((1, np.nan), "y must"), ((1, 0, 0), "noise_var")]
)
def test_bad_updates_name_the_argument(arguments, named):
    with pytest.raises(ValueError, match=named):
        update(Belief(0.1, 0, 1, 0, 1), *arguments)


def test_the_mathematics_loads_without_the_pipeline():
    code = (
        "import sys; from pipeline import Belief, Policy, allocate, bayes_risk, update;"
        "print([m for m in ('dask', 'zarr', 'hydra', 'xarray', 'pandas') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
