"""Labelled replicates as a source of trials, and their split for cross-fitting."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pipeline.errors import InputError
from pipeline.models.two_group.belief import FIELDS, Belief
from pipeline.models.two_group.fitting import fit_prior
from pipeline.models.two_group.model import Problem
from pipeline.simulation.worlds import SAMPLING, Fold, Recording, World, generator
from pipeline.tables.readers import Source, read_labels, read_replicates


def read_recording(readings: Source, labels: Source) -> Recording:
    replicates = read_replicates(readings)
    codes, items = pd.factorize(replicates["item"])
    values = replicates["value"].to_numpy()[np.argsort(codes, kind="stable")]
    known = read_labels(labels, list(items))
    if known.all() or not known.any():
        raise InputError("the labels hold one class only; both 0 and 1 are needed")
    return Recording(values, np.bincount(codes), known)


def cross_fit(
    recording: Recording,
    given: Mapping[str, float],
    miss_cost: float,
    max_units: float | None,
    count: int,
    seed: int,
) -> tuple[Fold, ...]:
    """Split the items into `count` folds, each fitted and calibrated on the others alone.

    `given` holds the prior's fields and the noise variance as far as they are not to be fitted.
    """
    labels = recording.labels
    rarest = min(np.count_nonzero(labels), np.count_nonzero(~labels))
    if rarest < count:
        raise InputError(
            f"data.folds={count} needs at least {count} items of each label, and one label has "
            f"{rarest}; label more items"
        )
    # Dealing shuffled items out label by label gives every fold the same mix.
    shuffled = generator((seed, SAMPLING)).permutation(labels.size)
    fold_of = np.empty(labels.size, int)
    fold_of[shuffled[np.argsort(labels[shuffled], kind="stable")]] = np.arange(labels.size) % count
    folds = []
    for number in range(count):
        inside = fold_of[shuffled] == number
        scored, others = recording.subset(shuffled[inside]), recording.subset(shuffled[~inside])
        model = dict(given)
        if len(model) < len(FIELDS) + 1:
            model = vars(fit_prior(*others.statistics(), others.labels)) | model
        prior = Belief(*(model[name] for name in FIELDS))
        caps = np.minimum(scored.counts, max_units or np.inf).astype(float)
        problem = Problem(prior, caps.size, model["noise_var"], miss_cost, True, caps)
        folds.append(Fold(World(problem, scored), World(problem, others, resample=True)))
    return tuple(folds)
