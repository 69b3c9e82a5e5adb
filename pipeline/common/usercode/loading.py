"""Which code is the user's own, and importing it."""

import os
import pkgutil
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from pipeline.common.errors import InputError

_INSTALLED = (sysconfig.get_path("stdlib") + os.sep, site.getusersitepackages())


def find(key: str, target: str, folders: Sequence[Path] = ()) -> Any:
    """What a dotted name stands for. `key` says where the name was given."""
    try:
        with importable(folders):
            return pkgutil.resolve_name(target)
    except Exception as error:
        raise InputError(
            f"{key}={target} cannot be imported: {type(error).__name__}: {error}. "
            "Write lab.f for the name f in the file lab.py, and put the file in the current "
            "folder, the config folder or beside the plan"
        ) from None


@contextmanager
def importable(folders: Sequence[Path] = ()) -> Iterator[None]:
    """Lets imports find files in the current folder, and in and beside these config folders."""
    near = (place for folder in folders for place in (folder, folder / "policy", folder.parent))
    added = [str(place) for place in (Path.cwd(), *near)]
    sys.path[:0] = added
    try:
        yield
    finally:
        for place in added:
            if place in sys.path:
                sys.path.remove(place)


def is_users(value: object) -> bool:
    """Whether this module, class or function is neither installed nor part of this package."""
    if issubclass(type(value), ModuleType):  # `isinstance` is true of cffi's libraries too.
        namespace = object.__getattribute__(value, "__dict__")  # Leaves a lazy module asleep.
        return _is_users_namespace(namespace, without_file=False)
    if isinstance(value, FunctionType):
        return _is_users_namespace(value.__globals__, without_file=True)
    if isinstance(value, type):
        methods = (member for member in vars(value).values() if isinstance(member, FunctionType))
        return is_users(sys.modules.get(value.__module__)) or any(map(is_users, methods))
    return False


def source_of(function: FunctionType) -> tuple[str | None, int]:
    """Its module's file, which a notebook lacks, and its first line."""
    return function.__globals__.get("__file__"), function.__code__.co_firstlineno


@lru_cache(maxsize=2**14)  # It is asked about every module that is loaded.
def is_users_path(path: str) -> bool:
    installed = {"site-packages", "dist-packages"} & {*Path(path).parts}
    return not installed and not path.startswith(_INSTALLED)


def _is_users_namespace(namespace: Mapping[str, Any], without_file: bool) -> bool:
    name, file = namespace.get("__name__") or "", namespace.get("__file__")
    if name.partition(".")[0] == "pipeline" or name.startswith("namedtuple_"):
        return False
    if name == "__main__":
        return True
    if file:
        return str(file).endswith(".py") and is_users_path(str(file))
    if "__path__" in namespace:  # A folder with no __init__.py.
        return any(map(is_users_path, namespace["__path__"]))
    return without_file and name not in sys.stdlib_module_names
