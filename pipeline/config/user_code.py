"""A user's function, or an instance of a user's class, that the config names by `_target_`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.common.usercode.loading import find, importable
from pipeline.common.usercode.randomness import seeded
from pipeline.common.usercode.registration import UserCode, register


def from_config(
    key: str, node: Any, folders: Sequence[Path], check: Callable[[Any], None]
) -> UserCode:
    """The node's other keys are a function's further arguments, or those of a class's instance.

    `check` raises InputError if the result is not what `key` needs.
    """
    if not isinstance(node, Mapping) or "_target_" not in node:
        raise InputError(f"{key} needs a _target_, as in +{key}._target_=file.function")
    arguments = dict(node)
    target = fields.text(f"{key}._target_", arguments.pop("_target_"))
    with seeded((0,)):  # What it draws while it is imported or built is then reproducible.
        found = find(f"{key}._target_", target, folders)
    with importable(folders):
        if isinstance(found, type):
            value = _instance(f"{key}._target_={target}", found, arguments)
            check(value)
            return register(key, value, arguments)
        value = partial(found, **arguments) if arguments and callable(found) else found
        check(value)
        return register(key, value, arguments or None, found)


def _instance(what: str, cls: type, arguments: Mapping[str, Any]) -> Any:
    try:
        with seeded((1,)):
            return cls(**arguments)
    except Exception as error:
        raise InputError(f"{what} cannot be built: {type(error).__name__}: {error}") from None
