"""One measure by contender and by site: what the terminal, LaTeX and the figures all lay out."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pipeline.common.errors import InputError
from pipeline.reporting.contenders import Contender, list_contenders
from pipeline.reporting.measures import chosen_measure, title_of
from pipeline.reporting.summary import finished_contenders, means, trials_of
from pipeline.store import marks
from pipeline.store.schema import DONE, MARKS, TRIAL, VARIABLES, decoded


@dataclass(frozen=True)
class Pivot:
    """`summary` has `mean`, `error`, `trials` and the marks, by policy and by each of `dims`."""

    measure: str
    contenders: list[Contender]
    summary: xr.Dataset

    @property
    def dims(self) -> list[str]:
        """The swept settings, then p0 and B."""
        swept = [str(dim) for dim in self.summary["mean"].dims if dim not in TRIAL]
        return [*swept, "p0", "B"]

    def key_of(self, dim: str) -> str:
        """A dimension's name in the config."""
        return str(decoded(self.summary.attrs, "swept", {}).get(dim, dim))

    def rows(self) -> xr.Dataset:
        """The summary by [row, policy], for each site that has a result or should have one."""
        rows = self.summary.stack(row=self.dims, create_index=False).transpose("row", "policy")
        return rows.isel(row=np.any([rows[name] for name in ("trials", *MARKS)], axis=(0, 2)))

    def caption(self) -> str:
        title = title_of(self.measure)
        title = title if title == self.measure else title.capitalize()
        tuned = any(each.at_best for each in self.contenders)
        return f"{title} ± standard error" + "; baselines at their best T and ρ" * tuned

    def unseen(self) -> list[str]:
        """The titles of those that were asked for somewhere, and have no finished trial there."""
        summary = self.summary
        empty = (summary["trials"] == 0) & (summary["failed"] + summary["unfinished"] > 0)
        return [
            c.title for c, each in zip(self.contenders, empty.values, strict=True) if each.any()
        ]

    def marked(self) -> list[str]:
        return marks.present_in(self.summary)


def pivot_of(ds: xr.Dataset, metric: str | None = None) -> Pivot:
    """A contender whose every trial failed or is still to run is there too, with no mean."""
    ds = with_site_axes(ds)
    measure = chosen_measure(ds, metric)
    finished, doubts = finished_contenders(ds), marks.marks(ds)
    ran = (ds["status"] == DONE).any("seed") | (doubts["failed"] + doubts["unfinished"] > 0)
    known = {each.name: each.options for each in finished}
    chosen = [
        replace(each, options=known.get(each.name, each.options))
        for each in list_contenders(ds, ran)
    ]
    summary = means(trials_of(ds, chosen), [measure])
    if np.isnan(summary[measure].values).all():
        raise InputError(
            f"no finished trial has a value of {measure}; choose another metric, or run the study "
            "into a new store"
        )
    return Pivot(measure, chosen, summary.rename({measure: "mean", f"{measure}_se": "error"}))


def with_site_axes(ds: xr.Dataset) -> xr.Dataset:
    """The dataset with each axis of a trial, where a selection has left only its label."""
    if lacking := [name for name in ("status", *TRIAL) if name not in ds.variables]:
        raise InputError(
            f"this needs the trials as `load` gives them, and there is no {lacking[0]}; keep an "
            "axis by selecting a list, as in p0=[0.1]"
        )
    for dim in (dim for dim in TRIAL if dim not in ds.dims):
        gaining = [n for n in ds.data_vars if dim in VARIABLES.get(str(n), VARIABLES["loss"]).dims]
        ds = ds.drop_vars([*gaining, dim]).assign(ds[gaining].expand_dims(dim))
    return ds
