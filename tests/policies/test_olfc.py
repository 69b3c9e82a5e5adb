import numpy as np

from pipeline.common.tasks import Task, evaluate, listed
from pipeline.policies.olfc import OpenLoopFeedback
from pipeline.simulation.scoring import run_trial
from pipeline.simulation.worlds import World
from tests.support import set_up_here, standard_error


def test_aiming_at_a_false_discovery_rate_lengthens_the_list():
    study = "policies=olfc", "p0=0.05", "B=2", "T=2", "fdr=0.05", "policy.olfc.calibration_trials=2"
    setup = set_up_here(*study)
    ((task,),) = setup.prepared((0.05, 2))[1].values()
    aiming, world = evaluate(task), setup.folds[0.05][0].scored

    def found(policy):
        trials = [run_trial(policy, world, world.draw((0, 0, k)), 20_000, 2) for k in range(60)]
        return np.array([trial.discoveries - trial.false_alarms for trial in trials])

    gain = found(aiming) - found(OpenLoopFeedback(aiming.betas))
    assert gain.mean() > 3 * standard_error(gain)


def test_shares_that_come_to_the_same_whole_units_are_simulated_once(monkeypatch):
    study = "policies=olfc", "model.n=200", "B=4", "T=2", "whole_units=true"
    setup = set_up_here(*study, "policy.olfc.calibration_trials=3")
    kept, world = setup.prepared((0.1, 4))[0].kept, setup.folds[0.1][0].tuning
    curve = (kept[name, 2].task for name in ("beta_candidate", "beta_objective"))
    simulated, mean_loss = [], World.mean_loss

    def counted(self, policy, *setting):
        simulated.append(policy.betas[0])
        return mean_loss(self, policy, *setting)

    monkeypatch.setattr(World, "mean_loss", counted)
    shares, objectives = evaluate(Task(listed, tuple(curve)))
    assert len(shares) == 15
    assert sorted(simulated) == sorted(set(shares))
    assert objectives == [mean_loss(world, OpenLoopFeedback((s, 1.0)), 4, 2, 0, 3) for s in shares]
