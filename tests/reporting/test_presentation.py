import subprocess
import sys


def printed_after_warm_up(alone, lines):
    script = f"from pipeline.reporting.presentation import warm_up\nwarm_up([], {alone})\n{lines}"
    return subprocess.check_output([sys.executable, "-c", script], text=True).strip()


def test_a_command_by_itself_does_not_import_dask_arrays():
    assert printed_after_warm_up(True, "import sys; print('dask.array' in sys.modules)") == "False"


def test_users_code_can_still_give_xarray_dask_arrays():
    lines = """
import dask.array, xarray
from xarray.namedarray.pycompat import array_type
ones = dask.array.ones(3)
print(isinstance(ones, array_type("dask")), int(xarray.DataArray(ones).sum().compute()))
"""
    assert printed_after_warm_up(False, lines) == "True 3"
