import math

import numpy as np
import pytest

from pipeline.models.two_group import table
from pipeline.models.two_group.lookup import _crossing, _passing

SETTINGS = [
    ((-2.2, 1.0, 0.0, 0.0625, 0.0, math.inf), False),
    ((-4.0, 0.4, 0.01, 0.2, 1.6, math.inf), True),
    ((0.5, 2.0, 0.3, 0.0, -0.7, 40.0), True),
]


@pytest.mark.parametrize(("setting", "whole"), SETTINGS)
def test_what_lemma_1_skips_is_what_the_minimiser_would_give(setting, whole):
    rng, tabulated = np.random.default_rng(0), table.Table(setting, whole)
    cells = tabulated.cells(rng.integers(0, 40, 300).astype(float), rng.normal(0, 6, 300))
    funded = 0
    for price in rng.permutation(np.arange(tabulated.cheapest, tabulated.dearest + 1, 0.75)):
        direct = np.float32([table._entry(tabulated._facts, price, cell) for cell in cells])
        found = tabulated.probe(cells, price)
        assert np.array_equal(found.units, np.where(direct > 1e-30, direct, 0))
        funded += np.count_nonzero(found.units)
    assert funded > 1000


def test_the_search_finds_the_crossing_from_any_start():
    for crossing in range(-4, 22):
        for near in (None, *range(-9, 27)):
            found = _crossing(lambda price, at=crossing: price < at, -5, 20, near)
            assert found == min(crossing, 20)


def test_passing_is_where_doubling_steps_would_first_get_past():
    for start in range(-40, 40):
        price, step, rising = start, 1, start < 0
        while (price < 0) == rising:
            price, step = price + (step if rising else -step), 2 * step
        assert _passing(start, 0) == price
