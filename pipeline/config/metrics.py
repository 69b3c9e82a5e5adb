"""Users' own metrics: from the config or from Python, to what is sent to workers."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.common.errors import InputError
from pipeline.common.usercode.loading import importable
from pipeline.common.usercode.registration import register
from pipeline.config.user_code import from_config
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
        check = partial(_check_callable, name)
        if name in functions:
            check(functions[name])
            with importable(folders):
                code = register(f"metric {name}", functions[name])
        else:
            code = from_config(f"metrics.{name}", nodes[name], folders, check)
        specs.append(MetricSpec(name, code))
    return tuple(specs)


def _check_callable(name: str, function: Any) -> None:
    try:
        inspect.signature(function).bind(None, None, None)
    except TypeError as error:
        raise InputError(f"metric {name} must be a {_FORM}: {error}") from None
    except ValueError:  # A compiled function may not tell its signature.
        pass
