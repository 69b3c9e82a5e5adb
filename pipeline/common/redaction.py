"""Keeping credentials out of stores and messages.

A credential is known by its shape (`user:password@` in a URL, `TOKEN=...`), by the key or the
environment variable that it stands under, or because it was remembered when the config was read.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any
from urllib.parse import quote, quote_plus

HIDDEN = "***"
_SEALED = "hidden-"
_SHORTEST = 6  # Hiding a shorter value wherever it occurs would garble messages.

_SECRET_NAME = re.compile(
    r"(password|passwd|passphrase|secret|token|credential|(api|access|private)key)(_|$)"
    r"|(^|_)(pass|pwd|auth|authorization|bearer|cookie|credentials|secrets|sig|signature|key)$"
    r"|_key_id$"
)
_URL_USER = re.compile(r"(?<=://)(?:([^\s/:@\[]*:)(?!\d+(?:[/?]|\s|$))\S*|[^\s/@]+)@")
_URL_QUERY = re.compile(r"://[^\s?]*\?[^\s'\"]*")
_NAME = re.compile(
    r"""(?<![\w.-])(?:(?P<assigned>[\w.-]+)=|--(?P<flag>[\w-]+)\ +(?!-)
    |(?P<field>[\w-]+)(?:["']:\ *|:\ *(?=["']|(?i:bearer|basic)\ ))
    |(?<=[{,])\ ?(?P<member>[\w-]+):\ *)""",
    re.VERBOSE,
)
_VALUE = re.compile(r"""(?:(?i:bearer|basic) +)?(?:"[^"]*"|'[^']*'|[^\s"']*[^\s"',;)\]}])""")
_BEARER = re.compile(r"\bbearer(?: +|%20)(?!(?:tokens?|auth[a-z]*)[\s.,])([^\s\"'\\,;)&]+)", re.I)

_stand_ins: dict[str, str] = {}


def is_secret(key: object) -> bool:
    """Whether a key or a variable is named like a credential: `token`, `apiKey`, `DB_PASSWORD`."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[-. ]", "_", str(key)).lower()
    return _SECRET_NAME.search(words) is not None


def remember(secret: str, stand_in: str = HIDDEN) -> None:
    """Hide this value from now on, wherever it turns up. The name of a file is no secret."""
    if not _is_public(secret):
        for spelling in _spellings(secret):
            _stand_ins.setdefault(spelling, stand_in)


def remember_all(tree: Any, secret: bool = False) -> None:
    """Remember the credentials in a config or a text, in case a library quotes one bare."""
    if isinstance(tree, Mapping):
        for key, value in tree.items():
            is_word = str(key).endswith("key") and re.fullmatch("[a-z_]{,12}", str(value))
            remember_all(value, secret or (is_secret(key) and not is_word))  # As sort_key: mean.
    elif isinstance(tree, list | tuple):
        for value in tree:
            remember_all(value, secret)
    elif isinstance(tree, str):
        for found in [tree] if secret else [tree[start:end] for start, end in _spans(tree)]:
            if len(found) >= _SHORTEST:
                remember(found)


def scrub(text: str) -> str:
    """The text without its credentials."""
    # Known values go first, since a shape may cover only a part of one.
    known = dict.fromkeys(_environment_secrets(tuple(os.environ.items())), HIDDEN) | _stand_ins
    for secret in sorted(known, key=len, reverse=True):
        if len(secret) >= _SHORTEST:
            text = text.replace(secret, known[secret])
    for start, end in sorted(_spans(text), reverse=True):
        if (found := text[start:end]) not in _stand_ins.values():
            text = text[:start] + _stand_ins.get(found, HIDDEN) + text[end:]
    return text


def redacted(tree: Any, secret: bool = False) -> Any:
    """A copy of nested dictionaries and lists, without their credentials."""
    if isinstance(tree, Mapping):
        return {key: redacted(value, secret or is_secret(key)) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        flags = [
            isinstance(v, str) and v[:2] == "--" and "=" not in v and is_secret(v) for v in tree
        ]
        return [
            redacted(v, secret or after) for v, after in zip(tree, [False, *flags], strict=False)
        ]
    if secret and not (tree is None or isinstance(tree, bool) or _is_public(str(tree))):
        return _stand_ins.get(str(tree), HIDDEN)
    if isinstance(tree, str):
        return _stand_ins.get(tree) or scrub(tree)
    return _stand_ins.get(str(tree), tree) if len(str(tree)) >= _SHORTEST else tree


def sealed(value: Any) -> str:
    """A stand-in that changes with a JSON value. It is slow to compute, so guessing is costly."""
    if isinstance(value, str) and re.fullmatch(_SEALED + "[0-9a-f]{8}", value):
        return value
    text = json.dumps(value, sort_keys=True).encode()
    return _SEALED + hashlib.pbkdf2_hmac("sha256", text, b"pipeline", 100_000, 4).hex()


@lru_cache(maxsize=1)
def _environment_secrets(environment: tuple[tuple[str, str], ...]) -> list[str]:
    """Each line counts by itself, as a key that was read from a file may end in a line break."""
    values = (value for name, value in environment if is_secret(name) and not _is_public(value))
    lines = (line.strip() for value in values for line in value.splitlines())
    return [spelling for line in lines for spelling in _spellings(line)]


def _spellings(secret: str) -> set[str]:
    """As an error may quote it: bare, as text or bytes in Python, in JSON, or in a URL."""
    data = secret.encode(errors="surrogateescape")
    quoted = repr(secret)[1:-1], repr(data)[2:-1], json.dumps(secret)[1:-1]
    return {secret, *quoted, quote(data), quote(data, safe=""), quote_plus(data)}


def _is_public(value: str) -> bool:
    """A reference to a secret, as `$TOKEN` and a key file's name are, or one already hidden."""
    is_file = ("/" in value or "." in value or os.sep in value) and os.path.lexists(value)
    reference = re.fullmatch(r"\$(\{.*\}?|\(.*|[A-Z_][A-Z\d_]*)|\.\.\.|\*\*\*|", value)
    return is_file or reference is not None


def _spans(text: str) -> list[tuple[int, int]]:
    """Where the text has something in the shape of a credential. The spans do not overlap."""
    merged: list[tuple[int, int]] = []
    for start, end in sorted(_candidates(text)):
        if not _is_public(text[start:end]):
            first, last = merged.pop() if merged and start <= merged[-1][1] else (start, end)
            merged.append((first, max(last, end)))
    return merged


def _candidates(text: str) -> Iterator[tuple[int, int]]:
    for user in _URL_USER.finditer(text):
        yield user.start() + len(user[1] or ""), user.end() - 1
    for url in _URL_QUERY.finditer(text):  # A signed link's parameters go by many names.
        for part in re.finditer(r"(?<==)[^&]{8,}|(?<=\?)[^&=]{16,}$", url[0]):
            yield url.start() + part.start(), url.start() + part.end()
    yield from (token.span(1) for token in _BEARER.finditer(text))
    for name in _NAME.finditer(text):
        word = name[name.lastgroup or 0]
        # A bare "key" is how messages speak of any key.
        if word != "key" and is_secret(word) and (value := _VALUE.match(text, name.end())):
            quoted = value[0][0] in "'\""
            yield value.start() + quoted, value.end() - quoted
