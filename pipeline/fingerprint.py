"""Digests of this package's source, to tell whether two installations compute the same."""

import hashlib
from functools import cache
from pathlib import Path

# Raise this whenever the same trial would give other bits. Older stores then open but do not grow.
NUMERICS_VERSION = 1


@cache
def source_digest(*packages: str) -> str:
    """A short hash of the Python files in the named subpackages."""
    root = Path(__file__).parent
    digest = hashlib.sha256()
    for package in packages:
        for path in sorted((root / package).rglob("*.py")):
            # Read as text, so that a checkout's line endings do not count.
            digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:12]
