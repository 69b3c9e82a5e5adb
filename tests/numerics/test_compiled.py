import os
import subprocess
import sys
import time
from functools import partial

import filelock
import numba
import numpy as np
import pytest

from pipeline.models.two_group import grid
from pipeline.models.two_group.lagrangian import bracket
from pipeline.numerics import aside, code_cache
from pipeline.numerics.compiled import borrowing, compiled, interpreted
from tests.support import wait_until

DAY = 86_400


@borrowing
def largest(values):
    return max(values[0], values[1])


def doubled(x):
    return 2 * x


def reciprocal(x):
    return 1 / x


def padded(values):
    result = np.empty(1, np.int8)
    result[0] = largest(values)
    return result


def gathered(cube):
    found = np.empty((2, 3))
    found[0, 0], found[0, 1] = cube[1, -1, 2], cube[-1][::-2, 1:][1, -1]
    found[0, 2], found[-1, 0] = cube.max(), cube.flat[7]
    found[1, 1], found[1][-1] = cube.copy().reshape(4, -1)[2, 1], len(cube[0].T)
    return found


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(code_cache, "CACHE", tmp_path / "cache")
    monkeypatch.setattr(aside, "CACHE", tmp_path / "cache")
    code_cache._prune.cache_clear()
    return tmp_path / "cache"


def is_loaded(x=21):
    """Whether a new process would find the function's code."""
    kernel = compiled(doubled)
    assert kernel(x) == 2 * x
    return bool(kernel._entry.stats.cache_hits)


def test_code_is_compiled_once(cache):
    assert [is_loaded(), is_loaded()] == [False, True]


def test_a_process_waits_for_another_that_compiles_but_not_for_ever(cache, monkeypatch):
    monkeypatch.setattr(code_cache, "_LONGEST_WAIT", 0.3)
    with compiled(doubled)._entry._cache.turn():
        (lock,) = cache.rglob("*.lock")
        with pytest.raises(filelock.Timeout):
            filelock.FileLock(lock).acquire(0)
        assert [is_loaded(), is_loaded()] == [False, True]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("share_left", [0, 0.5])
def test_a_damaged_file_is_replaced(cache, pattern, share_left):
    is_loaded()
    (file,) = cache.rglob(pattern)
    file.write_bytes(file.read_bytes()[: int(share_left * file.stat().st_size)])
    assert [is_loaded(), is_loaded()] == [False, True]


def test_the_code_of_another_signature_is_not_used(cache):
    is_loaded(1), is_loaded(0.25)
    whole, fractional = sorted(cache.rglob("*.nbc"))
    fractional.write_bytes(whole.read_bytes())
    assert [is_loaded(0.25), is_loaded(0.25)] == [False, True]


def test_an_unwritable_folder_costs_only_time(cache):
    cache.write_text("A file in the way stops even root.")
    assert [is_loaded(), is_loaded()] == [False, False]
    aside.compile_aside("a topic", print)


def test_only_code_that_went_unused_for_a_month_is_removed(cache):
    is_loaded()
    (used,) = cache.iterdir()
    ages = {used.name: 90, "a" * 12: 31, "b" * 12: 29, "somebody's": 90}
    for name, days in ages.items():
        (cache / name).mkdir(exist_ok=True)
        os.utime(cache / name, (time.time() - days * DAY,) * 2)
    assert is_loaded()
    code_cache._prune.cache_clear()
    is_loaded(0.25)
    assert {folder.name for folder in cache.iterdir()} == set(ages) - {"a" * 12}


def test_a_users_numba_works_with_what_was_compiled_for_us(cache):
    values = np.array([3, 5], np.int8)
    assert compiled(padded)(values) == 5
    assert numba.njit(padded)(values) == 5
    assert numba.cfunc("i8(i8)")(lambda x: max(x, 7)).ctypes(2) == 7


@pytest.mark.parametrize("view", [np.s_[:], np.s_[::-1, :, ::2]])
def test_arrays_are_indexed_as_numpy_would(cache, view):
    cube = np.random.default_rng(0).normal(size=(2, 4, 6))[view]
    np.testing.assert_array_equal(compiled(gathered)(cube), gathered(cube))


def test_an_interpreted_call_gives_the_compiled_bits():
    rng = np.random.default_rng(0)
    for _ in range(300):
        gap, narrow, wide = 10 ** rng.uniform(-3, 2, 3) * (rng.random(3) < 0.8)
        costs = rng.normal(0, 2, 2).tolist()
        prior = grid.Prior(rng.normal(0, 8), gap, narrow, narrow + wide, *costs, 0.0, 1.0)
        root, each = grid.test_at(prior, 0.0, 0.0), 10 ** rng.uniform(-3, 4)
        assert interpreted(grid.test_at, prior, 0.0, 0.0) == root
        assert interpreted(grid.regret, root, each) == grid.regret(root, each)
        problem = np.array([root]), each, np.array([[0.0], [1000 * each]]), False, -3.0, 1.0
        np.testing.assert_equal(interpreted(bracket, *problem), bracket(*problem))


def test_a_call_is_compiled_only_where_python_refuses_it(cache):
    kernel = compiled(reciprocal)
    assert interpreted(kernel, 4.0) == 0.25
    assert "_entry" not in vars(kernel)
    assert interpreted(kernel, 0.0) == np.inf


def test_a_helper_that_stands_by_takes_the_first_topic(cache, monkeypatch, tmp_path):
    monkeypatch.setattr(aside, "cores", lambda: 2)
    aside.stand_by()
    monkeypatch.setattr(aside, "_start_helper", None)
    aside.compile_aside("one", (tmp_path / "done").touch)
    wait_until((tmp_path / "done").exists, 60)
    aside.stand_by()
    assert not aside._standing_by


def test_a_topic_is_rehearsed_once_in_another_process(cache, monkeypatch, tmp_path):
    monkeypatch.setattr(aside, "cores", lambda: 2)
    for topic, name in ("one", "first"), ("one", "again"), ("other", "last"):
        aside.compile_aside(topic, (tmp_path / name).touch)
    wait_until(lambda: (tmp_path / "first").exists() and (tmp_path / "last").exists(), 60)
    assert not (tmp_path / "again").exists()


def test_every_rehearsal_of_a_topic_is_called_once(cache, monkeypatch, tmp_path):
    monkeypatch.setattr(aside, "cores", lambda: 2)
    log = tmp_path / "log"
    log.touch()
    note = "with open({!r}, 'a') as log: log.write({!r})".format
    aside.compile_aside("many", *(partial(exec, note(str(log), name)) for name in "abcde"))
    wait_until(lambda: len(log.read_text()) >= 5, 60)
    assert sorted(log.read_text()) == list("abcde")


def test_loading_kept_code_imports_none_of_numbas_implementations(tmp_path):
    script = """
import sys
from pipeline.numerics.normals import standard_normals
from pipeline.numerics.streams import generator
first, second = generator((0,)), generator((0,))
assert (standard_normals(first, 5000) == second.standard_normal(5000)).all()
print(any(name in sys.modules for name in ("numba.np.arrayobj", "numba.np.random.distributions")))
"""
    words, own_cache = [sys.executable, "-c", script], {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.check_output(words, env=os.environ | own_cache) for _ in range(2)]
    assert [printed.strip() for printed in runs] == [b"True", b"False"]


def test_planning_imports_no_compiler():
    script = "import sys, pipeline.experiment.threshold; print(*sys.modules)"
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert b"numba" not in child.stdout.split()
