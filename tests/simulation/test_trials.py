import numpy as np
import pytest
from scipy.special import expit

from pipeline import Belief, State, allocate
from pipeline.models.recording import Recording
from pipeline.models.two_group.model import TwoGroups
from pipeline.numerics.losses import posterior_loss
from pipeline.numerics.streams import CALIBRATION, SCORING, generator
from pipeline.policies.interface import BasePolicy, PolicyError
from pipeline.policies.olfc import OpenLoopFeedback
from pipeline.policies.screening import DistilledSensing, SequentialThresholding
from pipeline.policies.uniform import Uniform
from pipeline.simulation.batch import TrialBatch, run_batch
from pipeline.simulation.replay import Replayed
from pipeline.simulation.scoring import run_trial
from pipeline.simulation.trial import foreseen_risk, play
from pipeline.simulation.worlds import Fold, Simulated
from tests.support import paper_problem, standard_error, trials


@pytest.mark.parametrize(
    "problem",
    [
        paper_problem(0.05, 2000),
        paper_problem(0.001, 3),
        paper_problem(1, 20),
        TwoGroups(Belief(0.4, 1e6, 1e6 - 2, 0.5, 0.1), 500, 3, 0.3),
    ],
)
def test_the_screening_shortcut_equals_the_policies_themselves(problem):
    policies = [
        policy
        for bayesian in (False, True)
        for policy in (
            DistilledSensing(bayesian, 0.6),
            *(SequentialThresholding(bayesian, r) for r in (0.5, 0.9)),
        )
    ]
    arms = [(policy, stages) for policy in policies for stages in (1, 2, 5, 12)]
    world, seeds = Simulated(problem), range(12)
    policies, stages = zip(*arms, strict=True)
    quick = run_batch(TrialBatch(6, stages, 0, seeds), [Fold(world, world)], *policies).values
    for seed in seeds:
        draw = world.draw((0, SCORING, seed, 0))
        plain = [run_trial(policy, world, draw, 6 * problem.n, T) for policy, T in arms]
        np.testing.assert_allclose(quick[:, seed], plain, rtol=1e-7)


def test_the_noise_is_numpys_stream():
    key, n = (0, SCORING, 7, 0), 200_000  # Enough to reach the sampler's tail branch.
    draw, numpys = Simulated(paper_problem(0, n)).draw(key), generator(key)
    numpys.random(n)  # The truths come first.
    for round_ in range(2):
        np.testing.assert_array_equal(draw.noise(round_), numpys.standard_normal(n))


def test_olfc_at_one_stage_is_na_and_a_zero_share_skips_a_stage():
    problem = paper_problem(n=2000)

    def risks(policy, stages):
        return trials(policy, problem, 3, stages, 3)["risk"].tolist()

    assert risks(OpenLoopFeedback((1,)), 1) == risks(Uniform(), 1)
    assert risks(OpenLoopFeedback((0, 0.6, 1)), 3) == risks(OpenLoopFeedback((0.6, 1)), 2)


def test_with_priors_of_their_own_olfc_opens_with_a_share_of_the_one_stage_plan():
    problem = TwoGroups(Belief(np.linspace(0.01, 0.6, 50), 0, 1, 0, 0.1), 50)
    *_, end = play(OpenLoopFeedback((0.4, 1)), problem, problem.draw((0,)), 100, 2)
    np.testing.assert_allclose(end.units[0], 0.4 * allocate(problem.prior, 100).u)


def test_calibration_reuses_earlier_shares_and_never_loses_by_a_stage(sweep):
    ds = sweep("policies=[olfc]", "model.n=2000", "B=10", "T=3", "policy.olfc.calibration_trials=8")
    two, three = (ds.sel(T=T, B=10, p0=0.1) for T in (2, 3))
    assert three.beta.values[1:].tolist() == two.beta.values[:2].tolist()
    assert (three.beta_candidate[0], three.beta_objective[0]) == (0, two.beta_objective.min())
    assert three.beta[0] == three.beta_candidate[three.beta_objective.values.argmin()]
    assert (abs(three.beta_candidate - three.beta[0]) < 0.11).sum() >= 5


@pytest.mark.parametrize("betas", [(0.5, 1), (1, 1)])
def test_the_foreseen_risk_has_the_mean_of_the_risk(betas):
    problem, policy = TwoGroups(Belief(0.3, 1, -1, 0.4, 0.1), 300, 4, 2), OpenLoopFeedback(betas)
    given = [(policy, problem, problem.draw((0, 0, seed)), 900, 2) for seed in range(300)]
    differences = [
        foreseen_risk(*each) - run_trial(policy, Simulated(problem), *each[2:]).risk
        for each in given
    ]
    assert abs(np.mean(differences)) < 4 * standard_error(differences)


def test_expected_losses_match_scipy_from_toss_up_to_certainty():
    for log_odds in (0, 1e-9, -0.35, 2.5, -40, 699, -699, np.inf, -np.inf):
        for called, expected in ((False, 3 * expit(log_odds)), (True, expit(-log_odds))):
            found = posterior_loss(np.array([log_odds], float), np.array([called]), 3.0)
            assert found == pytest.approx(expected, rel=1e-11, abs=0)


def test_calibration_and_scoring_meet_different_truths():
    world = Simulated(paper_problem())
    assert (world.draw((0, SCORING, 0, 0)).truth != world.draw((0, CALIBRATION, 0)).truth).any()


def test_replicates_are_read_without_replacement_in_a_uniform_order():
    recording = Recording(
        np.array([1.0, 2, 4, 8, 100, 200]), np.array([4, 2]), np.array([False, True])
    )
    world, orders = (
        Replayed(paper_problem(n=2, whole_units=True, max_units=np.array([4, 2])), recording),
        [],
    )

    class OneAtATime(BasePolicy):
        def allocate(self, state):
            return np.minimum(state.room, 1)

    for seed in range(1200):
        *_, end = play(OneAtATime(), world.problem, world.draw((0, 0, seed)), 6, 4)
        orders.append(tuple(np.array(end.readings)[:, 0]))
        assert sorted(orders[-1]) == [1, 2, 4, 8]
        assert end.mean[1] == 150
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert len(counts) == 24
    assert np.abs(counts - 50).max() < 4 * np.sqrt(50)


@pytest.mark.parametrize(
    ("units", "fault"),
    [
        ([1, 1], "shape"),
        ([1, np.nan, 1], "NaN"),
        ([1, -1, 1], "negative"),
        ([3, 3, 3], "overspent"),
        ([5, 0, 0], "max_units"),
        ([0.5, 0, 0], "fractions"),
    ],
)
def test_a_policy_that_breaks_a_limit_is_stopped(units, fault):
    class Fixed(BasePolicy):
        def allocate(self, state):
            return units

    with pytest.raises(PolicyError, match=fault):
        trials(Fixed(), paper_problem(n=3, whole_units=True, max_units=4), 2, 1, 1)


def test_equal_shares_keep_to_the_room_whatever_was_asked_before():
    problem = paper_problem(n=3, whole_units=True, max_units=np.array([1.0, 5, 5]))
    start = State.start(problem, 8, 2)
    for _ in range(2):
        units = Uniform().allocate(start)
        assert units.tolist() == [1, 4, 3]
        units[:] = 0
    later = State.start(problem, 11, 2).after(np.array([1.0, 2, 0]), np.zeros(3))
    assert Uniform().allocate(later).tolist() == [0, 3, 5]
