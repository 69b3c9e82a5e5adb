"""What a store keeps of a user's object, to tell later whether it is still the same."""

import functools
import json
import sys
from collections.abc import Mapping
from types import FunctionType, MethodType
from typing import Any

from pipeline.common.redaction import redacted, remember_all, sealed
from pipeline.common.usercode.digest import Digester
from pipeline.common.usercode.loading import is_users


def settings_of(
    value: object, arguments: Mapping[str, Any] | None = None, maker: object = None
) -> dict[str, Any]:
    """JSON values that change when the object's behaviour might. They hold no credential.

    `arguments` are those that `maker` built it from. Without them, its attributes are used.
    """
    is_policy = hasattr(value, "allocate") or hasattr(value, "prepare")
    is_function = isinstance(value, FunctionType | MethodType | functools.partial) or (
        callable(value) and not is_users(type(value)) and not is_policy
    )
    code = value if is_function else type(value)
    package = (getattr(code, "__module__", None) or "").partition(".")[0]
    # An installed policy is still the user's, and may be upgraded between two runs.
    installed = not is_function and package not in ("pipeline", *sys.stdlib_module_names)
    digester = functools.partial(Digester, package if installed and not is_users(code) else None)
    if arguments is None:
        arguments = {} if is_function else _given_attributes(value)
    settings = {
        f"{name}_" if name in ("class", "code") else name: _shown(name, each, digester())
        for name, each in arguments.items()
    }
    return settings | {
        "class": getattr(code, "__qualname__", type(value).__qualname__),
        "code": digester()(code if maker in (None, code) else (code, maker)),
    }


def changes(stored: Mapping[str, Any], wanted: Mapping[str, Any], prefix: str = "") -> str:
    """The settings that differ, as in "share=0.2 (now 0.3)", or "" if none does."""

    def differs(key: str) -> bool:
        old, new = stored.get(key), wanted.get(key)
        # A value may have come from the environment, and so been sealed, in only one of the runs.
        return old != new and sealed(old) != sealed(new)

    shown = without_secrets(stored)
    return " and ".join(
        f"{prefix}{key}={shown.get(key)} (now {wanted.get(key)})"
        for key in dict.fromkeys([*stored, *wanted])
        if differs(key)
    )


def without_secrets(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value if redacted({name: value}) == {name: value} else sealed(value)
        for name, value in settings.items()
    }


def attributes_of(value: object) -> dict[str, Any]:
    slots = (name for base in type(value).__mro__ for name in vars(base).get("__slots__", ()))
    filled = {
        name: getattr(value, name) for name in slots if name[:2] != "__" and hasattr(value, name)
    }
    return dict(getattr(value, "__dict__", {})) | filled


def _given_attributes(value: object) -> dict[str, Any]:
    """Leaves out what a `cached_property` has merely remembered."""

    def is_remembered(name: str, held: Any) -> bool:
        member = getattr(type(value), name, None)
        cached = isinstance(member, functools.cached_property)
        return cached and Digester()(member.func(value)) == Digester()(held)  # type: ignore[union-attr]

    given = {k: v for k, v in attributes_of(value).items() if not is_remembered(k, v)}
    return given | ({"items": list(value)} if isinstance(value, tuple | list) else {})


def _shown(name: str, value: Any, digest: Digester) -> Any:
    """The value itself if it is short and JSON can hold it, so that a refusal can quote it."""
    try:
        text = json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return digest([value])
    plain = json.loads(text)
    remember_all({name: plain})
    shown = plain if len(text) < 200 and _says_it_all(value) else digest([value])
    return shown if redacted({name: plain}) == {name: plain} else sealed(shown)


def _says_it_all(value: Any) -> bool:
    """Comparing JSON would miss a dict's class, its keys' types and their order."""
    if isinstance(value, dict):
        is_plain = type(value) is dict and all(type(key) is str for key in value)
        return is_plain and list(value) == sorted(value) and _says_it_all(list(value.values()))
    members = value if isinstance(value, list | tuple) else ()
    return not is_users(type(value)) and all(map(_says_it_all, members))
