import numpy as np
import pytest

from pipeline.common.errors import InputError
from pipeline.models.grid.likelihoods.frequencies import fit_family, tilted
from pipeline.models.grid.readings import Totals, check_readings
from tests.models.grid.cases import BINARY, RATING, checked, rows


@pytest.mark.parametrize(
    ("keys", "value", "units", "words"),
    [
        (BINARY, 2, 1, "the value is 2, but a binary reading is 0 or 1"),
        (BINARY, -999, 1, "`missing`"),
        (BINARY, 0.5, 1, "give their count as `units`"),
        (BINARY, 0.5, 3, "no 3 readings have the mean 0.5"),
        (BINARY, 1, 0.5, "the units are 0.5"),
        (RATING, 0, 1, "from 1 to 5"),
        (RATING, 2.5, 1, "a whole number"),
    ],
)
def test_a_reading_of_another_kind_is_refused_by_its_row(keys, value, units, words):
    with pytest.raises(InputError, match=f"reading 2: .*{words}"):
        check_readings(checked(keys)[0], rows([0, 1], [1, value], [1, units]))


def test_lost_readings_and_rounded_means_count_as_they_should():
    readings = rows([0, 0, 1], [0.67, np.nan, 1], [3, 1, 4], np.nan)
    check_readings(checked(BINARY)[0], readings)
    assert Totals.of(readings, 3).spent.tolist() == [3, 4, 0]


def test_a_summary_gives_the_totals_of_its_readings():
    values = np.random.default_rng(0).normal(size=7)
    first = values[:4]
    squares = [((first - first.mean()) ** 2).sum(), np.nan, np.nan, np.nan]
    totals = Totals.of(rows(0, [first.mean(), *values[4:]], [4, 1, 1, 1], squares))
    assert np.ravel(totals) == pytest.approx([7, values.mean(), 7 * values.var(), 6])


@pytest.mark.parametrize("summarised", [False, True])
def test_differences_between_items_are_not_taken_for_noise(summarised):
    rng, family = np.random.default_rng(0), tilted(1, np.log([1, 3, 4.3, 3, 1]))
    counts = rng.multinomial(5, family.probabilities(1 + 4 * rng.beta(0.7, 0.7, 4000)))
    items, ratings = np.nonzero(counts)
    readings = rows(items, ratings + 1, counts[items, ratings])
    if summarised:
        spent, mean, squares, _ = Totals.of(readings)
        readings = rows(np.arange(4000), mean, spent, squares)
    fitted = fit_family(1, 5, [readings])
    pooled = tilted(1, np.log(counts.sum(axis=0)))
    assert pooled.variance_at(3) > 1.5 * family.variance_at(3)
    assert fitted.variance_at(3) == pytest.approx(family.variance_at(3), rel=0.06)


def test_a_wide_scale_has_the_right_noise_even_where_few_have_rated():
    rng, index = np.random.default_rng(0), np.arange(3000).repeat(4)
    ratings = np.rint(rng.normal(rng.normal(60, 6, 3000)[index], 4))
    family = fit_family(0, 100, [rows(index, ratings)])
    assert family.variances(np.array([45.0, 60, 75])) == pytest.approx([16] * 3, rel=0.25)
