import importlib
import os
import pickle
import socket
import subprocess
import sys
import time

import numba
import numpy as np
import pytest

from pipeline.numerics import jit
from pipeline.numerics.losses import posterior_loss
from tests.support import ROOT, command

DAY = 86_400
SOURCES = {
    "__init__": "",
    "constants": "FACTOR = 2",
    "callee": """
from pipeline.numerics.jit import jit
from . import constants
@jit
def scaled(x):
    return constants.FACTOR * x
""",
    "caller": """
from pipeline.numerics.jit import jit
from kernels_under_test.callee import scaled
@jit
def kernel(x):
    if x < 0:
        raise ValueError("negative")
    return scaled(x) + 1
""",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "kernels_under_test").mkdir()
    for name, source in SOURCES.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return folder


@pytest.fixture
def cache(package, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def called(x=10):
    """The kernel's result after a fresh import, and whether it said that it had to be compiled."""
    for name in [name for name in sys.modules if name.startswith("kernels_under_test")]:
        del sys.modules[name]
    notices = []
    token = jit.on_compiling.set(lambda: notices.append(1))
    try:
        return importlib.import_module("kernels_under_test.caller").kernel(x), bool(notices)
    finally:
        jit.on_compiling.reset(token)


def test_code_is_compiled_once_for_each_host_and_numba_is_left_as_it_was(cache, monkeypatch):
    environment = dict(os.environ)
    assert [called(), called()] == [(21, True), (21, False)]
    monkeypatch.setattr(socket, "gethostname", lambda: "another")
    assert called() == (21, True)
    assert (numba.config.CACHE_DIR, dict(os.environ)) == (str(cache), environment)


@pytest.mark.parametrize(
    ("file", "old", "new", "result"),
    [("caller", "+ 1", "+ 2", 22), ("callee", "* x", "+ x", 13), ("constants", "2", "3", 31)],
)
def test_a_change_in_any_file_is_never_served_from_the_cache(
    package, cache, file, old, new, result
):
    called()
    path = package / f"{file}.py"
    before = path.stat()
    path.write_text(SOURCES[file].replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert called() == (result, True)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("share_left", [0, 0.5])
def test_a_damaged_file_is_replaced(cache, pattern, share_left):
    called()
    (file,) = cache.rglob(pattern)
    file.write_bytes(file.read_bytes()[: int(share_left * file.stat().st_size)])
    assert [called()[0], called()[0], called()] == [21, 21, (21, False)]


def test_a_kernels_own_error_is_raised(cache):
    with pytest.raises(ValueError, match="negative"):
        called(-1)


def test_an_unwritable_cache_costs_only_time_and_nothing_is_written_beside_the_source(
    package, cache
):
    cache.write_text("A file in the way stops even root.")
    assert [called(), called()] == [(21, True), (21, True)]
    assert not list(package.rglob("*.nb?"))


def test_a_read_only_install_is_still_cached(package, cache):
    (package / "__pycache__").write_text("A file in the way stops even root.")
    assert [called(), called()] == [(21, True), (21, False)]


def test_only_code_that_went_unused_for_a_month_is_removed(package, cache):
    called()
    (used,) = (host := cache / socket.gethostname()).iterdir()
    ages = {used.name: 90, "a" * 12: 31, "b" * 12: 29, "somebody's": 90}
    for name, days in ages.items():
        (host / name).mkdir(exist_ok=True)
        os.utime(host / name, (time.time() - days * DAY,) * 2)
    called()
    (package / "constants.py").write_text("FACTOR = 3")
    called()
    assert set(ages) - {folder.name for folder in host.iterdir()} == {"a" * 12}


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(posterior_loss)) is posterior_loss


def test_a_study_says_once_that_it_compiles_and_only_the_first_time(tmp_path):
    study = "policies=na", "model.n=50", "figures=[]", "cluster.workers=2", "batch=1"
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
    runs = [command("sweep", *study, f"seeds={n}", cwd=tmp_path, env=env) for n in (2, 4)]
    assert [(run.returncode, run.stderr.count("Compiling")) for run in runs] == [(0, 1), (0, 0)]


@pytest.mark.parametrize("module", ["sweep", "plan", "config.validate"])
def test_help_and_refusals_do_not_wait_for_numba(module):
    script = f"import sys, pipeline.{module}; print(*sys.modules)"
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert b"numba" not in child.stdout.split()


def test_a_lesser_processor_gets_the_same_bits(tmp_path):
    rng = np.random.default_rng(0)
    given = rng.uniform(-9, 9, 1001), rng.random(1001) < 0.4, 2.0
    script = "import pickle, sys; f, given = pickle.load(sys.stdin.buffer); print(f(*given).hex())"
    lesser = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output(
        [sys.executable, "-c", script],
        input=pickle.dumps((posterior_loss, given)),
        env=os.environ | lesser,
    )
    assert float.fromhex(printed.decode()) == posterior_loss(*given)
