import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features

from pipeline.numerics.parting import flagged, pack
from tests.support import ROOT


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


PROGRAM = """
import numpy as np
from pipeline.numerics.losses import posterior_loss
from pipeline.numerics.parting import pack
from tests.support import run_here

rng = np.random.default_rng(0)
for size in (15, 16, 1001):
    flags = rng.random(size) < 0.4
    for source in (rng.random(size), rng.integers(2**32, size=size, dtype=np.uint32)):
        for wanted in (True, False):
            packed = source.copy()
            count = pack(packed, flags, wanted, packed)
            assert np.array_equal(packed[:count], source[flags == wanted])
print(posterior_loss(rng.uniform(-9, 9, size), flags, 2.0).hex())

# These trials run loops that are given the widest vectors.
study = run_here("policies=[na,olfc,dsb]", "model.n=1003", "B=5", "T=3", "seeds=2")
print([fields["risk"].tobytes().hex() for fields in study.values()])
"""


@pytest.mark.parametrize("features", ["", "+avx,+avx2"])
def test_a_lesser_processor_gets_the_same_bits_and_no_remarks(features, tmp_path):
    if features and not get_host_cpu_features().get("avx2"):
        pytest.skip("this processor lacks AVX2")
    lesser = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    words = [sys.executable, "-c", PROGRAM]
    own, other = (
        subprocess.run(words, cwd=ROOT, env=env, capture_output=True, text=True)
        for env in (None, os.environ | lesser | {"NUMBA_CACHE_DIR": tmp_path})
    )
    assert (own.stderr, other.stderr) == ("", "")
    assert other.stdout == own.stdout != ""
