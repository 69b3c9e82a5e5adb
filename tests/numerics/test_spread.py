import numpy as np

from pipeline.numerics.spread import any_units, spread


def test_one_funded_test_is_found_wherever_it_is():
    assert not any_units(np.zeros(600))
    assert all(map(any_units, np.eye(600)))


def test_whole_units_go_to_the_largest_remainders_and_then_to_the_earliest():
    rng = np.random.default_rng(0)
    for total in range(1, 200):
        weights = rng.integers(0, 4, 30) + (np.arange(30) == 7)
        shares = weights * (total / weights.sum())
        expected = np.floor(shares + 1e-9)
        queue = sorted(range(30), key=(expected - shares).__getitem__)
        expected[queue[: total - int(expected.sum())]] += 1
        assert np.array_equal(spread(total, weights.astype(float), None, True), expected)
