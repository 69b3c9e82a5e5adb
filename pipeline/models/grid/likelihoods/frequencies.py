"""The frequencies of ratings, which tilting then moves to each item's mean.

Pooled frequencies would mistake differences between items for noise. But whatever an item's mean,
two of its ratings with a given total are y and y′ with a chance in proportion to f(y)·f(y′). So f
is fitted to such pairs, and pooled frequencies serve only while there are hardly any.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pipeline.models.grid.likelihoods.tilted import BERNOULLI, Tilted
from pipeline.models.grid.readings import PlainRows, ReadingRows, Totals, is_run, kept
from pipeline.numerics.checks import Floats
from pipeline.numerics.threads import one_thread

_ITEMS_AT_ONCE = 20_000
FEWEST_PAIRS = 30
_HABIT = 2.0  # The prior's standard deviation for how far a log frequency departs from a bell.
_DEEPEST = 600.0  # Log frequencies stay within this range, as floats must.


@one_thread
def fit_family(low: int, high: int, tables: Sequence[ReadingRows]) -> Tilted:
    if high - low == 1:
        return Tilted(low, BERNOULLI.frequencies)
    size = high - low + 1
    pooled, pairs, summarised = np.zeros(size), np.zeros((size, size)), 0.0
    for rows in map(kept, tables):
        run = is_run(rows)
        summarised += rows.units[~run].sum()
        for counts in _counts(rows.only(run), low, size):
            pooled += counts.sum(axis=0)
            # An item's pairs together weigh as much as its ratings do.
            weighted = counts / np.maximum(counts.sum(axis=1, keepdims=True) - 1, 1)
            pairs += weighted.T @ counts - np.diag(weighted.sum(axis=0))
    if summarised > pooled.sum():
        return _from_summaries(low, size, Totals.joined(*map(Totals.of, tables)))
    if pairs.sum() < 2 * FEWEST_PAIRS:
        return tilted(low, np.log(pooled + 1))
    return tilted(low, _from_pairs(pairs / 2))


def tilted(low: int, logs: Floats) -> Tilted:
    """From log frequencies, up to a constant."""
    frequencies = np.exp(np.maximum(logs - logs.max(), -_DEEPEST))
    return Tilted(low, tuple((frequencies / frequencies.sum()).tolist()))


def _counts(rows: PlainRows, low: int, size: int) -> Iterator[Floats]:
    """By [item, rating], for some of the items at a time. The rows are in the items' order."""
    for first in range(0, int(rows.index.max(initial=-1)) + 1, _ITEMS_AT_ONCE):
        part = slice(*np.searchsorted(rows.index, [first, first + _ITEMS_AT_ONCE]))
        cells = (rows.index[part] - first) * size + (rows.value[part] - low).astype(np.int64)
        length = (int(cells.max(initial=0)) // size + 1) * size
        yield np.bincount(cells, rows.units[part], length).reshape(-1, size).astype(np.float64)


def _from_pairs(pairs: Floats) -> Floats:
    """Log frequencies by Newton's method: a bell, and each rating's own departure from it.

    The bell carries on where nobody has rated, so that tilting finds no false peak out there.
    """
    size = len(pairs)
    ratings = np.arange(size)
    totals = np.add.outer(ratings, ratings)
    by_total = np.bincount(totals.ravel(), pairs.ravel())
    basis = np.column_stack([-((ratings - ratings.mean()) ** 2), _HABIT * np.eye(size)])

    def evaluate(at: Floats) -> tuple[float, Floats]:
        logs, peaks = np.add.outer(basis @ at, basis @ at), np.full(by_total.size, -np.inf)
        np.maximum.at(peaks, totals, logs)
        logs -= peaks[totals]
        logs -= np.log(np.bincount(totals.ravel(), np.exp(logs).ravel()))[totals]
        return float((pairs * logs).sum() - at @ at / 2), np.exp(logs)

    at = np.zeros(size + 1)
    objective, chances = evaluate(at)
    for _ in range(60):
        expected, firsts = chances * by_total[totals], np.zeros((by_total.size, size))
        firsts[totals, ratings[:, None]] = chances
        information = 2 * (np.diag(expected.sum(axis=1)) + expected)
        information -= 4 * (firsts.T * by_total) @ firsts
        gradient = 2 * (pairs - expected).sum(axis=1) @ basis - at
        step = np.linalg.solve(basis.T @ information @ basis + np.eye(at.size), gradient)
        if gradient @ step < 1e-4:
            break
        while (trial := evaluate(at + step))[0] < objective:
            step /= 2
        at, (objective, chances) = at + step, trial
    at[0] = np.clip(at[0], *np.array([-0.9, 0.9]) * _DEEPEST / -basis[0, 0])
    return basis @ at


def _from_summaries(low: int, size: int, totals: Totals) -> Tilted:
    """Means do not show the ratings: take a bell or a bowl that matches their spread, if known."""
    if totals.freedom.sum() < FEWEST_PAIRS:
        return tilted(low, np.zeros(size))
    some = np.flatnonzero((totals.freedom > 0) & (totals.spent > 1))
    spent, mean, squares, freedom = (column[some[:: some.size // 4000 + 1]] for column in totals)
    bell, bounds = -(np.linspace(-1, 1, size) ** 2), [-2.5, np.arcsinh(min(_DEEPEST, size**2))]
    for _ in range(12):
        family = tilted(low, np.sinh(np.mean(bounds)) * bell)
        # The variance curves, so at a noisy mean it is biased by about its second difference.
        variances = family.variances(mean)
        errors = np.sqrt(variances / (spent - 1))
        variances += variances - family.variances(mean + np.array([-errors, errors])).mean(axis=0)
        bounds[int((variances * freedom).sum() < squares.sum())] = np.mean(bounds)
    return family
