import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def assert_holds(now, then, place):
    """A later release may add names and columns. The commands' old columns keep their places."""
    if isinstance(then, dict):
        assert set(then) <= set(now), place
        if place.startswith(("/reports/", "/plan ")):
            assert list(now)[: len(then)] == list(then), place
        for key in then:
            assert_holds(now[key], then[key], f"{place}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for pair in zip(now, then, strict=True):
            assert_holds(*pair, place)
    elif not isinstance(then, float):
        assert now == then, place
    else:
        # Another C library or optimiser can move the last digits.
        assert now == pytest.approx(then, rel=1e-6, abs=1e-9, nan_ok=True), place


def values_in(text):
    """`fit` prints ten digits, and the first release's own last ones vary with the processor."""
    values = json.loads(text)
    heading, *numbers = values["plan fit"]
    return values | {"plan fit": [heading, *map(float, numbers)]}


def test_a_program_for_the_first_release_gets_the_same_values(tmp_path):
    words, env = [sys.executable, HERE / "program.py"], os.environ | {"PYTHONFAULTHANDLER": "1"}
    done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_holds(values_in(done.stdout), values_in((HERE / "values.json").read_text()), "")
