"""Recorded replicates, which models are fitted to and replays read from."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pipeline.errors import InputError
from pipeline.inference.checks import Flags, Floats, Integers

if TYPE_CHECKING:
    from pipeline.tables.sources import Source


@dataclass(frozen=True, eq=False)
class Recording:
    """Labelled items and their replicates, the items' values laid end to end."""

    values: Floats
    counts: Integers
    labels: Flags

    @cached_property
    def starts(self) -> Integers:
        return np.cumsum(self.counts) - self.counts

    def subset(self, items: Integers) -> "Recording":
        counts = self.counts[items]
        shifts = self.starts[items] - (np.cumsum(counts) - counts)
        values = self.values[np.repeat(shifts, counts) + np.arange(counts.sum())]
        return Recording(values, counts, self.labels[items])

    def statistics(self) -> tuple[Integers, Floats, Floats]:
        """Each item's count, mean and sum of squared deviations."""
        means = np.add.reduceat(self.values, self.starts) / self.counts
        deviations = self.values - np.repeat(means, self.counts)
        return self.counts, means, np.add.reduceat(deviations**2, self.starts)


def read_recording(readings: "Source", labels: "Source") -> Recording:
    import pandas as pd  # Slow to import, and workers read no files.

    from pipeline.tables.readers import read_labels, read_replicates

    replicates = read_replicates(readings)
    codes, items = pd.factorize(replicates["item"])
    values = replicates["value"].to_numpy()[np.argsort(codes, kind="stable")]
    known = read_labels(labels, list(items))
    if known.all() or not known.any():
        raise InputError("the labels hold one class only; both 0 and 1 are needed")
    return Recording(values, np.bincount(codes), known)
