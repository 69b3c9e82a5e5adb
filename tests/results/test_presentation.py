import subprocess
import sys

import pytest


@pytest.mark.parametrize("alone", [True, False])
def test_xarray_overlooks_dask_arrays_only_where_no_user_could_want_them(alone):
    script = f"""
import sys
from pipeline.results.presentation import warm_up
warm_up([], {alone})
assert ("dask.array" in sys.modules) != {alone}
import dask.array, xarray
assert {alone} or xarray.DataArray(dask.array.ones(3)).sum().compute() == 3
"""
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
