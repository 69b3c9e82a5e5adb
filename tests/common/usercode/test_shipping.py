import pickle
import sys
import threading

import pytest

from pipeline.common.usercode.shipping import pack

OWN = """
def rule():
    import aid
    from lab import rules
    aid.load()
    return aid.TABLE, [rules.double(x) for x in (1,)], (lambda: __import__("math").pi)() > 3
"""
FILES = {
    "own.py": OWN,
    "aid.py": "TABLE = None\ndef load():\n    global TABLE\n    TABLE = 'new'\n",
    "lab/__init__.py": "",
    "lab/rules.py": "def double(x):\n    from .factor import TWO\n    return TWO * x\n",
    "lab/factor.py": "TWO = 2",
}


def test_imports_inside_functions_get_the_drivers_modules_and_not_the_workers(lab):
    parcel = pickle.dumps(pack("it", lab(FILES).rule))
    stale = lab(
        {name: text.replace("new", "old").replace("2", "3") for name, text in FILES.items()}
    )
    assert stale.rule() == ("old", [3], True)
    workers_own = sys.modules["aid"]
    assert pickle.loads(parcel).open()() == ("new", [2], True)
    assert sys.modules["aid"] is workers_own


def test_copies_share_nothing_with_each_other_or_the_original(lab):
    source = """
        SEEN = []
        class Own:
            calls = 0
            def count(self):
                SEEN.append(1)
                Own.calls += 1
                return len(SEEN), Own.calls
    """
    own = lab({"own.py": source})
    method, parcel = own.Own.count, pack("it", own.Own())
    first, second = parcel.open(), parcel.open()
    assert [first.count(), first.count(), second.count()] == [(1, 1), (2, 2), (1, 1)]
    assert (own.Own.count, own.Own.calls, own.SEEN) == (method, 0, [])


def test_a_cached_function_travels_by_value_and_stays_warm(lab):
    source = """
        from functools import cache
        @cache
        def ways(n):
            return 1 if n < 2 else ways(n - 1) + ways(n - 2)
    """
    parcel = pack("it", lab({"own.py": source}).ways)
    lab({"own.py": ""})
    assert parcel.open()(50) == 20365011074
    assert parcel.open().cache_info().currsize == 51


def test_a_compiled_function_can_use_a_users_module(lab):
    source = "import numba, aid\n@numba.njit\ndef scaled(x):\n    return abs(aid.K * x)\n"
    parcel = pack("it", lab({"own.py": source, "aid.py": "K = 3"}).scaled.py_func)
    lab({"aid.py": "K = 40"})
    assert sys.modules["numba"].njit(parcel.open())(-2) == 6


def test_what_cannot_travel_or_be_imported_is_refused_by_name(lab):
    lock = threading.Lock()
    with pytest.raises(ValueError, match=r"metric m cannot be sent .*lock"):
        pack("metric m", lambda: lock)
    own = lab({"own.py": "def rule():\n    import aid\n", "aid.py": "1 / 0"})
    with pytest.raises(ValueError, match="rule imports aid, which fails: ZeroDivisionError"):
        pack("it", own.rule)


def test_a_copy_can_be_sent_on_from_where_the_files_are_stale(lab):
    parcel = pack("it", lab(FILES).rule)
    lab({name: text.replace("new", "old").replace("2", "3") for name, text in FILES.items()})
    assert pack("it", parcel.open()).open()() == ("new", [2], True)


def test_shared_copies_know_each_others_classes(lab):
    own = lab(
        {"own.py": "import enum\nclass Mode(enum.Enum):\n    FAST = 1\nget = lambda: Mode.FAST"}
    )
    member, get = (pack("it", value).open(shared=True) for value in (own.Mode.FAST, own.get))
    assert get() is member
    assert pack("it", member).open(shared=True) is member
    assert member is not own.Mode.FAST
