"""Paired comparisons of two policies."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pipeline.common.errors import InputError
from pipeline.reporting.contenders import entry_of, list_contenders
from pipeline.reporting.measures import by_trial, chosen_measure, is_gain, mean_and_error
from pipeline.reporting.summary import trials_of
from pipeline.store.marks import marks
from pipeline.store.schema import DONE, MARKS
from pipeline.store.traits import is_sequential


def compare(
    ds: xr.Dataset,
    policy: str,
    baseline: str,
    *,
    metric: str | None = None,
    level: float = 0.95,
    margin: float = 0.0,
    higher_is_better: bool | None = None,
) -> xr.Dataset:
    """Compare two policies on the seeds that both have finished, where they met the same truth.

    Two labels are paired at each T that they share. `na`, a sequential policy, and a name from
    `contenders` such as "optimal-4" pair with every T of the other. If they share no T, one that
    has a single T does the same, and otherwise the baseline's is the dimension `baseline_T`.

    `metric` is any measure of `summarize`. Less is better, except for `power` and `discoveries`,
    unless `higher_is_better` says otherwise.

    Returns `difference` (policy − baseline) with `se` and the t-interval `low`, `high`; `ratio`
    of the means; `pairs`; and `p_worse` and `p_better`, the one-sided p-values that the policy is
    worse or better than the baseline by more than the fraction `margin`, with Holm's correction
    over all the cells. `failed`, `unfinished` and `mended` are as in `summarize`, for the two.
    """
    from scipy import stats  # Slow to import, and summaries do not need it.

    metric = chosen_measure(ds, metric)
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, not {level}")
    sides = _paired(_side(ds, policy, metric), _side(ds, baseline, metric))
    first, second = xr.broadcast(*(side["value"] for side in sides))
    paired = first.notnull() & second.notnull()
    pairs = paired.sum("seed")
    freedom = np.maximum(pairs.values - 1, 1)

    def p_value(excess: xr.DataArray) -> xr.DataArray:
        mean, error = mean_and_error(excess, paired)
        t = (mean / error).where((mean != 0) | (error != 0), -np.inf)
        return t.copy(data=holm(stats.t.sf(t.values, freedom)))

    difference, error = mean_and_error(first - second, paired)
    half_width = error * stats.t.ppf(0.5 + level / 2, freedom)
    above, below = p_value(first - (1 + margin) * second), p_value((1 - margin) * second - first)
    gain = is_gain(metric) if higher_is_better is None else higher_is_better
    doubts = (sides[0][list(MARKS)] + sides[1][list(MARKS)]).transpose(*pairs.dims)
    return xr.Dataset(
        {
            "difference": difference,
            "se": error,
            "low": difference - half_width,
            "high": difference + half_width,
            "ratio": mean_and_error(first, paired)[0] / mean_and_error(second, paired)[0],
            "pairs": pairs,
            "p_worse": below if gain else above,
            "p_better": above if gain else below,
            **doubts.assign(mended=doubts["mended"].clip(max=1)),
        },
        attrs={"policy": policy, "baseline": baseline, "metric": metric, "level": level},
    )


def holm(p_values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Holm's step-down adjustment, over the entries that are not NaN."""
    flat = np.ravel(p_values).copy()
    order = np.argsort(flat)[: np.count_nonzero(~np.isnan(flat))]
    flat[order] = np.minimum(np.maximum.accumulate(flat[order] * np.arange(order.size, 0, -1)), 1)
    return flat.reshape(np.shape(p_values))


def _side(ds: xr.Dataset, name: str, metric: str) -> xr.Dataset:
    """One policy's `value` by seed, with its marks, and with T only if it can have several."""
    if name not in ds["policy"].values:
        named = {each.name: each for each in list_contenders(ds)} if "T" in ds.dims else {}
        if name not in named:
            known = dict.fromkeys([*ds["policy"].values, *named])
            raise InputError(f"there is no policy {name!r}; there are {', '.join(known)}")
        ds = trials_of(ds, [named[name]])
    own = ds.sel(policy=[name])
    side = marks(own, [metric]).assign(value=by_trial(own, metric).where(own["status"] == DONE))
    entry = entry_of(ds, name)
    only = 1 if is_sequential(ds, name) else entry.stages if entry else None
    side = side.isel(policy=0, drop=True)
    return side.reindex(T=[only]).isel(T=0, drop=True) if only and "T" in side.dims else side


def _paired(policy: xr.Dataset, baseline: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    if "T" not in policy.dims or "T" not in baseline.dims:
        return policy, baseline
    ours, theirs = (side["value"].dropna("T", how="all")["T"].values for side in (policy, baseline))
    if not ours.size or not theirs.size or np.intersect1d(ours, theirs).size:
        return policy, baseline
    if theirs.size == 1:
        return policy, baseline.sel(T=theirs[0], drop=True)
    if ours.size == 1:
        return policy.sel(T=ours[0], drop=True), baseline
    return policy, baseline.sel(T=theirs).rename(T="baseline_T")
