import heapq
import threading
import time

import numpy as np
import pytest

from pipeline.runtime.batching import BatchSizer
from pipeline.simulation.batch import Results, TrialBatch
from pipeline.study import rounds, saving, time_limit
from pipeline.study.time_limit import run_within
from tests.support import assert_same_bits, wait_until


@pytest.mark.parametrize("cost", [1e-4, 0.01, 0.3, 5])
def test_a_task_stops_at_its_limit_whatever_a_trial_costs(monkeypatch, cost):
    ran, calls = [], []

    def run_batch(batch):  # The first seed of each piece fails.
        ran.extend(batch.seeds)
        calls.append(batch.seeds[0])
        return Results(np.reshape(batch.seeds, (1, -1, 1)), {(0, 0): f"seed {batch.seeds[0]}"})

    monkeypatch.setattr(time_limit, "run_batch", run_batch)
    batch = TrialBatch(1, [1], 0, list(range(100_000)))
    part = run_within(1.0, batch, clock=lambda: cost * len(ran) + 0.05 * bool(ran))
    assert part.seeds == ran == part.results.values.ravel().tolist() == list(range(len(ran)))
    assert part.results.errors == {(0, seed): f"seed {seed}" for seed in calls}
    assert len(ran) == pytest.approx(max(0.95 / cost, 1), abs=1)
    assert part.seconds_a_seed == pytest.approx(cost + 0.05 * (len(ran) == 1))
    assert len(calls) < 7


def test_size_follows_measured_cost_and_width():
    def size(threads, undone, among=10_000):
        measured = BatchSizer(threads, undone)
        measured.learn(["arm"], 0.01)
        return measured.size(["arm"], 1e-6, among)

    assert [size(threads, 1e9) for threads in (2, 400, 1000, 10_000)] == [50, 800, 1200, 1200]
    assert [size(1000, undone) for undone in (1e6, 150_000, 1000)] == [1200, 600, 300]
    assert size(1000, 1000, among=1000) == 1000
    assert BatchSizer(1000, 20_000).size(["arm"], 1e-6, among=20_000) == 20


@pytest.mark.parametrize("trials", [90_000, 133_000, 200_000, 215_000])
def test_a_wide_cluster_ends_within_a_third_of_a_task_of_the_ideal(trials):
    threads, cost = 1000, 0.3
    measured = BatchSizer(threads, trials)
    measured.learn(["arm"], cost)
    free = sorted(np.random.default_rng(0).uniform(0, measured.seconds, threads))
    ideal = (sum(free) + trials * cost) / threads
    tasks = 0
    while uncut := trials - measured.under_way["site"]:
        size = min(measured.size(["arm"], 1, trials), uncut)
        measured.under_way["site"] += size
        heapq.heapreplace(free, free[0] + size * cost)
        tasks += 1
    assert max(free) - ideal < measured.seconds / 3
    assert tasks < trials * cost / measured.seconds + 0.6 * threads


class Slow:
    def allocate(self, state):
        time.sleep(0.25)
        return state.rng.dirichlet(np.ones(state.n)) * state.budget_left


def test_a_slow_policy_returns_trials_from_the_first_second(sweep, monkeypatch, tmp_path):
    arrivals, under_way, receive = [], [], rounds.Rounds._receive

    def noted(self, arms, booked, part):
        arrivals.append(part.seeds)
        receive(self, arms, booked, part)
        under_way.append(self.tally.sizer.under_way.total())

    monkeypatch.setattr(rounds.Rounds, "_receive", noted)
    study = "policies=[]", "model.n=4", "B=1", "T=1", "seeds=24"
    ds = sweep(*study, policies={"slow": Slow()})
    assert max(map(len, arrivals)) <= 3
    assert max(under_way) > min(under_way) == under_way[-1] == 0
    assert sorted(seed for seeds in arrivals for seed in seeds) == list(range(24))
    whole = *study, "batch=12", f"store='{tmp_path}/whole.zarr'"
    assert_same_bits(ds, sweep(*whole, policies={"slow": Slow()}))


def test_a_slow_write_holds_nothing_up_and_its_error_is_raised():
    released = threading.Event()

    def flush():
        assert released.wait(60)
        raise OSError("disk full")

    def run():
        with saving.in_background(flush) as save:
            save()
            save()
            released.set()
            wait_until(save, 60)

    with pytest.raises(OSError, match="disk full"):
        run()


class Spender:
    def __init__(self, share):
        self.share = share

    def allocate(self, state):
        units = np.full(state.n, self.share * state.budget_left / state.n)
        return np.minimum(units, state.room)


def test_unspent_budget_is_warned_of_unless_caps_force_it(sweep, capsys):
    study = "policies=[na]", "model.n=4", "B=[1,10]", "T=1", "max_units=2"
    sweep(*study, policies={"thrifty": Spender(0.25), "lavish": Spender(1)})
    (warning,) = capsys.readouterr().err.split("warning: ")[1:]
    assert warning.startswith("policy thrifty left much of its budget unspent")
    assert warning.splitlines()[1:] == ["  p0=0.1, B=1, T=1: 75%"]
