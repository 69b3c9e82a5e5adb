"""Digests of this package's source, to tell whether two installations compute the same."""

import hashlib
import re
from functools import cache
from pathlib import Path

# Raise this whenever the same trial would give other bits. Older stores then open but do not grow.
NUMERICS_VERSION = 1


@cache
def source_digest(*packages: str) -> str:
    """A short hash of the Python files in the named subpackages."""
    root = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for package in packages:
        for path in sorted((root / package).rglob("*.py")):
            # Read as text, so that a checkout's line endings do not count.
            digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:12]


@cache
def imports_digest(module: str) -> str:
    """A short hash of one of this package's modules, and of those that it imports at its top."""
    path = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    text = path.read_text(encoding="utf-8") if path.is_file() else ""
    imported = re.findall(r"^from (pipeline\.[\w.]+) import", text, re.MULTILINE)
    return hashlib.sha256("".join([text, *map(imports_digest, imported)]).encode()).hexdigest()[:12]


def table_digest(*columns: object) -> str:
    """Identifies a table by its contents, so that moving or re-saving the file changes nothing."""
    import numpy as np  # Configs are refused before it is loaded.

    content = b"".join(np.asarray(column).tobytes() for column in columns)
    return f"sha256:{hashlib.sha256(content).hexdigest()[:16]}"
