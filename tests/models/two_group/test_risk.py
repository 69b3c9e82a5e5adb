import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from scipy import stats

from pipeline import Belief, bayes_risk, update
from pipeline.models.two_group import risk
from tests.models.two_group.strategies import beliefs, decades
from tests.support import REFERENCE


@pytest.mark.parametrize(
    "row", list(pd.read_csv(REFERENCE / "risk.csv").itertuples()), ids=lambda row: row.case
)
def test_reference_values(row):
    belief = Belief(row.p, row.mu0, row.mu1, row.var0, row.var1)
    found = bayes_risk(belief, row.u, row.noise_var, row.miss_cost)
    assert found == pytest.approx(row.risk, rel=1e-9, abs=0)


@given(beliefs(), decades(-1, 1.5), decades(-1, 1), decades(-1, 1))
def test_risk_is_the_integral_in_equation_7(belief, u, noise_var, cost):
    sd0, sd1 = np.sqrt(belief.var0 + noise_var / u), np.sqrt(belief.var1 + noise_var / u)
    reach = 9 * max(sd0[0], sd1[0]) + 6
    y = np.linspace(2 - reach, 2 + reach, 100_001)
    null = (1 - belief.p) * stats.norm.pdf(y, belief.mu0, sd0)
    alternative = cost * belief.p * stats.norm.pdf(y, belief.mu1, sd1)
    integral = np.trapezoid(np.minimum(null, alternative), y)
    assert bayes_risk(belief, u, noise_var, cost)[0] == pytest.approx(integral, rel=1e-4, abs=1e-12)


@given(beliefs(), decades(-1, 2))
def test_the_gain_and_its_slope_are_the_derivatives(belief, u):
    test, step = tuple(risk.standardised(belief, 1, 2)[0]), 1e-5
    below, above = u * np.exp(-step), u * np.exp(step)
    fall = risk.risk_after(test, below) - risk.risk_after(test, above)
    assume(fall > 1e-9 * risk.risk_after(test, u) > 0)
    level, slope = risk.log_gain(test, u)
    assert np.exp(level) == pytest.approx(fall / (above - below), rel=1e-4)
    rise = risk.log_gain(test, above)[0] - risk.log_gain(test, below)[0]
    assert slope == pytest.approx(rise / (2 * step), rel=1e-4, abs=1e-6)


def test_a_probability_that_rounds_to_one_still_has_a_risk():
    assert bayes_risk(update(Belief(0.5, 0, 1, 0, 0), 200, 1), 0) == pytest.approx(
        np.exp(-100), abs=0
    )


def test_risk_broadcasts():
    assert bayes_risk(Belief([0.1, 0.5], 0, 1, 0, 1), [[0], [1], [2]]).shape == (3, 2)


@pytest.mark.parametrize("bad", [{"u": -1}, {"u": np.nan}, {"noise_var": -1}, {"miss_cost": 0}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must"):
        bayes_risk(Belief(0.1, 0, 1, 0, 1), **{"u": 1} | bad)
