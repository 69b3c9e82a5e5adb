"""`model.likelihood`: the name of a built-in one, or a user's class or object."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.models.catalogue import LIKELIHOODS

# Users' code is slow to import, and most studies have none.
if TYPE_CHECKING:
    from pipeline.common.usercode.registration import UserCode


def named_likelihood(key: str, node: Any, folders: Sequence[Path]) -> "str | UserCode":
    """`node` is a name, or a `_target_` with the class's arguments."""
    if not isinstance(node, Mapping):
        if fields.text(key, node) in LIKELIHOODS:
            return str(node)
        if "." not in node:
            raise InputError(
                f"{key}: {fields.unknown('likelihood', node, LIKELIHOODS)}, or name a class of "
                "your own as file.Class"
            )
    elif "_target_" not in node:
        raise InputError(
            f"{key} with arguments needs its class, as in '{key}={{_target_: file.Class, size: 2}}'"
        )
    from pipeline.config.user_code import from_config

    node = node if isinstance(node, Mapping) else {"_target_": node}
    return from_config(key, node, folders, partial(_check, key))


def given_likelihood(likelihood: object, folders: Sequence[Path]) -> "UserCode":
    """One that was passed to `run`."""
    from pipeline.common.usercode.loading import importable
    from pipeline.common.usercode.registration import register

    _check("likelihood", likelihood)
    with importable(folders):
        return register("the likelihood", likelihood)


def _check(key: str, likelihood: object) -> None:
    if isinstance(likelihood, type):
        raise InputError(f"{key} must be an instance; write {likelihood.__name__}()")
    if not callable(getattr(likelihood, "total", None)):
        raise InputError(f"{key} must be an object with a method total(mean, units)")
