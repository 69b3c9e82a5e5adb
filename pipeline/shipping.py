"""Pickling users' objects by value, so that workers need not import their files."""

import sys
import sysconfig
from types import ModuleType

import cloudpickle


def by_value(value: object) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        m for name, m in list(sys.modules.items()) if name not in registered and _is_users(name, m)
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(value))
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def is_users_file(file: str) -> bool:
    """Whether this is a Python file that is not installed."""
    installed = "-packages" in file or file.startswith(_STANDARD_LIBRARY)
    return file.endswith(".py") and not installed


_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


def _is_users(name: str, module: object) -> bool:
    """Whether this is a Python file that is neither installed nor part of this package."""
    if type(module) is not ModuleType or module.__name__ != name:
        return False
    return (
        is_users_file(vars(module).get("__file__") or "") and name.partition(".")[0] != "pipeline"
    )
