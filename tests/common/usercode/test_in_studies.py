# ruff: noqa: NPY002
import random
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

from pipeline import run
from tests.support import SMALL, assert_same_bits


class Haphazard:
    def allocate(self, state):
        time.sleep(0.01)  # Other threads, and Dask's own draws, come in between.
        return np.random.dirichlet(np.ones(state.n)) * state.budget_left * random.uniform(0.9, 1)


def test_global_draws_give_the_same_bits_on_threads_on_processes_and_in_a_rerun(sweep, tmp_path):
    own = {"own": Haphazard()}
    before = repr(np.random.get_state())
    on_processes = sweep("policies=[na]", policies=own)
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    loopback["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        LocalCluster(n_workers=1, threads_per_worker=4, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as threads,
    ):
        study = *SMALL, "policies=[na]", "batch=1", f"store={tmp_path}/threads.zarr"
        assert_same_bits(run(*study, policies=own, client=threads), on_processes)
    again = sweep("policies=[]", "rerun=[own,0.1,5,2,3]", policies=own)
    assert again.risk == on_processes.risk.sel(policy="own", B=5, T=2, seed=3).item()
    assert repr(np.random.get_state()) == before


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_module_imported_in_a_method_reaches_workers_and_its_edit_is_refused(sweep, lab):
    source = """
        class Own:
            def allocate(self, state):
                import aid
                return [aid.UNITS] * state.n
    """
    lab({"own.py": source, "aid.py": "UNITS = 1"})
    study = "policies=[own]", "+policy.own._target_=own.Own"
    assert (sweep(*study).spent == 2000).all()
    lab({"aid.py": "UNITS = 0.5"})
    with pytest.raises(ValueError, match=r"Policy own has changed.*its files have been edited"):
        sweep(*study)
    assert (sweep(*study, "overwrite=[own]").spent == 1000).all()
