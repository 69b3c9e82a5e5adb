"""Users' own policies: built on the driver, and sent to workers by value."""

import pkgutil
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pipeline.common.errors import InputError, InputWarning
from pipeline.common.usercode.loading import importable
from pipeline.common.usercode.randomness import seeded
from pipeline.common.usercode.registration import register
from pipeline.policies.index_rule import IndexRule, native_index
from pipeline.study.spec import PolicySpec


class Built(NamedTuple):
    """A policy from the config, with the class or function that made it and where that was."""

    policy: object
    maker: object = None
    folders: Sequence[Path] = ()


def build(label: str, target: str, arguments: Mapping[str, Any], folders: Sequence[Path]) -> Built:
    """Call `target`, a dotted name that is importable from here or from a config folder."""
    with importable(folders):
        try:
            with seeded((0,)):  # What it draws while it is imported or built is then reproducible.
                maker = pkgutil.resolve_name(target)
            with seeded((1,)):
                policy = maker(**arguments)
        except Exception as error:
            raise InputError(
                f"policy.{label}._target_={target} cannot be built: {type(error).__name__}: "
                f"{error}. Name it as file.Class, with the file in the current folder or the "
                "config folder"
            ) from None
    return Built(policy, maker, folders)


def specify(
    label: str, given: object, stages: tuple[int, ...], arguments: Mapping[str, Any] | None
) -> PolicySpec:
    """`arguments` are those from the config; a ready-made object is described by its attributes."""
    policy, maker, folders = given if isinstance(given, Built) else Built(given)
    methods = (getattr(policy, name, None) for name in ("allocate", "prepare"))
    if isinstance(policy, type) or not any(map(callable, methods)):
        raise InputError(f"policy {label} must be an object with a method allocate(state)")
    with importable(folders):
        code = register(f"policy {label}", policy, arguments, maker)
    made, settings = {"label": label, "code": code.serialized}, code.settings
    target = "pipeline.policies.own.OwnPolicy"
    if not isinstance(policy, IndexRule):
        return PolicySpec(label, stages, target, made, settings)
    if not hasattr(policy, "prepare") and isinstance(reason := native_index(policy), str):
        message = (
            f"the index of {label} will run as Python, more slowly, since it cannot be compiled "
            f"({reason}); keep to arithmetic, math, NumPy and the numbers on self"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return PolicySpec(label, (1,), target, made, settings, sequential=True)
