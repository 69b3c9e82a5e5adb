"""What a store holds. The writer and the reader both follow this one declaration."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT = "adaptive-sensing-pipeline"
FORMAT_VERSION = 1

NOT_RUN, DONE, FAILED = range(3)

TRIAL = ("policy", "p0", "B", "T", "seed")
OUTCOMES = ("risk", "loss", "false_alarms", "misses", "spent")
LABEL_TYPES = {"policy": object, "p0": np.float64, "B": np.float64, "T": np.int64}
COUNTED = ("seed", "stage", "candidate", "fold")  # Axes labelled 0, 1, 2, …
CANDIDATES = 15


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]
    meaning: str
    dtype: str = "float64"
    fill: float = np.nan
    owner: str | None = None  # The policy with whose trials it is erased.


# A variable that marks a result as finished comes after the rest of that result. They are
# written in this order and read in the reverse, so a marked result is always whole.
VARIABLES = {
    "risk": Variable(TRIAL, "posterior expected loss of the decisions made"),
    "loss": Variable(TRIAL, "false alarms plus miss_cost times misses"),
    "false_alarms": Variable(TRIAL, "nulls called alternatives"),
    "misses": Variable(TRIAL, "alternatives called nulls"),
    "spent": Variable(TRIAL, "total units used"),
    "status": Variable(TRIAL, "0 not run, 1 done, 2 failed", "int8", NOT_RUN),
    "beta_candidate": Variable(
        ("p0", "B", "T", "candidate"), "first-stage shares tried", owner="olfc"
    ),
    "beta_objective": Variable(
        ("p0", "B", "T", "candidate"), "mean loss of each share tried", owner="olfc"
    ),
    "fold_beta": Variable(
        ("p0", "B", "T", "fold", "stage"), "beta of each cross-fitting fold", owner="olfc"
    ),
    "beta": Variable(
        ("p0", "B", "T", "stage"), "share of the remaining budget that OLFC spends", owner="olfc"
    ),
    "bound_error": Variable(("p0", "B", "T"), "estimate of the bound's grid error"),
    "bound": Variable(("p0", "B", "T"), "least loss of any T-stage policy"),
    "bound_limit": Variable(("p0", "B"), "least loss with unboundedly many stages"),
}

# For each axis, its labels in the order in which they joined the store, or its length.
Axes = dict[str, Any]


def variables_of(axes: Axes) -> dict[str, Variable]:
    """Only a replay has folds, and so only a replay has `fold_beta`."""
    return {name: v for name, v in VARIABLES.items() if set(v.dims) <= set(axes)}


def labels_of(axes: Axes, dim: str) -> NDArray[Any]:
    return np.arange(axes[dim]) if dim in COUNTED else np.array(axes[dim], LABEL_TYPES[dim])


def shape_of(axes: Axes, dims: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(axes[dim] if dim in COUNTED else len(axes[dim]) for dim in dims)


def grown(old: Axes, wanted: Axes) -> Axes:
    """New labels go at the end, so nothing that is stored ever moves."""
    axes = dict(old)
    for dim, labels in wanted.items():
        if dim in COUNTED:
            axes[dim] = max(labels, old.get(dim, 0))
        else:
            axes[dim] = list(dict.fromkeys([*old.get(dim, []), *labels]))
    return axes


def decoded(attributes: Mapping[str, Any], name: str) -> Any:
    """Structured attributes are JSON text, which every format that xarray writes can hold."""
    return json.loads(attributes[name])
