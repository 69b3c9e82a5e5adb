"""An array's data, shape and so on, as numba reads them while it writes a kernel's code.

It would make a new class, and copy all the fields to the stack, at each index.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from numba.np.arrayobj import make_array

on_stack = cache(make_array)


def in_place(kind: Any) -> Any:
    """As `on_stack`, but the fields of an array that exists already can only be read."""
    return partial(_fields, kind)


def _fields(kind: Any, context: Any, builder: Any, value: Any = None, ref: Any = None) -> Any:
    if value is None:
        return on_stack(kind)(context, builder, ref=ref)
    return _ReadOnly(kind, context, builder, value)


@dataclass(frozen=True)
class _ReadOnly:
    _kind: Any
    _context: Any
    _builder: Any
    _value: Any

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # A method, which may want a field's address.
            return getattr(on_stack(self._kind)(self._context, self._builder, self._value), name)
        place = self._context.data_model_manager[self._kind].get_field_position(name)
        return self._builder.extract_value(self._value, place)
