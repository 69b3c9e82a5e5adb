import os
import shlex

import dask
import numba
import numpy as np
import pytest
import threadpoolctl

from pipeline import load, run, summarize
from tests.support import SMALL, assert_same_bits, command

POLICY_FILE = """
import numpy as np
from own_helper import share

class Even:
    def __init__(self, fails_above):
        self.fails_above = fails_above

    def allocate(self, state):
        if state.budget > self.fails_above:
            raise ZeroDivisionError("too rich")
        return np.full(state.n, share(state))
"""
EXPERIMENT = """# @package _global_
policy:
  even: {_target_: own_policy.Even, fails_above: 3000, T: [1]}
"""


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def allocate(self, state):
        return np.full(state.n, self.factor * state.budget_left / state.n)


def test_a_users_file_joins_a_study_and_its_failures_cost_only_their_cells(tmp_path, client):
    (tmp_path / "own_policy.py").write_text(POLICY_FILE)
    (tmp_path / "own_helper.py").write_text(
        "def share(state):\n    return state.budget_left / state.n\n"
    )
    (tmp_path / "conf" / "experiment").mkdir(parents=True)
    (tmp_path / "conf" / "experiment" / "mine.yaml").write_text(EXPERIMENT)
    # These workers were started elsewhere, and cannot import the file.
    remote = "cluster=remote", f"cluster.address={client.scheduler.address}"
    study = ("+experiment=mine", *SMALL, "policies=[na,even]", "store=s.zarr", *remote)
    done = command("sweep", *study, cwd=tmp_path)
    assert done.returncode == 1
    assert "even at p0=0.1, B=5, T=1, seed 0: ZeroDivisionError: too rich" in done.stderr
    assert "Traceback" not in done.stderr
    ds = load(tmp_path / "s.zarr").sel(T=1)
    assert (ds.status.sel(policy="even", B=5) == 2).all()
    assert ds.risk.sel(policy="even", B=5).isnull().all()
    assert_same_bits(*(ds.risk.sel(policy=name, B=2, drop=True) for name in ("even", "na")))

    rerun = command("sweep", *shlex.split(done.stderr.splitlines()[-1])[3:], cwd=tmp_path)
    assert 'own_policy.py", line 11, in allocate' in rerun.stderr

    (tmp_path / "own_policy.py").write_text(POLICY_FILE.replace("> self.fails_above", "< 0"))
    mended = command("sweep", *study, cwd=tmp_path)
    assert mended.returncode == 0
    assert "Ran 6 trials" in mended.stderr
    assert "has changed since it failed" in mended.stderr


@pytest.mark.parametrize(("factor", "fault"), [(1.01, "overspent"), (np.nan, "NaN units")])
def test_a_bad_allocation_fails_its_cells_alone(sweep, store, factor, fault):
    with pytest.raises(
        RuntimeError, match=f"bad at p0=0.1, B=2, T=2, seed 0: .*{fault}"
    ) as failure:
        sweep("policies=[na]", policies={"bad": Scaled(factor)})
    assert "with 'rerun=[bad,0.1,2.0,2,0]'" in str(failure.value)
    assert summarize(load(store)).trials.sum(["p0", "B", "T"]).values.tolist() == [0, 12]


def test_changed_settings_or_code_do_not_mix_with_stored_trials(sweep):
    sweep("policies=[]", policies={"own": Scaled(0.5)})
    with pytest.raises(ValueError, match=r"policy\.own\.factor=0\.5"):
        sweep("policies=[]", policies={"own": Scaled(0.6)})

    class Edited(Scaled):
        def decide(self, state):
            return np.zeros(state.n, bool)

    Edited.__qualname__ = "Scaled"
    with pytest.raises(ValueError, match="Policy own has changed"):
        sweep("policies=[]", policies={"own": Edited(0.5)})
    redone = sweep("policies=[]", "overwrite=[own]", policies={"own": Edited(0.5)})
    assert (redone.false_alarms == 0).all()


def test_a_policy_with_memory_and_randomness_does_not_depend_on_the_batch(sweep, tmp_path):
    class Restless:
        calls = 0

        def allocate(self, state):
            self.calls += 1
            assert numba.get_num_threads() == 1
            assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}
            return state.rng.dirichlet(np.ones(state.n)) * state.budget_left / (1 + self.calls)

    own = {"restless": Restless()}
    one_by_one = sweep("policies=[]", "batch=1", f"store='{tmp_path}/other.zarr'", policies=own)
    assert_same_bits(sweep("policies=[]", policies=own), one_by_one)


def test_rerun_gives_the_stored_trial(sweep, store, undisturbed_small):
    for policy in ("olfc", "optimal", "dsb"):
        again = sweep(f"rerun=[{policy},0.1,5,2,3]")
        assert again.risk == undisturbed_small.risk.sel(policy=policy, B=5, T=2, seed=3).item()
    assert not store.exists()


def test_a_policy_that_kills_its_workers_fails_alone(store):
    class Fatal:
        def allocate(self, state):
            os._exit(1)

    study = (*SMALL, "policies=[na]", "B=2", f"store='{store}'", "cluster.workers=2")
    # Dask gives up on a worker that is absent this long after a death, even if it is restarting.
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"})
    with impatient, pytest.raises(RuntimeError, match="killed every worker"):
        run(*study, "cluster.wait=30", policies={"fatal": Fatal()})
    assert summarize(load(store)).trials.sum(["p0", "B", "T"]).values.tolist() == [0, 6]


def test_a_policy_that_raises_an_interrupt_fails_alone(sweep, store):
    class Impatient:
        def allocate(self, state):
            raise KeyboardInterrupt

    with pytest.raises(RuntimeError, match=r"impatient at .*KeyboardInterrupt"):
        sweep("policies=[na]", policies={"impatient": Impatient()})
    assert (load(store)["status"].sel(policy="na", T=1) == 1).all()
