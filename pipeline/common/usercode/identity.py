"""What a store records of a user's object: its class, its arguments and a hash of its files.

Other arguments are refused. Other files only mean that more stored trials are run again.
"""

import functools
import hashlib
import json
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from contextlib import suppress
from enum import Enum
from pathlib import Path, PurePath
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

from pipeline.common.redaction import redacted, remember_all, sealed
from pipeline.common.usercode.loading import is_users
from pipeline.common.usercode.settings import CODE, HASHED

_LONGEST_SHOWN = 200


def settings_of(
    value: object,
    sources: Iterable[tuple[str | None, int]],
    arguments: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """JSON values, with no credential. Without `arguments`, the object's attributes are used."""
    is_policy = hasattr(value, "allocate") or hasattr(value, "prepare")
    is_function = isinstance(value, FunctionType | MethodType | functools.partial) or (
        callable(value) and not is_users(type(value)) and not is_policy
    )
    if arguments is None:
        arguments = {} if is_function else _attributes(value)
    settings = {
        f"{name}_" if name in ("class", CODE) else name: _shown(name, each)
        for name, each in arguments.items()
    }
    name = getattr(value if is_function else None, "__qualname__", type(value).__qualname__)
    return settings | {"class": name, CODE: _files_hash(sources)}


def _files_hash(sources: Iterable[tuple[str | None, int]]) -> str | None:
    """Of these files, and of the user's loaded modules whose names occur in them.

    None if there is code without a file to read, as in a notebook.
    """
    sources = list(sources)
    unread, texts = {file for file, _ in sources}, dict[str, bytes]()
    modules = [
        (name.rpartition(".")[2], module.__file__)
        for name, module in list(sys.modules.items())
        if is_users(module) and vars(module).get("__file__") and not name.startswith("__")
    ]
    while unread:
        if (file := unread.pop()) is None or not Path(file).is_file():
            return None
        texts[file] = Path(file).read_bytes().replace(b"\r\n", b"\n")
        words = set(re.findall(r"\w+", texts[file].decode(errors="replace")))
        unread |= {path for name, path in modules if name in words and path not in texts}
    # The lines tell apart two classes of one name in one file.
    return _hashed((sorted(texts.values()), sorted(line for _, line in sources))) if texts else None


def _attributes(value: object) -> dict[str, Any]:
    """Leaves out what a `cached_property` has remembered."""
    kind = type(value)
    slots = (name for base in kind.__mro__ for name in vars(base).get("__slots__", ()))
    found = dict(getattr(value, "__dict__", {}))
    found |= {n: getattr(value, n) for n in slots if n[:2] != "__" and hasattr(value, n)}
    found |= {"items": list(value)} if isinstance(value, tuple | list) else {}
    return {
        name: each
        for name, each in found.items()
        if not isinstance(getattr(kind, name, None), functools.cached_property)
    }


def _shown(name: str, value: Any) -> Any:
    """The value itself if it is short and JSON can hold it, so that a refusal can quote it."""
    with suppress(TypeError, ValueError):
        text = json.dumps(value, allow_nan=False)
        plain = json.loads(text)
        remember_all({name: plain})
        is_secret = redacted({name: plain}) != {name: plain}
        if len(text) < _LONGEST_SHOWN and _is_plain_json(value):
            return sealed(plain) if is_secret else plain
        if is_secret:
            return HASHED + sealed(plain)
    return _hashed(_as_data(value))


def _is_plain_json(value: Any) -> bool:
    """Comparing JSON would miss a dict's class, its keys' types and their order."""
    if isinstance(value, dict):
        is_plain = type(value) is dict and all(type(key) is str for key in value)
        return is_plain and list(value) == sorted(value) and _is_plain_json(list(value.values()))
    members = value if isinstance(value, list | tuple) else ()
    return not is_users(type(value)) and all(map(_is_plain_json, members))


def _as_data(value: Any, parents: tuple[int, ...] = ()) -> Any:
    """Plain values with a stable `repr`. Code, and most libraries' objects, count by name alone.

    Numbers are rounded to about nine digits, since the last ones can vary with the processor.
    """
    if id(value) in parents:
        return "cycle"
    inside = functools.partial(_as_data, parents=(*parents, id(value)))
    if isinstance(value, Enum):
        return value.name
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        mantissas, exponents = np.frexp(value.astype(float))
        content = np.ldexp(mantissas.round(9), exponents).tobytes()
        return value.shape, hashlib.sha256(content).digest()
    if isinstance(value, np.ndarray | np.generic):
        return inside(value.tolist())
    if isinstance(value, float):
        return f"{value:.9g}"
    if isinstance(value, int | complex | str | bytes | None):
        return value
    if isinstance(value, PurePath):
        return value.as_posix()
    if isinstance(value, Mapping):
        return [(inside(key), inside(each)) for key, each in value.items()]
    if isinstance(value, list | tuple):
        return list(map(inside, value))
    if isinstance(value, set | frozenset):
        return sorted(map(inside, value), key=repr)
    if isinstance(value, functools.partial):
        return inside((value.func, value.args, value.keywords))
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.DataFrame | pandas.Series):
        return value.to_csv(float_format="%.9g", lineterminator="\n")
    if isinstance(value, np.random.Generator):
        return inside(value.bit_generator.state)
    stats = sys.modules.get("scipy.stats")
    if stats and isinstance(getattr(value, "dist", None), stats.rv_continuous | stats.rv_discrete):
        return inside((value.dist.name, value.args, value.kwds))
    if is_users(type(value)) or isinstance(value, SimpleNamespace | Namespace):
        return type(value).__name__, inside(_attributes(value))
    return str(getattr(value, "__name__", type(value).__name__))


def _hashed(data: Any) -> str:
    return HASHED + hashlib.sha256(ascii(data).encode()).hexdigest()[:16]
