"""The user's modules that a function imports when it is called, which must travel with it."""

import dis
import sys
from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

from pipeline.common.errors import InputError
from pipeline.common.usercode.loading import importable, is_users, is_users_path


def names_in(code: CodeType) -> Iterator[str]:
    """The globals, attributes and modules that it names, in nested functions too."""
    return (name for each in _with_nested(code) for name in each.co_names)


def modules_imported_by(function: FunctionType) -> dict[str, ModuleType]:
    """By name, with their parents. Libraries are left out: they may be only on the workers."""
    namespace, found = function.__globals__, {}
    # A function that was itself sent here brought its modules along.
    sent = getattr(cast(Any, function).__builtins__.get("__import__"), "imported", {})
    for written, members in _import_statements(function.__code__):
        try:
            name = resolve_name(written, namespace.get("__package__"))
            parts = name.split(".")
            if name not in sent:
                with importable([Path(namespace.get("__file__") or "cell").absolute().parent]):
                    if not _is_users_module(parts[0]):
                        continue
                    __import__(name, fromlist=members)
        except ImportError:  # The function may expect that, or never come to it.
            continue
        except Exception as error:
            raise InputError(
                f"{function.__qualname__} imports {written}, which fails: "
                f"{type(error).__name__}: {error}"
            ) from None
        for depth in range(len(parts)):
            each = ".".join(parts[: depth + 1])
            found[each] = sent.get(each) or import_module(each)
    return found


def _import_statements(code: CodeType) -> Iterator[tuple[str, tuple[str, ...]]]:
    """The module of each, and the names after `from module import`."""
    for each in _with_nested(code):
        steps = [step for step in dis.get_instructions(each) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                yield "." * level.argval + step.argval, members.argval or ()


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _is_users_module(name: str) -> bool:
    """Found without importing it."""
    if name in sys.modules:
        return is_users(sys.modules[name])
    if name == "pipeline" or (spec := find_spec(name)) is None:
        return False
    if spec.origin is None:
        return any(map(is_users_path, spec.submodule_search_locations or ()))
    return spec.origin.endswith(".py") and is_users_path(spec.origin)
