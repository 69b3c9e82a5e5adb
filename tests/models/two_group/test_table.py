import math

import numpy as np
import pytest

from pipeline.models.two_group import table
from pipeline.models.two_group.lookup import _passing, _search

SETTINGS = [
    ((-2.2, 1.0, 0.0, 0.0625, 0.0, math.inf), False),
    ((-4.0, 0.4, 0.01, 0.2, 1.6, math.inf), True),
    ((0.5, 2.0, 0.3, 0.0, -0.7, 40.0), True),
]


def units_at(tabulated, cells, price):
    units = np.empty(cells.size)
    tabulated.consult(lambda *layers: table.look_up(layers, float(price), cells, units))
    return units


@pytest.mark.parametrize(("setting", "whole"), SETTINGS)
def test_what_lemma_1_skips_is_what_the_minimiser_would_give(setting, whole):
    rng, tabulated = np.random.default_rng(0), table.Table(setting, whole)
    cells = tabulated.cells(rng.integers(0, 40, 300).astype(float), rng.normal(0, 6, 300))
    funded = 0
    for price in rng.permutation(np.arange(tabulated.cheapest, tabulated.dearest + 1, 0.75)):
        direct = np.float32([table._entry(tabulated.facts, price, cell) for cell in cells])
        found = units_at(tabulated, cells, price)
        assert np.array_equal(found, np.where(direct > 1e-30, direct, 0))
        funded += np.count_nonzero(found)
    assert funded > 1000


def test_layers_are_let_go_when_they_are_too_many(monkeypatch):
    monkeypatch.setattr(table, "_MOST_LAYERS", 3)
    tabulated = table.Table(*SETTINGS[0])
    cells = tabulated.cells(np.ones(50), np.linspace(-5, 5, 50))
    first = [units_at(tabulated, cells, price) for price in range(-70, -50)]
    assert len(tabulated._mapped[1]) <= 4
    np.testing.assert_equal([units_at(tabulated, cells, p) for p in range(-70, -50)], first)
    assert np.count_nonzero(first) > 100


def test_the_search_finds_the_crossing_from_any_start():
    tabulated, low, high = table.Table(*SETTINGS[0]), -75, -50
    cells, room = tabulated.cells(np.ones(50), np.linspace(-5, 5, 50)), np.empty((3, 50))

    def found(budget, start):
        given = cells, budget, float(low), float(high), float(start), math.nan, room
        return tabulated.consult(lambda *layers: _search(layers, *given))[0]

    for crossing in range(low + 1, high + 2):
        dearer, cheaper = (units_at(tabulated, cells, crossing - k).sum() for k in (0, 1))
        assert dearer < cheaper
        for start in (math.nan, *range(low - 3, high + 8)):
            assert found((dearer + cheaper) / 2, start) == min(crossing, high)


def test_passing_is_where_doubling_steps_would_first_get_past():
    found = [_passing(float(start), 0.0) for start in (-8, -7, -2, -1, 0, 1, 2, 3, 7)]
    assert found == [7, 0, 1, 0, -1, -2, -1, -4, -8]
    for start in range(-40, 40):  # The first k steps add up to 2**k - 1.
        steps = (-start if start < 0 else start + 1).bit_length()
        assert _passing(float(start), 0.0) == start + (2**steps - 1) * (1 if start < 0 else -1)
