"""A running function's syntax tree, in a form that comments and Python's version do not change."""

import __future__

import ast
import dis
import linecache
import sys
import warnings
from collections.abc import Iterator
from copy import copy
from functools import lru_cache
from types import CodeType
from typing import Any
from weakref import WeakKeyDictionary

_IGNORED = ("annotation", "returns", "type_comment", "kind", "ctx")
# A file may be edited later, while the code that was imported from it runs on.
_found: WeakKeyDictionary[CodeType, ast.AST] = WeakKeyDictionary()


def tree_of(code: CodeType) -> ast.AST | None:
    """The function's definition, or None if there is no source that compiles to this code."""
    wanted, flags = bytecode(code), code.co_flags & __future__.annotations.compiler_flag
    for candidate, node in _definitions(_source(code.co_filename), flags):
        if candidate.co_qualname == code.co_qualname and bytecode(candidate) == wanted:
            # Decorators and defaults are not part of the code, so they may have been edited.
            tree: Any = copy(node)
            tree.decorator_list, tree.args = [], copy(tree.args)
            tree.args.defaults = tree.args.kw_defaults = []
            _found[code] = tree
            break
    return _found.get(code)


def normalised(node: Any) -> Any:
    """Nested lists, without positions, docstrings, annotations or empty fields."""
    if isinstance(node, list):
        return [normalised(each) for each in node if not _does_nothing(each)]
    if not isinstance(node, ast.AST):
        return ascii(node)
    if isinstance(node, ast.JoinedStr):  # Python 3.12 pads some with empty text.
        return ["f", *(normalised(v) for v in node.values if getattr(v, "value", None) != "")]
    fields = [(k, v) for k, v in ast.iter_fields(node) if k not in _IGNORED and v not in (None, [])]
    return [type(node).__name__, *([name, normalised(value)] for name, value in fields)]


def bytecode(code: Any) -> Any:
    """What stands in for a tree where there is no source. It depends on Python's version."""
    if isinstance(code, frozenset):
        return sorted(map(ascii, code))
    if not isinstance(code, CodeType):
        return ascii(code)
    steps = [
        (step.opname, bytecode(code.co_consts[step.arg or 0]))
        if step.opcode in dis.hasconst
        else (step.opname, step.arg, step.argrepr)
        for step in dis.get_instructions(code)
    ]
    signature = code.co_varnames, code.co_argcount, code.co_kwonlyargcount, code.co_flags & 0xC
    return [steps, signature, code.co_exceptiontable]


def steps_of(code: CodeType) -> Iterator[dis.Instruction]:
    """The instructions of a function, then of those defined inside it."""
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for inner in _inner(code):
        yield from steps_of(inner)


def _inner(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


def _does_nothing(node: Any) -> bool:
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return is_docstring or isinstance(node, ast.Pass)


def _source(file: str) -> str:
    if file == "<string>" and sys.argv[:1] == ["-c"]:
        return sys.orig_argv[-len(sys.argv)].removeprefix("-c")
    linecache.checkcache(file)
    return "".join(linecache.getlines(file))  # Notebooks leave their cells here.


@lru_cache(maxsize=32)
def _definitions(source: str, flags: int) -> list[tuple[CodeType, ast.AST]]:
    """Each function in the source, compiled as in a file and then as in a notebook."""
    flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    try:
        with warnings.catch_warnings(action="ignore"):
            whole = ast.parse(source)
            units = [whole, *(ast.Module([statement], []) for statement in whole.body)]
            kinds = ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda
            nodes = [node for node in ast.walk(whole) if isinstance(node, kinds)]
            codes = [compile(unit, "", "exec", flags, dont_inherit=True) for unit in units]
    except (SyntaxError, ValueError):
        return []
    for code in codes:
        codes += _inner(code)
    return [(code, node) for code in codes if (node := _node_of(code, nodes)) is not None]


def _node_of(code: CodeType, nodes: list[Any]) -> Any:
    def first_line(node: Any) -> int:
        return int(min(each.lineno for each in (node, *getattr(node, "decorator_list", ()))))

    named = (node for node in nodes if getattr(node, "name", "<lambda>") == code.co_name)
    found = [node for node in named if first_line(node) == code.co_firstlineno]
    steps = [(line, start) for line, _, start, end in code.co_positions() if line and end]
    if len(found) > 1 and steps:  # Several lambdas on a line.
        found = [
            node
            for node in found
            if (node.lineno, node.col_offset) <= min(steps)
            and max(steps) < (node.end_lineno, node.end_col_offset)
        ]
    return found[0] if len(found) == 1 else None
