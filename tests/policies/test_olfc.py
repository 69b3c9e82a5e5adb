import numpy as np

from pipeline.policies.olfc import OpenLoopFeedback
from pipeline.simulation.trial import run_trial
from pipeline.tasks import evaluate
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
