"""Comparing the settings that a store has recorded with those of a study. Light to import."""

from collections.abc import Mapping
from typing import Any

from pipeline.common.redaction import redacted, sealed

CODE = "code"  # The key of the hash of a user's files, which is None where it is not known.
HASHED = "sha256:"  # Starts the hash that stands for files, or for a value too long to show.


def is_code(key: str) -> bool:
    return key.rpartition(".")[2] == CODE


def changes(stored: Mapping[str, Any], wanted: Mapping[str, Any], prefix: str = "") -> str:
    """The settings that differ, as in "share=0.2 (now 0.3)", or "". Edited files do not count."""

    def differs(key: str) -> bool:
        old, new = stored.get(key), wanted.get(key)
        # A value may have come from the environment, and so been sealed, in only one of the runs.
        return old != new and sealed(old) != sealed(new)

    shown = without_secrets(stored)
    return " and ".join(
        f"{prefix}{key}={shown.get(key)} (now {wanted.get(key)})"
        for key in dict.fromkeys([*stored, *wanted])
        if not is_code(key) and differs(key)
    )


def without_secrets(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value if redacted({name: value}) == {name: value} else sealed(value)
        for name, value in settings.items()
    }
