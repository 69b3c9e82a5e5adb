import os
import subprocess
import sys

import numpy as np
import pytest

from pipeline.inference.parting import flagged, pack


@pytest.mark.parametrize("dtype", [np.uint32, np.float64])
@pytest.mark.parametrize("wanted", [True, False])
def test_packing_equals_a_mask_and_writes_no_further_than_the_flags(dtype, wanted):
    rng = np.random.default_rng(0)
    for size in [*range(70), 1001]:
        source = rng.integers(1, 2**31, size).astype(dtype)
        flags = rng.random(size) < rng.choice([0, 0.1, 0.5, 1])
        expected, target = source[flags == wanted], np.zeros(size + 20, dtype)
        assert np.array_equal(target[: pack(source, flags, wanted, target)], expected)
        assert not target[size:].any()
        assert np.array_equal(source[: pack(source, flags, wanted, source)], expected)


def test_flagged_lists_the_true_places():
    flags, places = np.random.default_rng(0).random(1001) < 0.3, np.empty(1001, np.uint32)
    assert np.array_equal(places[: flagged(flags, places)], np.flatnonzero(flags))


def test_a_processor_without_vector_instructions_packs_the_same(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": tmp_path}
    words = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "not processor"]
    child = subprocess.run(words, env=os.environ | plain, capture_output=True, text=True)
    assert "5 passed" in child.stdout, child.stdout
