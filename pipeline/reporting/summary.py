"""Means with standard errors, and each baseline at its best setting."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pipeline.common.errors import InputError
from pipeline.policies.catalogue import family_of
from pipeline.reporting.contenders import Contender, list_contenders
from pipeline.reporting.measures import (
    by_trial,
    chosen_measure,
    mean_and_error,
    measures,
    stored_measures,
)
from pipeline.store.marks import marks
from pipeline.store.schema import DONE, OUTCOMES, VARIABLES


def summarize(ds: xr.Dataset) -> xr.Dataset:
    """Means over the finished trials: `risk`, `risk_se`, `loss`, `loss_se`, …, and `trials`.

    `fdr`, `power` and `fwer` are the means of each trial's share of false discoveries, its share of
    alternatives found, and whether it raised any false alarm. `any_error` is the chance of any
    false alarm or miss. Users' metrics go by their names.

    A mean is in doubt where any of these is above 0: `failed` and `unfinished` count the trials
    that it lacks, and `mended` is 1 where some are from before a policy's code was mended.
    """
    own = [name for name in stored_measures(ds) if name not in VARIABLES]
    summary = means(ds, measures(ds), marked=own)
    first = [name + suffix for name in OUTCOMES if name in summary for suffix in ("", "_se")]
    return summary[list(dict.fromkeys([*first, "trials", *summary.data_vars]))]


def means(ds: xr.Dataset, names: Sequence[str], marked: Sequence[str] | None = None) -> xr.Dataset:
    """`summarize`, for these measures alone. Its marks are for those `marked`, or for all."""
    done, found = ds["status"] == DONE, {}
    for name in names:
        found[name], found[f"{name}_se"] = mean_and_error(by_trial(ds, name), done)
    doubts = marks(ds, names if marked is None else marked)
    variables = found | {"trials": done.sum("seed")} | dict(doubts.data_vars)
    return xr.Dataset(
        {name: each.variable for name, each in variables.items()},
        variables["trials"].coords,
        ds.attrs,
    )


def contenders(ds: xr.Dataset) -> xr.Dataset:
    """The trials without the T axis: `na`, `olfc-2`, `olfc-3`, …, and each baseline at its best.

    A baseline's T and ρ are chosen on the even seeds to score the odd ones, and the reverse, so
    the choice flatters nothing. `setting` and `stages` give the best label and T over all seeds.
    A sequential policy goes by its label, and its `stages` is NaN.
    """
    return trials_of(ds, finished_contenders(ds))


def finished_contenders(ds: xr.Dataset) -> list[Contender]:
    stored_measures(ds)
    if not (found := list_contenders(ds)):
        raise InputError("the store has no finished trial yet")
    return found


def trials_of(ds: xr.Dataset, chosen: Sequence[Contender]) -> xr.Dataset:
    trials = ds[[*stored_measures(ds), "status"]].transpose("policy", "T", ..., "seed")
    rows, columns = ({x: i for i, x in enumerate(ds[d].values.tolist())} for d in ("policy", "T"))
    rest = trials["status"].isel(policy=0, T=0, drop=True)
    doubts = marks(trials).transpose("policy", "T", ...)
    loss, done = trials[chosen_measure(ds, None)].values, trials["status"].values == DONE
    even = ds["seed"].values % 2 == 0
    parts: dict[str, list[np.ndarray]] = {}
    for each in chosen:
        row = np.array([rows[label] for label, _ in each.options])
        column = np.array([columns[stages] for _, stages in each.options])
        pick, best = _best_options(loss[row, column], done[row, column], even)
        at = row[pick], column[pick], *np.indices(pick.shape, sparse=True)
        found = {str(name): variable.values[at] for name, variable in trials.data_vars.items()}
        found["setting"] = np.array([label for label, _ in each.options], object)[best]
        found["stages"] = np.array([np.nan if each.sequential else T for _, T in each.options])[
            best
        ]
        # A baseline's best is in doubt if any of its settings is, even one with no finished trial.
        kin = [i for label, i in rows.items() if family_of(label) == each.family]
        for name, counts in doubts.data_vars.items():
            total = (
                counts.values[kin].sum((0, 1)) if each.at_best else counts.values[row[0], column[0]]
            )
            found[str(name)] = np.minimum(total, 1) if name == "mended" else total
        for name, values in found.items():
            parts.setdefault(name, []).append(values)
    dims = ("policy", *rest.dims)
    return xr.Dataset(
        {
            name: (
                dims[: np.ndim(values[0]) + 1],
                np.array(values),
                ds[name].attrs if name in ds else {},
            )
            for name, values in parts.items()
        },
        rest.coords,
        ds.attrs,
    ).assign_coords(policy=np.array([each.name for each in chosen], object))


def _best_options(
    loss: np.ndarray, done: np.ndarray, even: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From losses by [option, …, seed]: the option that scores each seed, and the best over all."""

    def means_on(seeds: np.ndarray) -> np.ndarray:
        count = (done & seeds).sum(-1)
        return np.where(count > 0, loss.sum(-1, where=done & seeds) / np.maximum(count, 1), np.inf)

    overall = means_on(even | ~even).argmin(0)
    # With a single seed there is no other half to choose on.
    on_even, on_odd = (
        np.where(means.min(0) < np.inf, means.argmin(0), overall)[..., None]
        for means in (means_on(even), means_on(~even))
    )
    return np.where(even, on_odd, on_even), overall
