"""Readings one unit at a time have the distributions that they claim."""

import numpy as np
import pytest
from scipy import stats

from pipeline.numerics.unit_readings import reading
from pipeline.numerics.unit_sampler import UnitSampler

KEY = (0, 0, 1)


def readings_of(sampler, test, count):
    return np.array([reading(sampler, test, unit) for unit in range(count)])


@pytest.mark.parametrize("df", [np.inf, 2.5, 5])
def test_noise_is_gaussian_or_students_t_with_the_given_variance(df):
    sampler = UnitSampler.gaussian(KEY, np.array([1.0, -3]), np.array([1.0, 4]))._replace(
        df=float(df)
    )
    law = stats.norm(-3, 2) if df == np.inf else stats.t(df, -3, 2 * np.sqrt(1 - 2 / df))
    first, second = readings_of(sampler, 0, 10_000), readings_of(sampler, 1, 10_000)
    assert stats.kstest(second, law.cdf).pvalue > 1e-3
    assert stats.spearmanr(first, second).pvalue > 1e-3
    assert stats.spearmanr(second[1:], second[:-1]).pvalue > 1e-3


def test_entries_are_redrawn_by_their_weights():
    values, weights = np.array([7.0, 1, 2, 3, 4]), np.array([3.0, 5, 0, 1, 4])
    sampler = UnitSampler.with_replacement(KEY, np.array([1, 4]), values, weights)
    assert set(readings_of(sampler, 0, 20)) == {7}
    counts = np.bincount(readings_of(sampler, 1, 5000).astype(int))
    assert counts[2] == 0
    assert stats.chisquare(counts[[1, 3, 4]], [2500, 500, 2000]).pvalue > 1e-3


@pytest.mark.parametrize("sizes", [None, np.array([2, 1, 3, 2])])
def test_without_replacement_each_comes_once_in_a_fair_order_and_then_all_start_over(sizes):
    values, firsts = np.array([9.0, 1, 2, 3]), []
    population = np.repeat(values[1:], 1 if sizes is None else sizes[1:])
    for seed in range(600):
        sampler = UnitSampler.without_replacement(
            (seed,), np.array([1, 3]), values, sizes, np.zeros(4)
        )
        drawn = readings_of(sampler, 1, 2 * population.size).reshape(2, -1)
        assert (np.sort(drawn) == population).all()
        firsts.append(int(drawn[0, 0]))
    expected = 600 * np.bincount(population.astype(int))[1:] / population.size
    assert stats.chisquare(np.bincount(firsts)[1:], expected).pvalue > 1e-3


def test_a_summary_is_read_with_its_mean_and_spread():
    size, one = np.array([2000]), np.array([1])
    drawn = readings_of(
        UnitSampler.without_replacement(KEY, one, np.array([5.0]), size, 4.0 * (size - 1)), 0, 2000
    )
    assert drawn.mean() == pytest.approx(5, abs=1e-9)
    assert stats.kstest(drawn, stats.norm(5, 2).cdf).pvalue > 1e-3
