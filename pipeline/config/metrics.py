"""Users' own metrics: from the config or from Python, to what is sent to workers."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.common.usercode.identity import settings_of
from pipeline.common.usercode.loading import find, importable
from pipeline.common.usercode.randomness import seeded
from pipeline.common.usercode.shipping import pack
from pipeline.store.schema import check_name
from pipeline.study.spec import MetricSpec

_FORM = "function(truth, decisions, state)"


def metric_specs(
    nodes: Any, functions: Mapping[str, object], folders: Sequence[Path]
) -> tuple[MetricSpec, ...]:
    """`functions` are ready-made metrics, which join those of the config."""
    if not isinstance(nodes, Mapping) or not isinstance(functions, Mapping):
        raise InputError(
            "metrics go by name, as in +metrics.NAME._target_=file.function, or "
            "run(..., metrics={'NAME': function})"
        )
    specs = []
    for name in dict.fromkeys([*nodes, *functions]):
        if name not in functions and nodes[name] is None:
            continue
        check_name(str(name), "a metric")
        with importable(folders):
            function, settings = (
                (functions[name], settings_of(functions[name]))
                if name in functions
                else _built(f"metrics.{name}", nodes[name], folders)
            )
            _check_callable(name, function)
            specs.append(MetricSpec(name, pack(f"metric {name}", function), settings))
    return tuple(specs)


def _built(key: str, node: Any, folders: Sequence[Path]) -> tuple[Any, dict[str, Any]]:
    """The other keys are a function's further arguments, or those that a class is built with."""
    if not isinstance(node, Mapping) or "_target_" not in node:
        raise InputError(f"{key} needs a _target_, as in +{key}._target_=file.function")
    arguments = dict(node)
    target = fields.text(f"{key}._target_", arguments.pop("_target_"))
    with seeded((0,)):
        found = find(f"{key}._target_", target, folders)
    if not isinstance(found, type):
        function = partial(found, **arguments) if arguments and callable(found) else found
        return function, settings_of(found, arguments or None)
    try:
        with seeded((1,)):
            function = found(**arguments)
    except Exception as error:
        raise InputError(
            f"{key}._target_={target} cannot be built: {type(error).__name__}: {error}"
        ) from None
    return function, settings_of(function, arguments, found)


def _check_callable(name: str, function: Any) -> None:
    try:
        inspect.signature(function).bind(None, None, None)
    except TypeError as error:
        raise InputError(f"metric {name} must be a {_FORM}: {error}") from None
    except ValueError:  # A compiled function may not tell its signature.
        pass
