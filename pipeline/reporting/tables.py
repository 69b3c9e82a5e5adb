"""A store's results as tables: tidy ones to export, and a compact one to read."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from pipeline.common.errors import InputError
from pipeline.common.terminal import aligned
from pipeline.reporting.pivot import pivot_of, with_site_axes
from pipeline.reporting.summary import contenders, summarize
from pipeline.store import marks
from pipeline.store.schema import MARKS, TRIAL
from pipeline.store.traits import is_sequential

_WIDTH = 100
_PREPARED = {"beta": ["beta"], "bound": ["bound", "bound_error", "bound_limit"]}


def tidy(ds: xr.Dataset, name: str) -> pd.DataFrame:
    """The table "summary", "best", "beta" or "bound": a row for each cell that has a result."""
    ds = with_site_axes(ds)
    if name in _PREPARED:
        if not set(_PREPARED[name]) <= set(ds.data_vars):
            raise InputError(f"this copy has no {name}; give the store that it was made from")
        frame = ds[_PREPARED[name]].to_dataframe(ds[name].dims)
        return frame.dropna(subset=name).reset_index()
    trials = contenders(ds) if name == "best" else ds
    summary = summarize(trials)
    frame = summary.to_dataframe(list(summary["trials"].dims))
    if name == "best":
        chosen = trials[["setting", "stages"]].to_dataframe(list(summary["trials"].dims))
        after = list(frame.columns).index("trials")
        frame.insert(after + 1, "setting", chosen["setting"])
        frame.insert(after + 2, "stages", chosen["stages"].astype("Int64"))
    frame = frame[frame["trials"] > 0].reset_index()
    labels = frame["setting" if name == "best" else "policy"]
    sequential = [label for label in labels.unique() if is_sequential(ds, label)]
    return frame.assign(sequential=labels.isin(sequential))


def listed(frame: pd.DataFrame) -> str:
    """A tidy table for the terminal, without the columns that hold nothing."""
    if frame.empty:
        return "No rows"
    notes = []
    if "sequential" in frame:
        stages = "T" if "T" in frame else "stages"
        frame = frame.assign(
            **{stages: frame[stages].astype(object).mask(frame["sequential"], "seq.")}
        )
        notes = marks.footnotes([name for name in MARKS if frame[name].any()], signed=False)
        later = frame.columns[list(frame.columns).index("trials") + 1 :]
        empty = [n for n in later if (not frame[n].any() if n in MARKS else frame[n].isna().all())]
        frame = frame.drop(columns=["sequential", *empty])
    return "\n".join([frame.to_string(index=False, float_format="{:.5g}".format), *notes])


def readable(ds: xr.Dataset, most_rows: int | None = None, metric: str | None = None) -> str:
    """Each contender's mean ± its standard error, a row a site, thinned to `most_rows`."""
    pivot = pivot_of(ds, metric)
    caption, rows = pivot.caption(), pivot.rows()
    budgets = np.unique(rows["B"])
    if most_rows is not None and rows.sizes["row"] > most_rows and budgets.size > 1:
        fit = max(most_rows * budgets.size // rows.sizes["row"], 1)
        shown = budgets[np.linspace(0, budgets.size - 1, fit).round().astype(int)]
        rows = rows.isel(row=np.isin(rows["B"], shown))
        caption += f"; {fit} of {budgets.size} budgets"
    sites = [[pivot.key_of(d), *(label_text(d, x) for x in rows[d].values)] for d in pivot.dims]

    blocks: list[list[list[str]]] = [list(sites)]
    cells = (rows["mean"].values.T, rows["error"].values.T, marks.signs(rows).values.T)
    for contender, means, errors, signs in zip(pivot.contenders, *cells, strict=True):
        texts = [with_error(*pair) for pair in zip(means, errors, strict=True)]
        column = [" ".join(contender.heading.split()), *_aligned_on_sign(texts, signs)]
        width = sum(2 + max(map(len, each)) for each in (*blocks[-1], column))
        if width > _WIDTH and len(blocks[-1]) > len(sites):
            blocks.append(list(sites))
        blocks[-1].append(column)
    tables = [aligned(list(zip(*block, strict=True)), left=0) for block in blocks]
    notes = marks.footnotes(pivot.marked())
    if any(each.sequential for each in pivot.contenders):
        notes.append("seq.: looks after every unit, and has no fixed number of stages")
    return "\n\n".join(filter(None, [caption, *tables, "\n".join(notes)]))


def label_text(dim: str, label: object) -> str:
    if isinstance(label, float):
        return f"{label:.4g}" if dim == "p0" else f"{label:g}" if dim in TRIAL else f"{label:.8g}"
    return str(label)


def with_error(mean: float, error: float) -> str:
    """The mean, to the digits that its standard error supports.

    Standard errors are rounded to one significant digit, or two if they begin with 10 to 24:
    0.3, but 0.14.
    """
    if math.isnan(mean):
        return "-"
    if not math.isfinite(error) or error <= 1e-9 * abs(mean):
        return f"{mean:.5g}"
    place = math.floor(math.log10(error / 2.5))
    size = max(abs(mean), error)
    if not 1e-4 <= size < 1e9:
        power = math.floor(math.log10(size))
        mean, error = mean / 10.0**power, error / 10.0**power
        return f"{mean:.{power - place}f}e{power} ± {error:.{power - place}f}e{power}"
    return " ± ".join(f"{round(x, -place) + 0.0:.{max(-place, 0)}f}" for x in (mean, error))


def _aligned_on_sign(cells: list[str], signs: list[str]) -> list[str]:
    parts = [cell.partition(" ±") for cell in cells]
    tails = [plus + error + sign for (_, plus, error), sign in zip(parts, signs, strict=True)]
    width = max(map(len, tails))
    return [mean + tail.ljust(width) for (mean, _, _), tail in zip(parts, tails, strict=True)]
