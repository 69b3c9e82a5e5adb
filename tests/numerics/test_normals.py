import numpy as np
import pytest

from pipeline.numerics.normals import standard_normals
from pipeline.numerics.streams import generator


@pytest.mark.parametrize("key", [(0,), (7, 1, 2**40)])
def test_the_normals_and_the_stream_after_them_are_numpys(key):
    ours, numpys = generator(key), generator(key)
    for count in (0, 1, 1000, 3_000_000):
        drawn = standard_normals(ours, count)
        assert drawn.tobytes() == numpys.standard_normal(count).tobytes()
        assert ours.random() == numpys.random()
    assert min(np.count_nonzero(side * drawn > 3.66) for side in (1, -1)) > 100  # Both tails.
