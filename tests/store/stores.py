"""Stores of made-up results, written as a study writes them, in milliseconds."""

import shutil
import zlib

import numpy as np

from pipeline.common.fields import label
from pipeline.store import schema
from pipeline.store.location import Location
from pipeline.store.writer import open_writer
from tests.support import ROOT

FORMAT_1 = ROOT / "tests" / "store" / "format-1.zarr"
CELLS = (("na", 1), ("olfc", 2), ("olfc", 3))
SETTINGS = {
    **{"model.n": 1000, "model.mu0": 0.0, "model.mu1": 1.0, "model.var0": 0.0},
    **{"model.var1": 0.0625, "model.noise_var": 1.0, "model.miss_cost": 1.0, "model.priors": None},
    **{"seed": 0, "whole_units": False, "max_units": None, "data": None, "data.folds": None},
}


def outcomes(cells, site, seeds, metrics=()):
    """By [cell, seed]. Like a real trial's, they depend on the trial's labels alone."""

    def trial(policy, stages, seed):
        rng = np.random.default_rng([zlib.crc32(repr((policy, stages, site)).encode()), seed])
        alarms, misses = rng.poisson([1, 60 / stages / (1 + site[1])])
        risk = (1 + 60 / stages / (1 + site[1])) * rng.normal(1, 0.05)
        own = [risk, alarms + misses, alarms, misses, 1000 * site[1], 100 - misses + alarms, 100]
        return [*own, risk, *rng.random(len(metrics))]

    names = [*schema.OUTCOMES, "discoveries", "alternatives", "promised", *metrics]
    values = np.array([[trial(*cell, int(seed)) for seed in seeds] for cell in cells], float)
    return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))


def begin(writer, cells=CELLS, p0=(0.1,), B=(2.0, 5.0), seeds=6, precision=None, **attributes):
    axes = {
        "policy": sorted({policy for policy, _ in cells}),
        "p0": list(p0),
        "B": list(B),
        "T": sorted({stages for _, stages in cells}),
        "seed": seeds,
        "stage": max(stages for _, stages in cells),
        "candidate": schema.CANDIDATES,
    }
    defaults = {
        "numerics_version": 1,
        "axes": schema.grown(writer.axes, axes),
        "settings": SETTINGS,
        "policies": {policy: {} for policy in axes["policy"]},
        "provenance": [{"config": {"figures": ["errors"]}}],
    }
    writer.describe(**defaults | attributes)
    writer.expect(cells, p0, B, seeds, precision)
    writer.fit_arrays()


def made(
    where, cells=CELLS, p0=(0.1,), B=(2.0, 5.0), seeds=6, *, run=None, failed=(), metrics=(), **more
):
    """`run` are the seeds that were run, if not all. `failed` lists (policy, seed)."""
    B, run = [label(budget) for budget in B], list(range(seeds) if run is None else run)
    with open_writer(Location(where)) as writer:
        begin(writer, cells, p0, B, seeds, **more)
        writer.declare({name: schema.metric_variable(name) for name in metrics})
        writer.fit_arrays()
        for site in ((share, budget) for share in p0 for budget in B):
            values = outcomes(cells, site, run, metrics)
            for policy, seed in failed:
                values["loss"][[cell[0] == policy for cell in cells], run.index(seed)] = np.nan
            writer.add_trials(site, cells, run, values)
            for stages in {stages for _, stages in cells}:
                writer.add(site, stages, bound=50 / stages / (1 + site[1]), bound_error=0.01)
            writer.add(site, None, bound_limit=0.5)
        writer.flush()
        writer.settle()
    return where


def released(where):
    """A copy of the store that the first release wrote."""
    return shutil.copytree(FORMAT_1, where)
