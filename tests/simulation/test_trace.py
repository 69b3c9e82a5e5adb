import numpy as np
import pytest
from scipy.special import logit

from pipeline import run

STUDY = "model.n=500", "policies=[olfc,dsb,lsa]", "policy.olfc.calibration_trials=1"


@pytest.mark.parametrize(("policy", "stages"), [("olfc", 3), ("dsb", 3), ("lsa", 1)])
@pytest.mark.parametrize(
    ("model", "slope", "drift"), [("model=groups", np.log(2), 1), ("model.var1=0", 1, 0.5)]
)
def test_a_rerun_shows_the_stages_behind_its_scores(model, slope, drift, policy, stages, store):
    trial = run(model, *STUDY, f"store='{store}'", f"rerun=[{policy},0.1,5,{stages},1]")
    assert dict(trial.sizes) == {"stage": stages, "test": 500}
    units, readings = trial.stage_units, trial.stage_readings
    assert units.sum() == pytest.approx(float(trial.spent))
    assert (readings.isnull() == (units == 0)).all()
    evidence = (units * (slope * readings - drift)).fillna(0).cumsum("stage")
    np.testing.assert_allclose(trial.stage_log_odds, logit(0.1) + evidence, atol=1e-6)
    assert (trial.decision & ~trial.truth).sum() == trial.false_alarms
    assert (trial.truth & ~trial.decision).sum() == trial.misses
