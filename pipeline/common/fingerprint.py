"""Digests of this package's source, to tell whether two installations compute the same."""

import ast
import hashlib
import sys
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

# Raising this stops all older stores from growing. A change of one policy's results does not need
# it, since a study first checks the stored trials of each policy.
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


def imports_digest(module: str) -> str:
    """A short hash of a loaded module, and of all in its package that it imports at top level."""
    package, sources, waiting = module.partition(".")[0], dict[str, bytes](), [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and name.partition(".")[0] == package and name in sys.modules:
            loaded = sys.modules[name]
            sources[name] = Path(loaded.__file__).read_bytes() if loaded.__file__ else b""
            waiting += _imported(sources[name], loaded.__package__)
    return hashlib.sha256(b"".join(sources.values())).hexdigest()[:12]


@cache
def _imported(source: bytes, package: str | None) -> list[str]:
    """Every name that may be a module: `from a import b` gives both `a` and `a.b`."""
    names = []
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            module = resolve_name("." * statement.level + (statement.module or ""), package)
            names += [module, *(f"{module}.{alias.name}" for alias in statement.names)]
    return names


def table_digest(*columns: object) -> str:
    """Identifies a table by its contents, so that moving or re-saving the file changes nothing."""
    import numpy as np  # Configs are refused before it is loaded.

    content = b"".join(np.asarray(column).tobytes() for column in columns)
    return f"sha256:{hashlib.sha256(content).hexdigest()[:16]}"
