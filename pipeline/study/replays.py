"""The worlds of a study whose readings are a user's recorded ones."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.common.errors import InputWarning
from pipeline.common.fields import label
from pipeline.common.fingerprint import table_digest
from pipeline.models.catalogue import Limits
from pipeline.models.recording import has_batches
from pipeline.simulation.preparation import Folds
from pipeline.simulation.replay import Redrawn, cross_fit
from pipeline.simulation.worlds import Fold
from pipeline.study.spec import Study


def replayed(study: Study, limits: Limits) -> tuple[dict[float, Folds], dict[str, Any]]:
    """The folds for each p0, and the settings that the files have supplied."""
    from pipeline.tables.pilots import read_pilot  # Most studies read no file.

    assert study.replay is not None
    files = study.replay.readings, study.replay.labels
    arms = vars(study.model).get("arms") or ()
    readings, labels = read_pilot(*files, study.replay.keys, arms=arms)
    if labels is None:
        series = 2 * readings.index + readings.arm if readings.arms else readings.index
        batches = [readings.batch] if has_batches(replace(readings, index=series)) else []
        world = Redrawn(study.model.recorded(readings, limits), independent=not batches)
        digest = table_digest(series, readings.value, readings.units, readings.squares, *batches)
        settings = {"model.n": world.problem.n, "data": digest}
        return {label(float(world.problem.p)): (Fold(world, world),)}, settings
    recording = study.model.recording(readings, labels)
    given: dict[float, float | None] = {p0: p0 for p0 in study.p0}
    folds = {
        name: cross_fit(recording, study.model, p0, limits, study.replay.folds, study.seed)
        for name, p0 in (given or {label(labels.mean()): None}).items()
    }
    most = np.minimum(recording.counts, study.max_units or np.inf).mean()
    if max(study.B) > most:
        message = f"the items can take {most:.4g} units on average, so a larger B spends only that"
        warnings.warn(message, InputWarning, stacklevel=2)
    return folds, {
        "model.n": labels.size,
        "data": table_digest(*recording.contents),
        "data.folds": study.replay.folds,
        "data.fitted_p0": not study.p0,
    }
