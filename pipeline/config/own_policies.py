"""Users' own policies: built on the driver, and sent to workers by value."""

import pickle
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pipeline.config.identity import settings_of
from pipeline.errors import InputError
from pipeline.shipping import by_value
from pipeline.study.spec import PolicySpec


def build(label: str, target: str, arguments: Mapping[str, Any], folders: Sequence[Path]) -> object:
    """Call `target`, a dotted name that is importable from here or from a config folder."""
    places = [
        str(place) for folder in folders for place in (folder, folder / "policy", folder.parent)
    ]
    before = sys.path[:]
    sys.path[:0] = [str(Path.cwd()), *places]
    try:
        return pkgutil.resolve_name(target)(**arguments)
    except Exception as error:
        raise InputError(
            f"policy.{label}._target_={target} cannot be built: {type(error).__name__}: {error}. "
            "Name it as file.Class, with the file in the current folder or the config folder"
        ) from None
    finally:
        sys.path[:] = before


def specify(
    label: str, policy: object, stages: tuple[int, ...], arguments: Mapping[str, Any] | None
) -> PolicySpec:
    """`arguments` are those from the config; a ready-made object is described by its attributes."""
    methods = (getattr(policy, name, None) for name in ("allocate", "prepare"))
    if isinstance(policy, type) or not any(map(callable, methods)):
        raise InputError(f"policy {label} must be an object with a method allocate(state)")
    try:
        pickled = by_value(policy)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"policy {label} cannot be sent to workers ({error}); open files and locks in methods"
        ) from None
    made = {"label": label, "original": policy, "pickled": pickled}
    settings = settings_of(policy, arguments)
    return PolicySpec(label, stages, "pipeline.policies.own.OwnPolicy", made, settings)
