"""The one way in which a user's object or function joins a study."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any

from pipeline.common.usercode.identity import settings_of
from pipeline.common.usercode.loading import is_users, source_of
from pipeline.common.usercode.randomness import seeded
from pipeline.common.usercode.shipping import Serialized, serialize


@dataclass(frozen=True)
class UserCode:
    """What workers are sent, and the `settings` that the store records."""

    serialized: Serialized
    settings: Mapping[str, Any]


def register(
    what: str, value: object, arguments: Mapping[str, Any] | None = None, maker: object = None
) -> UserCode:
    """`what` names it in errors. If a config built it, that was from `maker` and `arguments`."""
    serialized = serialize(what, value)
    sources = set(serialized.sources)
    if isinstance(maker, FunctionType) and is_users(maker):
        sources.add(source_of(maker))
    with_arguments = isinstance(value, partial) and value.func is maker
    return UserCode(serialized, settings_of(maker if with_arguments else value, sources, arguments))


@contextmanager
def fresh_copy(serialized: Serialized, key: tuple[int, ...]) -> Iterator[Any]:
    """For one trial: it remembers no other, and `key` fixes its draws from global generators."""
    with seeded(key, serialized.uses_numba):
        yield serialized.load()
