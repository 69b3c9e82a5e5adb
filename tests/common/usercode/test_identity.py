from argparse import Namespace
from collections import defaultdict
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pipeline.common.usercode.registration import register
from pipeline.common.usercode.settings import changes


def settings_of(value, *more):
    return register("it", value, *more).settings


FILES = {
    "own.py": "from whole import X\ndef metric():\n    import aid\n    return X + aid.Y\n",
    "whole.py": "X = 1",
    "aid.py": "from lab.deep import Y",
    "lab/deep.py": "Y = 2",
}


@pytest.mark.parametrize("file", FILES)
def test_an_edit_to_any_file_that_is_used_changes_the_hash_and_no_setting(lab, file):
    before = settings_of(lab(FILES).metric)
    assert settings_of(lab({}).metric) == before
    after = settings_of(lab({file: FILES[file] + "\n# A remark"}).metric)
    assert None is not after["code"] != before["code"]
    assert not changes(before, after)


def test_code_without_a_file_has_no_hash():
    exec("def metric(): return 1", namespace := {"__name__": "__main__"})
    assert settings_of(namespace["metric"]) == {"class": "metric", "code": None}


class Holder:
    def __init__(self, held):
        self.held = held

    def allocate(self, state): ...

    @cached_property
    def table(self):
        return [self.held]


def looped(x):
    ring = [x]
    ring.append(ring)
    return ring


@pytest.mark.parametrize(
    "make",
    [
        lambda x: pd.DataFrame({"name": ["a", "b"], "weight": [1, x]}),
        lambda x: pd.DataFrame({f"column {x}": [1]}),
        lambda x: pd.Series(np.where(np.arange(5000) == 2500, x, 0)),
        lambda x: np.where(np.arange(5000) == 2500, 1 + x * 1e-7, 0),
        lambda x: np.ma.array([1, 2], mask=[x == 1, False]),
        lambda x: Namespace(share=x),
        lambda x: stats.norm(0, x),
        lambda x: stats.gamma(a=x),
        lambda x: (stats.norm, stats.cauchy)[x - 1](),
        lambda x: np.random.default_rng(x),
        lambda x: (np.mean, np.median)[x - 1],
        lambda x: (np.sin, np.cos)[x - 1],
        lambda x: partial(np.quantile, q=x / 10),
        lambda x: {"a", "b", x},
        lambda x: Path(f"{x}.csv"),
        lambda x: [x] * 500,
        lambda x: float("nan") if x == 1 else float("inf"),
        lambda x: Holder(Holder(x)),
        lambda x: dict([("a", 1), ("b", 9)][:: 3 - 2 * x]),
        lambda x: [{(1, "1")[x - 1]: 2}],
        lambda x: defaultdict(int, a=x),
        looped,
    ],
)
def test_an_argument_counts_by_its_value(make):
    first = settings_of(Holder(make(1)))
    assert settings_of(Holder(make(1))) == first
    assert changes(first, settings_of(Holder(make(2)))).startswith("held=")


def test_the_last_digits_of_an_array_and_what_a_policy_has_cached_do_not_count():
    values = np.linspace(0, 7, 1000) ** 0.5
    used = Holder(np.nextafter(values, 0))
    assert used.table
    assert settings_of(used) == settings_of(Holder(values))


def test_arguments_with_our_own_names_count():
    assert changes(settings_of(Holder(1), {"code": 1}), settings_of(Holder(1), {"code": 2}))
    assert settings_of(Holder(1), {"held": 1}, Holder) == settings_of(Holder(1))
