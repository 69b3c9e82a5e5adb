"""Fresh copies of a user's object. One that its last use left untouched is as good as a new one.

Opening a parcel builds its classes anew, which takes longer than all the rest of a small trial.
"""

import gc
import operator
import types
from functools import lru_cache
from itertools import chain
from typing import Any

from pipeline.common.usercode.shipping import Parcel

_LARGEST_PAYLOAD, _MOST_PARTS = 2**16, 400  # Beyond these, looking is no quicker than opening.
_UNCHANGING = (str, bytes, int, float, complex, range, types.CodeType)
# A class statement makes a heap type (bit 9) that can be instantiated (7) and changed (8).
_ORIGIN, _IN_PYTHON = 0b111 << 7, 0b100 << 7
_SIZED = (dict, list, set)
# All that these hold is other objects, which the garbage collector can list.
_TRANSPARENT = (
    *(*_SIZED, tuple, frozenset, type, property, staticmethod, classmethod),
    *(types.FunctionType, types.MethodType, types.CellType, types.ModuleType),
    *(types.GetSetDescriptorType, types.MemberDescriptorType, types.MappingProxyType),
)


class Copy:
    """`twin` is another copy. What the two have in common is a library's, and is not watched."""

    def __init__(self, value: Any, twin: Any = None) -> None:
        self.value = value
        self._parts = None if twin is None else _own_parts(value, twin)
        self._sized = [part for part in self._parts or () if type(part) in _SIZED]
        self._dicts = [part for part in self._sized if type(part) is dict]
        self._opened = self._contents()

    def _contents(self) -> tuple[list[int], list[Any]]:
        held = [*gc.get_referents(*self._parts or ()), *chain(*self._dicts)]
        return [len(held), *map(len, self._sized)], held

    def is_untouched(self) -> bool:
        (sizes, held), (sizes_before, held_before) = self._contents(), self._opened
        same = sizes == sizes_before and all(map(operator.is_, held, held_before))
        return same and self._parts is not None


class Copies:
    """Threads may share this: a copy is with one of them from `take` until `give_back`."""

    def __init__(self, parcel: Parcel) -> None:
        self._parcel, self._spare = parcel, list[Copy]()
        self._twin = parcel.open() if len(parcel.payload) < _LARGEST_PAYLOAD else None

    def take(self) -> Copy:
        try:
            return self._spare.pop()
        except IndexError:
            return Copy(self._parcel.open(), self._twin)

    def give_back(self, copy: Copy) -> None:
        if copy.is_untouched():
            self._spare.append(copy)
        else:
            self._twin = None  # The next will fare the same, so it is not worth watching.


def copies_of(parcel: Parcel) -> Copies:
    """Tasks share them, unless the parcel is too large to be worth keeping."""
    return (_shared if len(parcel.payload) < _LARGEST_PAYLOAD else Copies)(parcel)


_shared = lru_cache(maxsize=64)(Copies)  # A trial uses its policy and every metric in turn.


def _own_parts(value: Any, twin: Any) -> list[Any] | None:
    """All in `value` that could change, or None if some of it, such as an array, cannot be seen."""
    parts: dict[int, Any] = {}
    pairs = [(value, twin)]
    while pairs:
        part, other = pairs.pop()
        kind: Any = type(part)
        if part is other or kind in _UNCHANGING or id(part) in parts:
            continue
        if len(parts) > _MOST_PARTS or not (kind in _TRANSPARENT or _is_plain_python(kind)):
            return None
        parts[id(part)] = part
        inside, beside = _inside(part), _inside(other)
        if len(inside) != len(beside):
            return None
        pairs += zip(inside, beside, strict=True)
    # The copy's built-in names would be most of the work, and no `import builtins` reaches them.
    return [part for part in parts.values() if type(part) is not dict or "__import__" not in part]


def _is_plain_python(kind: Any) -> bool:
    """Whether its instances have no state but their attributes."""
    written = all(base.__flags__ & _ORIGIN == _IN_PYTHON for base in kind.__mro__[:-1])
    return written and kind.__new__ is object.__new__


def _inside(part: Any) -> list[Any]:
    """An instance may keep its attributes without a dict, and then only their values are listed."""
    has_dict = type(part) not in _TRANSPARENT and type(part).__dictoffset__
    attributes = [object.__getattribute__(part, "__dict__")] if has_dict else []
    return [*attributes, *gc.get_referents(part)]
