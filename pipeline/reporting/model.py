"""The model that a loaded store was made with."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from pipeline.common.errors import InputError
from pipeline.store.schema import decoded

if TYPE_CHECKING:
    from pipeline.models.two_group.model import TwoGroups


def settings_of(ds: xr.Dataset) -> dict[str, Any]:
    """Of stacked stores, those that they share."""
    return dict(decoded(ds.attrs, "settings") or decoded(ds.attrs, "shared_settings", {}))


def has_shared_prior(ds: xr.Dataset) -> bool:
    """Whether one model of two groups, with one prior for all tests, is both believed and true."""
    settings = decoded(ds.attrs, "settings", {})
    untrue = any(value is not None for key, value in settings.items() if key.startswith("truth."))
    return "model.mu1" in settings and not (settings["model.priors"] or settings["data"] or untrue)


def p0_title(ds: xr.Dataset) -> str:
    """Only with two groups is p0 a prior that the user sets."""
    settings = settings_of(ds)
    if settings and not {"model.mu1", "model.priors", "model.means1"} & set(settings):
        return "share of yes answers"
    return "share of alternatives" if settings.get("data.fitted_p0") else "$p(0)$"


def shared_problem(ds: xr.Dataset, p0: float, purpose: str) -> "TwoGroups":
    from pipeline.models.two_group.belief import FIELDS, Belief  # numba is slow to import.
    from pipeline.models.two_group.model import TwoGroups

    if not has_shared_prior(ds):
        raise InputError(
            f"{purpose} needs one store of the paper's model, with simulated tests that share a "
            "prior and follow it"
        )
    settings = settings_of(ds)
    prior = Belief(p0, *(settings[f"model.{name}"] for name in FIELDS[1:]))
    n, noise_var, miss_cost = (settings[f"model.{key}"] for key in ("n", "noise_var", "miss_cost"))
    return TwoGroups(prior, n, noise_var, miss_cost, settings["whole_units"], settings["max_units"])
