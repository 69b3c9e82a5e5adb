import math

import numpy as np
import pytest

from pipeline.models.two_group import units_table as table
from pipeline.models.two_group.table_solver import _first_past, _search

SETTINGS = [
    ((-2.2, 1.0, 0.0, 0.0625, 0.0, math.inf), False),
    ((-4.0, 0.4, 0.01, 0.2, 1.6, math.inf), True),
    ((0.5, 2.0, 0.3, 0.0, -0.7, 40.0), True),
]


def papers_table():
    return table.UnitsTable(table.table_spec(*SETTINGS[0][0], False))


def units_at(tabulated, cells, price):
    units = np.empty(cells.size)
    tabulated.call(table.look_up, float(price), cells, units)
    return units


@pytest.mark.parametrize(("setting", "whole"), SETTINGS)
def test_what_lemma_1_skips_is_what_the_minimiser_would_give(setting, whole):
    rng, tabulated = np.random.default_rng(0), table.UnitsTable(table.table_spec(*setting, whole))
    cells = tabulated.cells(rng.integers(0, 40, 300).astype(float), rng.normal(0, 6, 300))
    funded = 0
    for price in rng.permutation(
        np.arange(tabulated.spec.cheapest, tabulated.spec.dearest + 1, 0.75)
    ):
        direct = np.float32([table._entry(tabulated.spec, price, cell) for cell in cells])
        found = units_at(tabulated, cells, price)
        assert np.array_equal(found, np.where(direct > 1e-30, direct, 0))
        funded += np.count_nonzero(found)
    assert funded > 1000


def test_layers_are_let_go_when_they_are_too_many(monkeypatch):
    monkeypatch.setattr(table, "_MOST_LAYERS", 3)
    tabulated = papers_table()
    cells = tabulated.cells(np.ones(50), np.linspace(-5, 5, 50))
    first = [units_at(tabulated, cells, price) for price in range(-70, -50)]
    assert np.count_nonzero(tabulated._stored[1] >= 0) <= 3
    np.testing.assert_equal([units_at(tabulated, cells, p) for p in range(-70, -50)], first)
    assert np.count_nonzero(first) > 100


def test_the_search_finds_the_crossing_from_any_start():
    tabulated, low, high = papers_table(), -75, -50
    cells, tried = tabulated.cells(np.ones(50), np.linspace(-5, 5, 50)), np.empty((3, 50))

    def found(budget, start):
        given = cells, budget, float(low), float(high), float(start), math.nan, tried
        return tabulated.call(_search, *given)[0]

    for crossing in range(low + 1, high + 2):
        dearer, cheaper = (units_at(tabulated, cells, crossing - k).sum() for k in (0, 1))
        assert dearer < cheaper
        for start in (math.nan, *range(low - 3, high + 8)):
            assert found((dearer + cheaper) / 2, start) == min(crossing, high)


def test_first_past_is_where_doubling_steps_would_first_get_past():
    found = [_first_past(float(start), 0.0) for start in (-8, -7, -2, -1, 0, 1, 2, 3, 7)]
    assert found == [7, 0, 1, 0, -1, -2, -1, -4, -8]
    for start in range(-40, 40):  # The first k steps add up to 2**k - 1.
        steps = (-start if start < 0 else start + 1).bit_length()
        assert _first_past(float(start), 0.0) == start + (2**steps - 1) * (1 if start < 0 else -1)
