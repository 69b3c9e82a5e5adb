"""Likelihoods as tables by row and cell, in pieces and in samples that keep the work small."""

from collections.abc import Iterator

import numpy as np

from pipeline.models.grid.likelihoods.interface import Evidence
from pipeline.numerics.checks import Floats, Integers

_CHUNK = 512


def chunks(count: int) -> Iterator[slice]:
    """Rows in pieces whose likelihoods fit in the processor's cache."""
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def likelihood(evidence: Evidence, means: Floats, edges: Floats | None) -> Floats:
    """By [row, mean], scaled to a peak of 1 in each row."""
    logs = evidence.log_likelihood(means, edges)
    logs -= logs.max(axis=1, keepdims=True)
    # The floor keeps clear of subnormal numbers, which are slow, and keeps log-odds finite.
    return np.exp(np.maximum(logs, -600, out=logs), out=logs)


def integrals(evidence: Evidence, means: Floats, edges: Floats | None, weights: Floats) -> Floats:
    """By [item, column]: Σ likelihood × weight over the cells, up to a factor for each item."""
    rows, codes = evidence.distinct()
    found = np.empty((rows.units.size, weights.shape[1]))
    for part in chunks(rows.units.size):
        found[part] = likelihood(rows[part], means, edges) @ weights
    return found[codes]


def thinned(evidence: Evidence, edges: Floats, most: int) -> tuple[Evidence, Floats]:
    """Rows and their counts. Past `most` rows, one stands for all that cells cannot tell apart."""
    rows, codes = evidence.distinct()
    if rows.units.size <= most:
        return rows, np.bincount(codes).astype(np.float64)
    positions, edges = map(evidence.transform.position, (evidence.mean, edges))
    cells = np.clip(np.searchsorted(edges, positions) - 1, 0, edges.size - 2)
    width = np.maximum(evidence.errors / 4, np.diff(edges)[cells] / 2)
    width = np.exp2(np.floor(np.log2(width)))
    keys = (np.floor(positions / width) + 0.5) * width + 1j * np.rint(5 * np.log(evidence.errors))
    _, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return evidence[_medians(codes, counts, positions)], counts.astype(np.float64)


def _medians(codes: Integers, counts: Integers, values: Floats) -> Integers:
    """For each code, the row with the middle value. Even counts round up and down in turn."""
    middles = (counts - np.arange(counts.size) % 2) // 2
    rows: Integers = np.lexsort((values, codes))[np.cumsum(counts) - counts + middles]
    return rows
