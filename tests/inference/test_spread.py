import numpy as np

from pipeline.inference.spread import any_units


def test_one_funded_test_is_found_wherever_it_is():
    assert not any_units(np.zeros(600))
    assert all(map(any_units, np.eye(600)))
