import argparse
import ast
import linecache
import subprocess
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pipeline.common.usercode.identity import changes, settings_of
from pipeline.common.usercode.shipping import pack

OWN = '''
import enum
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple
import numpy as np
import lab.rules
from lab import whole

SHARE = 0.5
WEIGHTS = np.array([1, 2])
budget = "unrelated"
first, second = lambda: abs(21), lambda: abs(22)

class Mode(enum.Enum):
    FAST = 23

class Pair(NamedTuple):
    left: int = 24

@cache
def helper(x, power=2):
    return x**power

def scaled(factor):
    return lambda x: factor * x

@dataclass(slots=True)
class Part:
    size: int = 25

    def __len__(self):
        return 27

@dataclass
class Own:
    size: int
    rule: object
    other: object
    _LIMITS = (3, 4)

    @staticmethod
    def fixed():
        return 7

    @property
    def derived(self):
        return self.size + 8

    @cached_property
    def table(self):
        return [13]

    def allocate(self, state):
        """Spends a share."""
        import aid
        from lab.late import LATE
        import lab.later as later
        label = f"{self.size:>{self.size}} {self.table!r}",
        label += getattr(whole, "W" * 2), state and state.budget
        made = lab.rules.X, aid.more(), LATE, later.Y, first(), Mode.FAST.value, Pair().left
        return [helper(SHARE) * w for w in WEIGHTS if label], made, Part().size  # remark

policy = Own(10, scaled(11), partial(helper, power=12))
'''
FILES = {
    "own.py": OWN,
    "aid.py": "def more():\n    from lab import deep\n    return deep.Z\n",
    "lab/rules.py": "import threading, lab.rules\nX = 31\nLOCK = threading.Lock()\nUNUSED = 41",
    "lab/whole.py": "WW = 32",
    "lab/late.py": "LATE = 33",
    "lab/later.py": "Y = 34",
    "lab/deep.py": "Z = 35",
}


def edited(old, new):
    assert sum(text.count(old) for text in FILES.values()) == 1
    return {name: text.replace(old, new) for name, text in FILES.items()}


@pytest.mark.parametrize(
    "old",
    [
        *("0.5", "[1, 2]", "power=2", "(3, 4)", "return 7", "+ 8", "(10", "(11", "=12", "[13]"),
        *("21", "23", "24", "25", "27", "31", "32", "33", "34", "35"),
    ],
)
def test_an_edit_that_can_change_a_result_is_seen(lab, old):
    before = settings_of(lab(FILES).policy)
    new = old.translate(str.maketrans("1234578", "2345689"))
    assert changes(before, settings_of(lab(edited(old, new)).policy))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("# remark", "# another\n\n"),
        ("a share.", "some,\n\nover lines."),
        ("def helper(x, power=2):", 'def helper(\n    x: float, power=2\n):\n    "New."'),
        ("unrelated", "still unrelated"),
        ("UNUSED = 41", "UNUSED = 42"),
        ("22", "0"),
    ],
)
def test_comments_layout_and_unrelated_lines_change_nothing(lab, old, new):
    before = settings_of(lab(FILES).policy)
    assert settings_of(lab(edited(old, new)).policy) == before


def test_using_or_sending_a_policy_changes_nothing_but_overriding_its_cache_does(lab):
    policy = lab(FILES).policy
    before = settings_of(policy)
    assert pack("it", policy).open().allocate(None) == policy.allocate(None)
    assert settings_of(policy) == before
    policy.table = [14]
    assert settings_of(policy) != before


def test_the_digest_is_the_same_under_every_python(lab):
    # Recorded under 3.11, 3.12 and 3.13. A new value would refuse every user's store.
    assert settings_of(lab(FILES).policy)["code"] == "b0e5bb8a0b8f55f4"


def test_a_value_set_at_run_time_counts(lab):
    own = lab(FILES)
    before = settings_of(own.policy)
    own.lab.rules.X = 0
    assert settings_of(own.policy) != before


def test_a_file_edited_after_its_import_is_not_taken_for_the_code_that_runs(lab):
    source = "def metric():\n    return 'as {}'\n"
    own = lab({"own.py": source.format("imported")})
    Path("own.py").write_text(source.format("it was edited"))
    running = settings_of(own.metric)
    assert running != settings_of(lab({}).metric)

    own = lab({"own.py": source.format("seen once")})
    before = settings_of(own.metric)
    Path("own.py").write_text(source.format("edited since"))
    assert settings_of(own.metric) == before


CELL = """
import numpy as np
LIMIT = {}
class Own:
    def allocate(self, state):
        return np.full(state.n, LIMIT) + {}
"""


def in_a_notebook(source, number):
    name, namespace = f"<cell-{number}>", {"__name__": "__main__"}
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    for statement in ast.parse(source).body:
        exec(compile(ast.Module([statement], []), name, "exec"), namespace)
    return settings_of(namespace["Own"]())


def test_a_notebooks_class_is_the_same_as_a_files(lab):
    same = settings_of(lab({"own.py": CELL.format(1, 2)}).Own())
    assert in_a_notebook("# A remark\n" + CELL.format(1, 2), 1) == same
    assert in_a_notebook(CELL.format(1, 3), 2) != same


def test_a_class_in_python_dash_c_is_the_same_as_a_files(lab):
    ending = "from pipeline.common.usercode.identity import *; print(settings_of(Own()))"
    command = [sys.executable, "-c", CELL.format(1, 2) + ending, "an", "argument"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert shown.strip() == str(settings_of(lab({"own.py": CELL.format(1, 2)}).Own()))


def test_code_without_source_is_still_told_apart(lab):
    def without_source(source):
        exec(source, namespace := {})
        return settings_of(namespace["Own"]())

    lab({"own.py": "", "aid.py": "X = 1"})
    sources = [CELL.format(*values) for values in ((5, 6), (0, 6), (5, 7))]
    sources.append(sources[0].replace("return", "import aid; return aid.X *"))
    codes = [without_source(source)["code"] for source in sources]
    lab({"aid.py": "X = 2"})
    assert len({*codes, without_source(sources[-1])["code"]}) == 5
    assert without_source("# A remark\n" + sources[0])["code"] == codes[0]


class Holder:
    def __init__(self, held):
        self.held = held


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
        lambda x: pd.Series(pd.Categorical(["a"], categories=["a", str(x)])),
        lambda x: argparse.Namespace(share=x),
        lambda x: stats.norm(0, x),
        lambda x: stats.gamma(a=x),
        lambda x: stats.rv_discrete(values=([0, x], [0.5, 0.5])),
        lambda x: (stats.norm, stats.cauchy)[x - 1](),
        lambda x: np.ma.array([1, 2], mask=[x == 1, False]),
        lambda x: np.random.default_rng(x),
        lambda x: (np.mean, np.median)[x - 1],
        lambda x: (np.sin, np.cos)[x - 1],
        lambda x: partial(np.quantile, q=x / 10),
        lambda x: np.vectorize(lambda y: x * y),
        lambda x: {"a", "b", x},
        lambda x: Path(f"{x}.csv"),
        lambda x: [x] * 500,
        lambda x: float("nan") if x == 1 else float("inf"),
        lambda x: Holder(Holder(x)),
        looped,
    ],
)
def test_an_argument_counts_by_its_value(make):
    first = settings_of(Holder(make(1)))
    np.random.random()  # noqa: NPY002  SciPy's distributions hold the global generator.
    assert settings_of(Holder(make(1))) == first
    assert changes(first, settings_of(Holder(make(2)))).startswith("held=")


def test_a_factory_and_arguments_with_our_own_names_count():
    policy = Holder(1)
    assert settings_of(policy, {"code": 1}) != settings_of(policy, {"code": 2})
    assert settings_of(policy, {}, lambda: Holder(1)) != settings_of(policy, {}, lambda: Holder(2))
    assert settings_of(policy, {"held": 1}, Holder) == settings_of(policy)


class Weighted:
    def __init__(self, weights):
        self.weights = weights

    def allocate(self, state): ...


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"a": 1, "b": 9}, {"b": 9, "a": 1}),
        ([{1: 2}], [{"1": 2}]),
        (defaultdict(lambda: 1), defaultdict(lambda: 2)),
    ],
)
def test_arguments_that_are_equal_only_as_json_differ(one, other):
    assert changes(settings_of(Weighted(one)), settings_of(Weighted(other)))
    assert not changes(settings_of(Weighted(other)), settings_of(Weighted(other.copy())))
