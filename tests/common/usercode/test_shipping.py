import pickle
import sys
import threading

import cloudpickle
import pytest

from pipeline.common.usercode.shipping import serialize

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
    code = pickle.dumps(serialize("it", lab(FILES).rule))
    stale = lab(
        {name: text.replace("new", "old").replace("2", "3") for name, text in FILES.items()}
    )
    assert stale.rule() == ("old", [3], True)
    workers_own = sys.modules["aid"]
    assert pickle.loads(code).load()() == ("new", [2], True)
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
    method, code = own.Own.count, serialize("it", own.Own())
    first, second = code.load(), code.load()
    assert [first.count(), first.count(), second.count()] == [(1, 1), (2, 2), (1, 1)]
    assert (own.Own.count, own.Own.calls, own.SEEN) == (method, 0, [])


def test_a_cached_function_travels_by_value_and_stays_warm(lab):
    source = """
        from functools import cache
        @cache
        def ways(n):
            return 1 if n < 2 else ways(n - 1) + ways(n - 2)
    """
    code = serialize("it", lab({"own.py": source}).ways)
    lab({"own.py": ""})
    assert code.load()(50) == 20365011074
    assert code.load().cache_info().currsize == 51


def test_a_compiled_function_can_use_a_users_module(lab):
    source = "import numba, aid\n@numba.njit\ndef scaled(x):\n    return abs(aid.K * x)\n"
    code = serialize("it", lab({"own.py": source, "aid.py": "K = 3"}).scaled.py_func)
    lab({"aid.py": "K = 40"})
    assert sys.modules["numba"].njit(code.load())(-2) == 6


def test_what_cannot_travel_or_be_imported_is_refused_by_name(lab):
    lock = threading.Lock()
    with pytest.raises(ValueError, match=r"metric m cannot be sent .*lock"):
        serialize("metric m", lambda: lock)
    own = lab({"own.py": "def rule():\n    import aid\n", "aid.py": "1 / 0"})
    with pytest.raises(ValueError, match="rule imports aid, which fails: ZeroDivisionError"):
        serialize("it", own.rule)


def test_a_copy_can_be_sent_on_from_where_the_files_are_stale(lab):
    code = serialize("it", lab(FILES).rule)
    lab({name: text.replace("new", "old").replace("2", "3") for name, text in FILES.items()})
    assert serialize("it", code.load()).load()() == ("new", [2], True)


def test_shared_copies_know_each_others_classes(lab):
    own = lab(
        {"own.py": "import enum\nclass Mode(enum.Enum):\n    FAST = 1\nget = lambda: Mode.FAST"}
    )
    copy = serialize("it", (own.Mode.FAST, own.get)).load()
    member, get = (serialize("it", value).load(shared=True) for value in copy)
    assert get() is member
    assert serialize("it", member).load(shared=True) is member
    assert member is not own.Mode.FAST


def test_every_kind_of_class_survives_and_leaves_its_original_alone(lab):
    source = """
        import abc, dataclasses, enum, typing
        from functools import cached_property
        import aid, whole
        T = typing.TypeVar("T")
        class Mode(enum.IntEnum):
            FAST = 1
            def doubled(self): return 2 * self
        class Pair(typing.NamedTuple):
            left: int = 3
        @dataclasses.dataclass(slots=True, frozen=True)
        class Slotted:
            size: int = 4
        class Base(abc.ABC, typing.Generic[T]):
            @abc.abstractmethod
            def more(self): return 5
        class Own(Base[int]):
            def more(self): return super().more() + 1
            @cached_property
            def table(self): return 7
            def __call__(self):
                from_modules = aid.X, getattr(whole, "W" * 2)
                from_classes = Mode.FAST.doubled(), *Pair(), Slotted().size
                return *from_classes, self.more(), self.table, *from_modules
    """
    lock = "import threading\nLOCK = threading.Lock()\n"
    own = lab({"own.py": source, "aid.py": lock + "X = 8", "whole.py": lock + "WW = 9"})
    classes = own.Mode, own.Pair, own.Slotted, own.Base, own.Own
    code = serialize("it", own.Own())
    before = [dict(vars(cls)) for cls in classes]
    assert code.load()() == (2, 3, 4, 6, 7, 8, 9)
    assert [dict(vars(cls)) for cls in classes] == before
    assert not cloudpickle.list_registry_pickle_by_value()
