"""What a function uses from outside itself: globals, and the modules that it imports."""

import ast
import sys
from collections.abc import Iterator
from contextlib import suppress
from dis import Instruction
from importlib import import_module
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, cast

from pipeline.common.errors import InputError
from pipeline.common.usercode.loading import importable, is_users, is_users_path
from pipeline.common.usercode.syntax import steps_of, tree_of


class References:
    """Follows functions' references, and keeps what they need of each of the user's modules."""

    def __init__(self) -> None:
        self.members: dict[ModuleType, dict[str, Any]] = {}
        self.imported: dict[str, ModuleType] = {}

    def of(self, function: FunctionType) -> dict[str, Any]:
        """The values that it uses, by names such as `SHARE` and `lab.rules.X`.

        A module is among them only if it is used as a whole, as in `getattr(rules, name)`.
        """
        steps, namespace = list(steps_of(function.__code__)), function.__globals__
        names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        roots = [(name, namespace[name]) for name in sorted(names & namespace.keys())]
        used: dict[str, Any] = {}
        if any(step.argval in ("import_module", "__import__") for step in steps):
            texts = {s.argval for s in steps if s.opname == "LOAD_CONST" and type(s.argval) is str}
            used = {text: module for text in texts if (module := self._import(function, text))}
        if (tree := tree_of(function.__code__)) is None:
            return used | dict(roots) | dict(self._whole_imports(function, steps))
        paths = set(_dotted_names(tree))
        for name, root in (*roots, *self._bound_by_imports(function, tree)):
            for path in sorted(path for path in paths if path[0] == name) or [(name,)]:
                value, depth = root, 1
                while depth < len(path) and _is_users_module(value):
                    value, depth = self.member(value, path[depth]), depth + 1
                key = ".".join(path[:depth])
                used[key] = value if used.get(key, value) is value else (used[key], value)
        return used

    def member(self, module: ModuleType, name: str) -> Any:
        with suppress(AttributeError):
            value = self.members.setdefault(module, {})[name] = getattr(module, name)
            return value
        return None

    def _whole_imports(
        self, function: FunctionType, steps: list[Instruction]
    ) -> Iterator[tuple[str, ModuleType]]:
        """Without the source, it is not known which of a module's members are used."""
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                name = "." * level.argval + step.argval
                if module := self._import(function, name, *members.argval or ()):
                    top = name if members.argval else name.partition(".")[0]
                    yield f"import {name}", self.imported.get(top, module)

    def _bound_by_imports(self, function: FunctionType, tree: ast.AST) -> Iterator[tuple[str, Any]]:
        for node in ast.walk(tree):
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                if isinstance(node, ast.ImportFrom):
                    source = "." * node.level + (node.module or "")
                    if module := self._import(function, source, alias.name):
                        yield alias.asname or alias.name, self.member(module, alias.name)
                elif module := self._import(function, alias.name):
                    top = alias.name.partition(".")[0]
                    yield (alias.asname, module) if alias.asname else (top, self.imported[top])

    def _import(self, function: FunctionType, name: str, *members: str) -> ModuleType | None:
        """The module, if it is the user's. Libraries may be slow to import, or only on workers."""
        namespace = function.__globals__
        # A function that was itself sent here brought its modules along.
        sent = getattr(cast(Any, function).__builtins__.get("__import__"), "modules", {})
        try:
            name = resolve_name(name, namespace.get("__package__"))
            parts = name.split(".")
            if name not in sent:
                with importable([Path(namespace.get("__file__") or "cell").absolute().parent]):
                    if not all(map(str.isidentifier, parts)) or not _names_users_module(parts[0]):
                        return None
                    __import__(name, fromlist=members)
        except ImportError:  # The function may expect that, or never come to it.
            return None
        except Exception as error:
            raise InputError(
                f"{function.__qualname__} imports {name}, which fails: "
                f"{type(error).__name__}: {error}"
            ) from None
        for depth, part in enumerate(parts):
            parent, child = ".".join(parts[:depth]), ".".join(parts[: depth + 1])
            self.imported[child] = sent.get(child) or import_module(child)
            if parent:
                self.member(self.imported[parent], part)
        return self.imported[name]


def _is_users_module(value: object) -> bool:
    return isinstance(value, ModuleType) and is_users(value)


def _names_users_module(name: str) -> bool:
    if name in sys.modules:
        return is_users(sys.modules[name])
    if name == "pipeline" or (spec := find_spec(name)) is None:
        return False
    if spec.origin is None:
        return any(map(is_users_path, spec.submodule_search_locations or ()))
    return spec.origin.endswith(".py") and is_users_path(spec.origin)


def _dotted_names(node: ast.AST) -> Iterator[tuple[str, ...]]:
    """Each name in the tree with all the attributes that follow it."""
    attributes: list[str] = []
    while isinstance(node, ast.Attribute):
        attributes.insert(0, node.attr)
        node = node.value
    if isinstance(node, ast.Name):
        yield node.id, *attributes
    for child in ast.iter_child_nodes(node):
        yield from _dotted_names(child)
