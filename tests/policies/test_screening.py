import numpy as np
import pytest
from scipy import stats

from pipeline import Belief
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.screen import survival_log_odds
from pipeline.policies.screening import DistilledSensing, SequentialThresholding
from pipeline.simulation.trial import play
from tests.support import paper_problem, trials


def last_state(policy, problem, per_test, stages):
    *_, end = play(policy, problem, problem.draw((0, 0, 0)), per_test * problem.n, stages)
    return end


def test_distilled_sensing_follows_its_schedule_and_keeps_the_alternatives_side():
    end = last_state(DistilledSensing(False), TwoGroups(Belief(0.1, 5, 4, 0, 0.1), 1000), 2, 4)
    weights = np.array([1, 0.75, 0.75**2, 1])
    np.testing.assert_allclose(np.sum(end.units, 1), 2000 * weights / weights.sum())
    for stage in range(3):
        assert np.array_equal(end.units[stage + 1] > 0, end.readings[stage] < 5)


def test_sequential_thresholding_follows_its_schedule_and_quantile():
    end = last_state(SequentialThresholding(False, 0.7), paper_problem(n=1000), 3, 4)
    for k in (1, 2, 3):
        each = 3 * k * 0.7**2 * 1000 / (1000 + 100 * 4**2)
        assert end.units[k - 1].max() == pytest.approx(each)
        assert np.array_equal(
            end.units[k] > 0, end.readings[k - 1] > stats.norm.ppf(0.7) / each**0.5
        )
    assert end.spent.sum() == pytest.approx(3000)


def test_losing_every_survivor_stops_the_spending():
    outcome = trials(SequentialThresholding(False, 0.9), paper_problem(0.01, 1000), 0.1, 12, 1)
    assert outcome["spent"] < 50
    assert outcome["false_alarms"] == 0


def test_the_odds_of_a_survivor_match_simulation():
    rng, precisions, critical_z = np.random.default_rng(0), np.array([1.0, 3.0]), 0.5

    def survivors(mean, variance):
        x = rng.normal(mean, np.sqrt(variance), (400_000, 1))
        y = x + rng.normal(size=(400_000, 2)) / np.sqrt(precisions)
        return (y > critical_z * np.sqrt(0.1 + 1 / precisions)).all(1).sum()

    nulls, alternatives = survivors(0, 0.1), survivors(1, 0.3)
    found = survival_log_odds(np.array([-2, 0, 1, 0.1, 0.3]), precisions, critical_z)
    error = np.sqrt(1 / nulls + 1 / alternatives)
    assert found == pytest.approx(-2 + np.log(alternatives / nulls), abs=4 * error)


@pytest.mark.parametrize(
    ("policy", "stages", "errors", "their_trials"),
    [(DistilledSensing(True), 8, 78.8, 30), (SequentialThresholding(True, 0.6), 5, 80.6, 12)],
)
def test_independent_check_values(policy, stages, errors, their_trials):
    risks = trials(policy, paper_problem(0.01), 1, stages, 60)["risk"]
    error = risks.std() * np.sqrt(1 / 60 + 1 / their_trials)
    assert risks.mean() == pytest.approx(errors, abs=3 * error + 0.05)
