"""A distribution of true means that a config names from `scipy.stats`. Light to import."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

from pipeline.common import fields
from pipeline.common.errors import InputError


def checked_law(key: str, given: Any, usual: tuple[str, Any] | None = None) -> dict[str, Any]:
    """The `distribution` and `args` under `key`, or without them those that are `usual`."""
    law: Mapping[str, Any] = fields.section(key, given or {}, ("distribution", "args"))
    name, arguments = law["distribution"], law["args"]
    if name is None and arguments:
        raise InputError(f"{key}.args needs {key}.distribution, a name from scipy.stats")
    if name is None and usual:
        name, arguments = usual
    listed = arguments if isinstance(arguments, list | tuple) else [arguments]
    return {
        "distribution": fields.text(f"{key}.distribution", name),
        "args": [fields.number(f"{key}.args", each) for each in listed if each is not None],
    }


@lru_cache(maxsize=32)
def frozen_law(key: str, name: str, arguments: tuple[float, ...]) -> Any:
    """Raises InputError, which names `key`, unless SciPy has it and takes these arguments."""
    from scipy import stats  # Slow to import, and only simulation needs it.

    family, kinds = getattr(stats, name, None), stats.rv_continuous | stats.rv_discrete
    if family is None or not isinstance(family, kinds):
        names = [name for name in dir(stats) if isinstance(getattr(stats, name), kinds)]
        message = fields.unknown("distribution", name, names, listed=False)
        raise InputError(
            f"{key}.distribution: {message.removesuffix('; see --help')}; name one from "
            "scipy.stats, such as beta, norm or uniform"
        )
    with suppress(TypeError, ValueError):
        law = family(*(int(x) if float(x).is_integer() else x for x in arguments))
        if not any(map(math.isnan, law.support())):
            return law
    shapes = [family.shapes] if family.shapes else []
    takes = ", ".join([*shapes, "loc" if hasattr(family, "pmf") else "loc, scale"])
    raise InputError(
        f"{key}.args is {list(arguments)}, which scipy.stats.{name} does not accept; it takes "
        f"[{takes}], of which loc and scale may be left out"
    )
