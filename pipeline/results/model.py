"""The model that a loaded store was made with."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from pipeline.errors import InputError
from pipeline.results.schema import decoded

if TYPE_CHECKING:
    from pipeline.models.two_group.model import TwoGroups


def settings_of(ds: xr.Dataset) -> dict[str, Any]:
    """Empty for stacked stores, whose settings differ."""
    return dict(decoded(ds.attrs, "settings")) if "settings" in ds.attrs else {}


def has_shared_prior(ds: xr.Dataset) -> bool:
    settings = settings_of(ds)
    return bool(settings) and not settings["model.priors"] and not settings["data"]


def shared_problem(ds: xr.Dataset, p0: float, purpose: str) -> "TwoGroups":
    from pipeline.models.two_group.belief import FIELDS, Belief  # numba is slow to import.
    from pipeline.models.two_group.model import TwoGroups

    if not has_shared_prior(ds):
        raise InputError(f"{purpose} needs one store of simulated tests that share a prior")
    settings = settings_of(ds)
    prior = Belief(p0, *(settings[f"model.{name}"] for name in FIELDS[1:]))
    n, noise_var, miss_cost = (settings[f"model.{key}"] for key in ("n", "noise_var", "miss_cost"))
    return TwoGroups(prior, n, noise_var, miss_cost, settings["whole_units"], settings["max_units"])
