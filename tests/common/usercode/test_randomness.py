# ruff: noqa: NPY002
import importlib
import inspect
import random
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from random import gauss

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.random import seed, standard_normal
from scipy import stats

from pipeline.common.usercode.randomness import reproducibly, seeded
from pipeline.common.usercode.registration import fresh_copy
from pipeline.common.usercode.shipping import serialize

FROZEN = stats.expon(2)


@numba.njit
def compiled():
    return np.random.random() + random.random()


def reseeded():
    seed(np.random.randint(2**31))
    return standard_normal()


DRAWS = [
    lambda: np.random.normal(),
    lambda: standard_normal(),
    lambda: stats.norm.rvs(),
    lambda: FROZEN.rvs(),
    lambda: tuple(pd.Series(range(100)).sample(8)),
    lambda: random.random(),
    lambda: gauss(0, 1),
    reseeded,
    compiled,
]


def test_code_that_a_worker_compiles_can_call_random():
    def draw():
        return numba.njit(lambda: random.uniform(0, 1) + gauss(0, 1))()

    with fresh_copy(serialize("it", draw), (1,)) as copy:
        drawn = copy()
    with seeded((1,), with_numba=True):
        assert drawn == draw()


def states():
    return repr(np.random.get_state(legacy=False)), random.getstate()


@pytest.mark.parametrize("draw", DRAWS)
def test_draws_depend_on_the_trial_alone_however_threads_interleave(draw):
    code, before = serialize("it", draw), states()

    def trial(number):
        with fresh_copy(code, (0, number)) as own:
            return [(time.sleep(0.002), own())[1] for _ in range(3)]

    alone = [trial(number) for number in range(8)]
    assert len({value for values in alone for value in values}) == 24
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda number: reproducibly(draw, trial, number), range(8))) == alone
    assert states() == before


@pytest.mark.parametrize("bits", [np.random.MT19937, np.random.PCG64])
def test_the_draws_are_those_that_stores_of_format_2_were_made_with(bits):
    original, callers = np.random.get_bit_generator(), bits(1)
    np.random.set_bit_generator(callers)
    try:
        code = serialize("it", lambda: (np.random.random(), random.random(), compiled()))
        with fresh_copy(code, (0, 0, 3, 0)) as draw:
            drawn = draw()
        assert drawn == (0.7194679414241282, 0.796087452990357, 0.20601416932938965)
        assert np.random.get_bit_generator() is callers
    finally:
        np.random.set_bit_generator(original)


def test_tasks_that_draw_nothing_run_side_by_side_even_after_one_that_did():
    together = threading.Barrier(4)

    def task(step):
        with seeded((1,)):
            return step()

    reproducibly("own", task, np.random.random)
    reproducibly("own", task, int)
    with ThreadPoolExecutor(4) as pool:  # All four are in their trials at once, or this times out.
        places = pool.map(lambda _: reproducibly("own", task, lambda: together.wait(60)), range(4))
        assert sorted(places) == [0, 1, 2, 3]


def test_an_error_that_came_of_an_unseeded_draw_is_not_the_trials():
    with seeded((1,)):
        first = np.random.random()

    def task():
        with seeded((1,)):
            assert np.random.random() == first

    reproducibly(task, task)


def imported_late():
    from random import random

    return random()


class Installed:
    def allocate(self):
        return random.random()


@pytest.mark.parametrize("draw", [lambda: random.random(), lambda: gauss(0, 1), imported_late])
def test_draws_that_dask_makes_meanwhile_change_nothing(draw):
    code = serialize("it", serialize("it", draw).load())  # As a prepared policy is sent twice.

    def trial(meanwhile):
        with fresh_copy(code, (1,)) as own:
            return own(), meanwhile() and own()

    assert trial(random.random) == trial(lambda: True) == reproducibly("", trial, random.random)


def test_an_installed_policy_draws_from_the_trials_random_too(tmp_path, monkeypatch):
    (folder := tmp_path / "site-packages").mkdir()
    (folder / "published.py").write_text("import random\n" + inspect.getsource(Installed))
    monkeypatch.syspath_prepend(folder)
    code = serialize("it", importlib.import_module("published").Installed())

    def trial():
        with fresh_copy(code, (1,)) as own:
            return own.allocate()

    assert reproducibly("", trial) == trial()
    del sys.modules["published"]


def test_the_callers_own_streams_go_on_as_if_nothing_had_happened():
    np.random.seed(5)
    random.seed(5)
    drawn = [np.random.normal()], [random.gauss(0, 1)]

    code = serialize("it", lambda: (np.random.seed(6), np.random.normal(), random.gauss(0, 1)))

    def task():
        with fresh_copy(code, (1,)) as draw:
            draw()

    task()
    reproducibly(task, task)
    drawn[0].extend(np.random.normal(size=2))
    drawn[1].extend(random.gauss(0, 1) for _ in range(2))
    python = random.Random(5)
    assert drawn[0] == list(np.random.RandomState(5).normal(size=3))
    assert drawn[1] == [python.gauss(0, 1) for _ in range(3)]
