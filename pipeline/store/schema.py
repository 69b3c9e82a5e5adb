"""What a store holds. The writer and the reader both follow this one declaration."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.common.errors import InputError

FORMAT = "adaptive-sensing-pipeline"
FORMAT_VERSION = 2

NOT_RUN, DONE, FAILED = range(3)

CELL = ("policy", "p0", "B", "T")
TRIAL = (*CELL, "seed")
OUTCOMES = ("risk", "loss", "false_alarms", "misses", "spent")  # Those of every format.
RATES = ("fdr", "power", "fwer")
MARKS = ("failed", "unfinished", "mended")
CANDIDATES = 15
TOLERANCE = 1e-9  # Relative. Another processor or C library can change the last digits.
_BY_STAGES = ("p0", "B", "T")
LABEL_TYPES = {"policy": object, "p0": np.float64, "B": np.float64, "T": np.int64}


@dataclass(frozen=True)
class Variable:
    """`marker` names the variable that says whether this one's result is whole.

    A marker is written after the rest of its result and read before it. `owner` is the policy with
    whose trials the variable is erased.
    """

    dims: tuple[str, ...]
    meaning: str
    dtype: str = "float64"
    marker: str | None = None
    owner: str | None = None

    @property
    def fill(self) -> float:
        return np.nan if self.dtype.startswith("float") else 0


def _of_trial(meaning: str) -> Variable:
    return Variable(TRIAL, meaning, marker="status")


def _of_olfc(dims: tuple[str, ...], meaning: str, marker: str | None = "beta") -> Variable:
    return Variable((*_BY_STAGES, *dims), meaning, marker=marker, owner="olfc")


VARIABLES = {
    "risk": _of_trial("posterior expected loss of the decisions made"),
    "loss": _of_trial("false alarms plus miss_cost times misses"),
    "false_alarms": _of_trial("nulls called alternatives"),
    "misses": _of_trial("alternatives called nulls"),
    "spent": _of_trial("total units used"),
    "discoveries": _of_trial("tests called alternatives"),
    "alternatives": _of_trial("tests that truly are alternatives"),
    "promised": _of_trial("loss that the policy's own belief expects"),
    "status": Variable(TRIAL, "0 not run, 1 done, 2 failed", "int8"),
    "beta_candidate": _of_olfc(("candidate",), "first-stage shares tried"),
    "beta_objective": _of_olfc(("candidate",), "mean loss of each share tried"),
    "fold_beta": _of_olfc(("fold", "stage"), "beta of each cross-fitting fold"),
    "beta": _of_olfc(("stage",), "share of the remaining budget that OLFC spends", marker=None),
    "bound_error": Variable(_BY_STAGES, "estimate of the bound's grid error", marker="bound"),
    "bound": Variable(_BY_STAGES, "least loss of any T-stage policy"),
    "bound_limit": Variable(("p0", "B"), "least loss with unboundedly many stages"),
}

TAKEN = {
    *VARIABLES,
    *(dim for variable in VARIABLES.values() for dim in variable.dims),
    *RATES,
    *MARKS,
    *("trials", "setting", "stages", "sequential", "option", "root_seed"),
}

# For each axis, its labels in the order in which they joined the store. For one that is labelled
# 0, 1, 2, …, its length.
Axes = dict[str, Any]


def check_name(name: str, what: str) -> None:
    """Raises InputError if the store or its summaries cannot hold a variable of this name."""
    if not re.fullmatch(r"[A-Za-z]\w{0,99}", name, re.ASCII):
        raise InputError(
            f"{name!r} cannot name {what}; start with a letter, and use letters, digits and '_'"
        )
    # Each variable is a folder, and some file systems ignore case.
    if name.lower() in map(str.lower, TAKEN) or name.endswith("_se"):
        raise InputError(f"{name!r} cannot name {what}, as the results use that name; rename it")


def metric_variable(name: str) -> Variable:
    check_name(name, "a metric")
    return _of_trial(f"the metric {name}")


def variables_of(axes: Axes) -> dict[str, Variable]:
    """Only a replay has folds, and so only a replay has `fold_beta`."""
    return {name: v for name, v in VARIABLES.items() if set(v.dims) <= set(axes)}


def labels_of(axes: Axes, dim: str) -> NDArray[Any]:
    labels = axes[dim]
    return np.arange(labels) if isinstance(labels, int) else np.array(labels, LABEL_TYPES[dim])


def shape_of(axes: Axes, dims: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(axes[dim] if isinstance(axes[dim], int) else len(axes[dim]) for dim in dims)


def grown(old: Axes, wanted: Axes) -> Axes:
    """New labels go at the end, so nothing that is stored ever moves."""
    axes = dict(old)
    for dim, labels in wanted.items():
        if isinstance(labels, int):
            axes[dim] = max(labels, old.get(dim, 0))
        else:
            axes[dim] = list(dict.fromkeys([*old.get(dim, []), *labels]))
    return axes


def decoded(attributes: Mapping[str, Any], name: str, absent: Any = None) -> Any:
    """Structured attributes are JSON text, which every format that xarray writes can hold."""
    return json.loads(attributes[name]) if name in attributes else absent
