import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline import Belief, allocate, bayes_risk
from pipeline.models.two_group import risk
from pipeline.models.two_group.lagrangian import best_units
from pipeline.numerics.spread import spread
from tests.models.two_group.strategies import beliefs, decades, random_belief


def brute_force(belief, amounts, cap=np.inf, **costs):
    """The least summed risk over every split of amounts[-1] on this even grid."""
    risks = np.where(
        amounts[:, None] <= cap, bayes_risk(belief, amounts[:, None], **costs), np.inf
    ).T
    best = risks[0]
    for own in risks[1:]:
        best = np.array([(best[: j + 1] + own[j::-1]).min() for j in range(len(amounts))])
    return best.min()


def minimiser(belief, price):
    return best_units(
        tuple(risk.standardised(belief, 1, 1)[0]), np.log(price), 0.0, 1e9, False, 0.0
    )


@given(beliefs(2, 4), decades(-1.5, 2.5), decades(-1, 1), decades(-1, 1), st.booleans())
def test_a_few_tests_match_brute_force(belief, budget, noise_var, cost, identical):
    if identical:
        belief = Belief(belief.p[0], belief.mu0, belief.mu1[0], belief.var0[0], belief.var1[0])
    found = allocate(belief, budget, noise_var, cost)
    best = brute_force(belief, np.linspace(0, budget, 301), noise_var=noise_var, miss_cost=cost)
    assert found.u.sum() == pytest.approx(budget, rel=1e-9)
    assert found.u.min() >= 0
    assert found.risk == pytest.approx(bayes_risk(belief, found.u, noise_var, cost).sum())
    assert found.lower_bound <= best * (1 + 1e-9)
    assert found.risk <= best * 1.005


@given(beliefs(2, 6), st.integers(1, 30), st.integers(1, 12))
def test_whole_capped_units_match_brute_force(belief, budget, cap):
    found = allocate(belief, budget + 0.5, whole_units=True, max_units=cap)
    assert found.u.sum() == min(budget, cap * found.u.size)
    assert set(found.u) <= set(range(cap + 1))
    assert found.risk == pytest.approx(brute_force(belief, np.arange(budget + 1.0), cap), rel=2e-4)


@pytest.mark.parametrize("per_test", [0.01, 0.3, 5, 1000])
@pytest.mark.parametrize("kind", ["different", "identical", "two classes"])
def test_many_tests_close_the_gap(kind, per_test):
    n = 10_000
    belief = {
        "different": random_belief(np.random.default_rng(0), n),
        "identical": Belief(np.full(n, 0.01), 0, 1, 0, 1 / 16),
        "two classes": Belief(np.resize([0.02, 0.3], n), 0, 1, 0, 1 / 16),
    }[kind]
    found = allocate(belief, per_test * n)
    assert found.u.sum() == pytest.approx(per_test * n, rel=1e-9)
    assert found.lower_bound <= found.risk <= found.lower_bound * 1.0001


def test_the_lower_bound_is_the_dual_value():
    belief, budget = random_belief(np.random.default_rng(1), 40), 100
    amounts = np.concatenate([[0], np.geomspace(1e-4, budget, 3000)])
    risks = bayes_risk(belief, amounts[:, None])
    prices = np.geomspace(1e-3, 1e-1, 400)
    dual = max((risks + p * amounts[:, None]).min(0).sum() - p * budget for p in prices)
    assert allocate(belief, budget).lower_bound == pytest.approx(dual, rel=2e-5)


def test_a_small_budget_funds_a_few_tied_tests_in_full():
    belief = Belief(np.full(1000, 0.01), 0, 1, 0, 1 / 16)
    found = allocate(belief, 100)
    assert 5 <= np.count_nonzero(found.u) <= 12
    assert found.risk < bayes_risk(belief, 0.1).sum() - 0.03


@given(beliefs(), decades(-6, 0))
def test_the_minimiser_of_equation_11_is_global(belief, price):
    u, risk_there = minimiser(belief, price)
    amounts = np.concatenate([[0], np.geomspace(1e-6, 1e7, 2000)])
    assert risk_there + price * u <= (bayes_risk(belief, amounts) + price * amounts).min() * (
        1 + 1e-8
    )


@given(beliefs(), decades(-6, 0), st.floats(1.001, 100))
def test_lemma_1_a_higher_price_buys_no_more(belief, price, factor):
    assert minimiser(belief, price * factor)[0] <= minimiser(belief, price)[0]


@given(beliefs(), decades(-6, 0))
def test_lemma_2_bounds_the_units(belief, price):
    assert minimiser(belief, price)[0] < bayes_risk(belief, 0)[0] / price


@pytest.mark.parametrize(
    ("belief", "budget"),
    [
        (Belief([0, 1], 0, 1, 0, 1), 5),
        (Belief([0.3, 0.4], 1, 1, 0.2, 0.2), 5),
        (Belief([0.3, 0.4], 0, 1, 0, 0), 1e7),
        (Belief([0.3, 0.4], 0, 1, 0, 0), 0),
        (Belief([0.5, 1e-300], 0, 1, 0, 0), 1e-12),
        (Belief(0.3, 0, 1, 0, 1), 2),
    ],
)
def test_degenerate_problems_still_spend_the_budget(belief, budget):
    found = allocate(belief, budget)
    assert found.u.shape == belief.shape
    assert found.u.sum() == pytest.approx(budget, rel=1e-9, abs=0)
    assert 0 <= found.lower_bound <= found.risk <= bayes_risk(belief, 0).sum()


@pytest.mark.parametrize(
    "bad",
    [{"budget": -1}, {"budget": np.nan}, {"budget": [1, 2]}, {"max_units": -1}, {"noise_var": 0}],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must"):
        allocate(Belief([0.1, 0.2], 0, 1, 0, 1), **{"budget": 1} | bad)


@given(st.integers(0, 2**32), st.floats(0, 80), st.booleans())
def test_spread_keeps_to_the_total_and_the_caps(seed, total, whole):
    rng = np.random.default_rng(seed)
    weights, room = rng.random(9) * (rng.random(9) < 0.8), rng.integers(0, 12, 9).astype(float)
    units = spread(total, weights, room, whole)
    wanted = np.floor(total + 1e-9) if whole else total
    assert units.sum() == pytest.approx(min(wanted, room[weights > 0].sum()))
    assert ((units >= 0) & (units <= room * (weights > 0))).all()
    assert not whole or (units == units.round()).all()
