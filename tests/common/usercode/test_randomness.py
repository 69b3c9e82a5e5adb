# ruff: noqa: NPY002
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from random import gauss

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.random import seed, standard_normal
from scipy import stats

from pipeline.common.usercode.randomness import seeded
from pipeline.common.usercode.shipping import pack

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


@pytest.mark.parametrize("draw", DRAWS)
def test_draws_depend_on_the_trial_alone_however_threads_interleave(draw):
    parcel, together = pack("it", draw), threading.Barrier(4)

    def trial(number, wait=lambda: None):
        own = parcel.open()
        with seeded((0, number)):
            return [(wait(), own())[1] for _ in range(3)]

    alone = [trial(number) for number in range(4)]
    assert len({value for values in alone for value in values}) == 12
    with ThreadPoolExecutor(4) as pool:  # All four are in their trials at once, or this times out.
        assert list(pool.map(lambda n: trial(n, lambda: together.wait(120)), range(4))) == alone


def test_the_callers_own_streams_go_on_as_if_nothing_had_happened():
    np.random.seed(5)
    random.seed(5)
    drawn = [np.random.normal()], [random.gauss(0, 1)]
    with seeded((1,)):
        np.random.seed(6)
        np.random.normal(), random.gauss(0, 1)
    drawn[0].extend(np.random.normal(size=2))
    drawn[1].extend(random.gauss(0, 1) for _ in range(2))
    python = random.Random(5)
    assert drawn[0] == list(np.random.RandomState(5).normal(size=3))
    assert drawn[1] == [python.gauss(0, 1) for _ in range(3)]
