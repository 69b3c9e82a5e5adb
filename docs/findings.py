"""Prints the numbers in methods/paper.md and methods/optimal.md: `python -m docs.findings STORE`.

STORE is that of `fig3` or of `frontier`.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pipeline import compare, contenders, load, summarize
from pipeline.reporting.comparison import holm

MARGIN = 0.005


def show(title: str, values: xr.DataArray) -> None:
    print(f"\n{title}\n{values.round(3).to_pandas()}")


def show_ratio(best: xr.Dataset, policy: str, baseline: str) -> None:
    paired = compare(best, policy, baseline, margin=MARGIN)
    verdict = np.select([paired.p_better < 0.05, paired.p_worse < 0.05], ["<", ">"], "=")
    print(f"\n{policy} ÷ {baseline} (< and > are significant)")
    print(paired.ratio.to_pandas().map("{:.3f}".format) + verdict)


def paper(ds: xr.Dataset) -> None:
    best = contenders(ds)
    risk = summarize(best).risk
    of = {str(name): risk.sel(policy=name, drop=True) for name in risk.policy.values}
    show("na ÷ olfc-2", of["na"] / of["olfc-2"])
    for baseline in ("dsb", "stb"):
        for stages in (2, 3, 4):
            show_ratio(best, f"olfc-{stages}", baseline)
        show(f"best T of {baseline}", best.stages.sel(policy=baseline))
        show(f"{baseline} ÷ {baseline[:2]}", of[baseline] / of[baseline[:2]])
    for baseline in ("ds", "dsb", "st", "stb"):
        show_ratio(best, baseline, "na")
    show(
        "olfc-2's share of the best gain",
        (of["na"] - of["olfc-2"]) / (of["na"] - risk.min("policy")),
    )
    for stages in (3, 4):
        show_ratio(best, f"olfc-{stages}", f"olfc-{stages - 1}")
    curve = ds.sel(T=2)
    excess = curve.beta_objective / curve.beta_objective.min("candidate") - 1
    for reach in (0.1, 0.2):
        near = abs(curve.beta_candidate - curve.beta.sel(stage=0)) <= reach + 1e-9
        show(
            f"most excess of the objective within {reach} of β(0;2)",
            excess.where(near).max("candidate"),
        )
    z = (summarize(ds.assign(risk=ds.risk - ds.loss)).pipe(lambda s: s.risk / s.risk_se)).where(
        risk.min("policy") > 5
    )
    show(
        "root mean square of (risk − loss) ÷ se, where errors exceed 5",
        (z**2).mean(["p0", "B", "T"]) ** 0.5,
    )


def frontier(ds: xr.Dataset) -> None:
    summary, best = summarize(ds), contenders(ds)
    own = summary.sel(policy="optimal", T=[2, 3, 4])
    ratio = own.risk / ds.bound
    print("optimal ÷ bound, T = 2…4: least, median, most", np.quantile(ratio, [0, 0.5, 1]).round(4))
    print("the most, less three standard errors", float((ratio - 3 * own.risk_se / ds.bound).max()))
    # Where a T has no bound of its own, that of the next larger T holds too.
    floor = (ds.bound - ds.bound_error).to_series().unstack("T").bfill(axis=1).stack().to_xarray()
    t = (summary.risk - (1 - MARGIN) * floor) / summary.risk_se
    p_values = holm(stats.t.cdf(t.values, ds.sizes["seed"] - 1))
    print("cells below the bound:", (p_values < 0.05).sum(), "of", int(t.notnull().sum()))
    paired = compare(ds, "optimal", "olfc", margin=MARGIN)
    counts = [
        int(flags.sum())
        for flags in (paired.p_better < 0.05, paired.p_worse < 0.05, paired.pairs > 0)
    ]
    print("cells better than olfc, worse, and in all:", counts)
    show("largest gain on olfc", (1 - paired.ratio).max("B").dropna("T"))
    for baseline in ("dsb", "stb"):
        show_ratio(best, "optimal-4", baseline)
    bounds = ds.bound.dropna("T")
    print(
        "\nlargest rise of the bound with T, B:", [float(bounds.diff(d).max()) for d in ("T", "B")]
    )
    show("largest relative bound_error", (ds.bound_error / bounds).max(["p0", "B"]))
    show("losses at B = 10", summarize(best).risk.sel(B=10))
    show("bounds at B = 10", bounds.sel(B=10))
    show("limits at B = 10", ds.bound_limit.sel(B=10))


if __name__ == "__main__":
    pd.set_option("display.width", 200, "display.max_columns", None)
    store = load(sys.argv[1])
    (frontier if "optimal" in store.policy else paper)(store)
