"""What can be averaged over trials: the stored variables, and the rates that follow from them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pipeline.common.errors import InputError
from pipeline.common.fields import unknown
from pipeline.store.schema import DONE, RATES

# The store does not reserve `any_error`, so a user's metric may have that name, and then counts.
ALL_RATES = (*RATES, "any_error")
_TITLES = {
    "risk": "expected loss",
    "loss": "counted loss",
    "false_alarms": "false alarms",
    "spent": "units spent",
    "promised": "promised loss",
    "fdr": "false discovery rate",
    "fwer": "family-wise error rate",
    "any_error": "chance of any error",
}


def stored_measures(ds: xr.Dataset) -> list[str]:
    if "status" not in ds or "seed" not in ds["status"].dims:
        raise InputError("this needs the trials as `load` gives them, with `status` and the seeds")
    return [str(name) for name, v in ds.data_vars.items() if "seed" in v.dims and name != "status"]


def measures(ds: xr.Dataset) -> list[str]:
    return list(dict.fromkeys([*stored_measures(ds), *ALL_RATES]))


def chosen_measure(ds: xr.Dataset, name: str | None) -> str:
    """By default `risk`, which is the less noisy, unless a finished trial has none."""
    known = measures(ds)
    if name is None:
        has_risk = "risk" in ds and not (ds["risk"].isnull() & (ds["status"] == DONE)).any()
        name = "risk" if has_risk else "loss"
    if name not in known:
        raise InputError(
            f"metric must be one of those of the study: {unknown('metric', name, known)}"
        )
    return name


def by_trial(ds: xr.Dataset, name: str) -> xr.DataArray:
    """NaN for a trial that did not record it, and for the power where there is nothing to find."""
    if name in ds:
        return ds[name]
    if name == "any_error" and {"false_alarms", "misses"} <= set(ds.data_vars):
        errors = ds["false_alarms"] + ds["misses"]
        return (errors > 0).where(errors.notnull())
    if not {"discoveries", "alternatives", "false_alarms", "misses"} <= set(ds.data_vars):
        return xr.full_like(ds["status"], np.nan, float)
    if name == "fdr":
        return ds["false_alarms"] / ds["discoveries"].clip(min=1)
    if name == "power":
        return 1 - ds["misses"] / ds["alternatives"].where(ds["alternatives"] > 0)
    return (ds["false_alarms"] > 0).where(ds["discoveries"].notnull())


def is_gain(name: str) -> bool:
    """Whether more is better. A user's metric is taken for a loss."""
    return name in ("power", "discoveries")


def title_of(name: Hashable) -> str:
    return _TITLES.get(str(name), str(name))


def mean_and_error(
    values: xr.DataArray, counted: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over the counted seeds that have a value, and its standard error."""

    def reduce(x: NDArray[Any], use: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        use = use & ~np.isnan(x)
        count, x = use.sum(-1), np.broadcast_to(x, use.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = x.sum(-1, where=use) / count
            squares = np.square(x - mean[..., None]).sum(-1, where=use)
            return mean, np.sqrt(squares / (count * (count - 1.0)))

    mean, error = xr.apply_ufunc(
        reduce,
        values.compute(),
        counted.compute(),
        input_core_dims=[["seed"], ["seed"]],
        output_core_dims=[[], []],
        keep_attrs=False,
    )
    return mean, error
