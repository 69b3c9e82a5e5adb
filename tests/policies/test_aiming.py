from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from pipeline import Belief
from pipeline.models.two_group.model import TwoGroups
from pipeline.policies.aiming import aimed, best_miss_cost
from pipeline.policies.optimal import following
from tests.models.grid.cases import BINARY, longest_list, played, simulated


@pytest.mark.parametrize(("share", "fdr"), [(0.05, 0.05), (0.5, 0.05), (0.1, 0.001), (0.2, 0.4)])
def test_the_cost_puts_the_decision_at_the_end_of_the_list(share, fdr):
    def rates(cut):  # Of false alarms and of finds, for one reading of N(0, 1) or N(3, 1).
        return (1 - share) * stats.norm.sf(cut), share * stats.norm.sf(cut - 3)

    def loss(cost):
        false, true = rates(1.5 + np.log((1 - share) / (cost * share)) / 3)
        return false + cost * (share - true)

    end = optimize.brentq(lambda cut: rates(cut)[0] / sum(rates(cut)) - fdr, -5, 9)
    exact = (1 - share) / share * np.exp(3 * (1.5 - end))
    assert 0.6 < best_miss_cost(loss, share, fdr) / exact < 1 / 0.6


@pytest.mark.parametrize(
    ("model", "per_test"),
    [
        (TwoGroups(Belief(0.1, 0, 0.5, 0, 0.01), 5000), 4),
        (simulated("beta", [8, 16], above=0.45, **BINARY), 12),
    ],
    ids=["two groups", "threshold"],
)
def test_aiming_lengthens_the_list_and_keeps_the_bound(model, per_test):
    budget, found, bounds = per_test * model.n, [], []
    assert aimed(model, budget, 3) is model
    for each in model, replace(model, fdr=0.05):
        policy = following(each, budget, 3)
        plays = [played(policy, each, per_test, 3, seed, told=True) for seed in range(8)]
        found.append(np.mean([truth[longest_list(state.log_odds)].sum() for state, truth in plays]))
        bounds.append(policy.program.bound)
    assert found[1] > 1.05 * found[0]
    assert bounds[0] == bounds[1]
