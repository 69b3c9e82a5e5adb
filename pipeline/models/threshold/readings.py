"""Users' rows: whether they fit the kind, each item's totals, and the frequencies of ratings."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pipeline.errors import InputError
from pipeline.inference.checks import Flags, Floats, Integers
from pipeline.models.threshold.families import BERNOULLI, Tilted
from pipeline.models.threshold.question import Question

_ROUNDED = 0.005  # A mean may have been printed to two decimals.
_ITEMS_AT_ONCE = 20_000


class Rows(Protocol):
    """Each row is `units` readings of the item at `index`, with a mean `value`, or NaN if lost.

    `squares` are their squared deviations from that mean, or NaN if unknown.
    """

    @property
    def index(self) -> Integers: ...
    @property
    def value(self) -> Floats: ...
    @property
    def units(self) -> Floats: ...
    @property
    def squares(self) -> Floats: ...

    def error(self, position: int, message: str) -> InputError: ...


class PlainRows(NamedTuple):
    index: Integers  # type: ignore[assignment]
    value: Floats
    units: Floats
    squares: Floats

    def error(self, position: int, message: str) -> InputError:
        return InputError(f"reading {position + 1}: {message}")


class Totals(NamedTuple):
    """By item, as in `State`."""

    spent: Floats
    mean: Floats
    squares: Floats
    freedom: Floats

    @classmethod
    def of(cls, rows: Rows, n: int = 0) -> "Totals":
        index, value, units, squares = kept(rows)
        spent = np.bincount(index, units, n).astype(np.float64)
        mean = np.bincount(index, units * value, n) / np.where(spent > 0, spent, 1)
        within = ~np.isnan(squares)
        squares = np.where(within, squares, 0) + units * (value - mean[index]) ** 2
        freedom = np.bincount(index, np.where(within, np.maximum(units, 1), 1), n) - (spent > 0)
        return cls(spent, mean, np.bincount(index, squares, n).astype(np.float64), freedom * 1.0)


def kept(rows: Rows) -> PlainRows:
    """Those that were not lost, in an order that does not depend on the files'."""
    found = np.flatnonzero(~np.isnan(rows.value))
    found = found[np.lexsort((rows.units[found], rows.value[found], rows.index[found]))]
    return PlainRows(rows.index[found], rows.value[found], rows.units[found], rows.squares[found])


def check_readings(question: Question, rows: Rows) -> None:
    """Raises InputError for the first row that readings of this kind cannot give."""
    if question.scale is None:
        return
    (low, high), value, units = question.scale, rows.value, rows.units
    sums, lost = value * units, np.isnan(value)
    off_scale = (value < low) | (value > high)
    split = ~lost & (np.abs(units - np.rint(units)) > 1e-9)
    between = np.abs(sums - np.rint(sums)) > np.where(units > 1, _ROUNDED * units, 0) + 1e-9
    wrong = np.flatnonzero(off_scale | split | between)
    if not wrong.size:
        return
    row = int(wrong[0])
    wanted = "0 or 1" if question.kind == "binary" else f"a whole number from {low} to {high}"
    fault = f"the value is {value[row]:g}, but a {question.kind} reading is {wanted}"
    if off_scale[row]:
        remedy = "correct the row, list the value under `missing` if it marks a lost reading, or "
        remedy += "change `kind`" if question.kind == "binary" else "change `scale`"
        if question.kind == "binary" and value[row] > 1:
            remedy += "; for a count, name its `successes` and `trials` under `columns`"
    elif split[row]:
        fault = f"the units are {units[row]:g}, but they count {question.kind} readings"
        remedy = "give a whole number, or make the kind continuous"
    elif units[row] > 1:
        fault = f"no {units[row]:g} readings have the mean {value[row]:g} if each is {wanted}"
        remedy = "correct the value or the units, or make the kind continuous"
    else:
        remedy = "if it is the mean of several, give their count as `units`; "
        remedy += "otherwise make the kind continuous"
    more = f" (and {wrong.size - 1:,} more like it)" if wrong.size > 1 else ""
    raise rows.error(row, f"{fault}{more}; {remedy}")


def fit_family(question: Question, tables: Sequence[Rows]) -> Tilted | None:
    """The family of whole-number readings, or None for continuous ones.

    Pooled frequencies would mistake differences between items for noise. Instead, whatever the
    items' means, two ratings y and y′ of one item have the chance f(y)·f(y′)·h(y + y′). That is
    fitted to such pairs, shrunk towards the pooled frequencies, which serve while there are none.
    """
    if question.scale is None:
        return None
    low, high = question.scale
    if high - low == 1:
        return BERNOULLI if low == 0 else Tilted(low, BERNOULLI.frequencies)
    size = high - low + 1
    pooled, pairs = np.full(size, 1 / size), np.zeros((size, size))
    summarised = np.zeros(2)
    for rows in map(kept, tables):
        single = is_run(rows)
        for counts in _rating_counts(PlainRows(*(column[single] for column in rows)), low, size):
            pooled += counts.sum(axis=0)
            weighted = counts / np.maximum(counts.sum(axis=1, keepdims=True) - 1, 1)
            pairs += np.einsum("iy,iz->yz", weighted, counts) - np.diag(weighted.sum(axis=0))
        summarised += rows.units[single].sum(), rows.units[~single].sum()
    if summarised[1] > summarised[0]:
        return _from_summaries(low, size, tables)
    pooled /= pooled.sum()
    pairs += size * np.outer(pooled, pooled)
    frequencies, totals = pooled, np.add.outer(np.arange(size), np.arange(size))
    by_total, by_rating = np.bincount(totals.ravel(), pairs.ravel()), pairs.sum(axis=1)
    for _ in range(200):  # Iterative proportional fitting.
        shared = by_total / np.convolve(frequencies, frequencies)
        frequencies = np.sqrt(frequencies * by_rating / (shared[totals] * frequencies).sum(axis=1))
    return tilted(low, frequencies)


def tilted(low: int, frequencies: Floats) -> Tilted:
    """No rating is ruled out, so that every mean on the scale can be reached."""
    shares = np.maximum(frequencies / frequencies.sum(), 1e-9)
    return Tilted(low, tuple(shares.tolist()))


def is_run(rows: PlainRows) -> Flags:
    """Which rows are equal readings, and not a summary of differing ones."""
    return (rows.value == np.rint(rows.value)) & ((rows.units == 1) | (rows.squares == 0))


def _rating_counts(rows: PlainRows, low: int, size: int) -> Iterator[Floats]:
    """By [item, rating], for some of the items at a time. The rows are in the items' order."""
    for first in range(0, int(rows.index.max(initial=-1)) + 1, _ITEMS_AT_ONCE):
        part = slice(*np.searchsorted(rows.index, [first, first + _ITEMS_AT_ONCE]))
        cells = (rows.index[part] - first) * size + (rows.value[part] - low).astype(np.int64)
        length = (int(cells.max(initial=0)) // size + 1) * size
        yield np.bincount(cells, rows.units[part], length).reshape(-1, size)


def _from_summaries(low: int, size: int, tables: Sequence[Rows]) -> Tilted:
    """Means do not show the ratings: take a bell or a bowl that matches their spread, if known."""
    totals = Totals(*map(np.concatenate, zip(*map(Totals.of, tables), strict=True)))
    if totals.freedom.sum() < 30:
        return tilted(low, np.ones(size))
    some = np.flatnonzero((totals.freedom > 0) & (totals.spent > 1))
    spent, mean, squares, freedom = (column[some[:: some.size // 4000 + 1]] for column in totals)
    steps, bounds = np.linspace(-1, 1, size), [-6.0, 16.0]
    for _ in range(14):
        family = tilted(low, np.exp(-np.mean(bounds) * steps**2))
        # The variance curves, so at a noisy mean it is biased by about its second difference.
        variances = family.variances(mean)
        errors = np.sqrt(variances / (spent - 1))
        variances += variances - family.variances(mean + np.array([-errors, errors])).mean(axis=0)
        bounds[int((variances * freedom).sum() < squares.sum())] = float(np.mean(bounds))
    return family
