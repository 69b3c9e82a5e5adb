"""Refusing to pool an item's readings over conditions, such as models, doses or filters.

Raters, seeds and runs only repeat a measurement, so they are pooled.
"""

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError
from pipeline.tables import titles
from pipeline.tables.cells import Integers, first, grouped, show_some, unpadded
from pipeline.tables.header import column_name
from pipeline.tables.names import Catalogue
from pipeline.tables.slips import Review

_CHANCE_OF_BALANCE = 1e-3
_CHANCE_OF_SHIFTS = 1e-6
_LEAST_SHIFT = 0.1  # in standard deviations of all readings


class Conditions:
    """Remembers the level at which each item was measured, since files may differ in it too."""

    def __init__(self, may_split_items: bool) -> None:
        self._may_split_items = may_split_items
        self._seen: dict[str, tuple[Catalogue, pd.Series[int]]] = {}  # the levels, and each item's

    def refuse_pooling(self, review: Review) -> None:
        table, rows = review.table, pd.unique(review.present.row)
        most_rows = np.bincount(review.items).max(initial=0)
        for at in table.ignored() if rows.size else ():
            title = table.header[at]
            is_named = titles.names_a(title, "condition")
            repeats = titles.names_a(title, "repetition") or titles.is_stage(title)
            if not is_named and (repeats or most_rows == 1 or table.stacked):
                continue
            column = table.load(at)
            if len(column.cells) > max(most_rows, len(table) / 3) or column.kinds & {list, dict}:
                continue  # Its cells tell rows apart, as an output or a time does.
            levels, codes = column.texts()
            levels = list(map(unpadded, levels))
            if is_named:
                self._compare_levels(review, at, levels, codes, rows)
            elif _is_a_factor(review, title, levels, codes):
                raise self._error(review, at, first(codes > 0), levels)

    def _compare_levels(
        self, review: Review, at: int, levels: list[str], codes: Integers, rows: Integers
    ) -> None:
        name = column_name(review.table.header[at])
        known, earlier = self._seen.get(name, (Catalogue(), pd.Series(dtype=np.int64)))
        rows = rows[np.array(list(map(bool, levels)))[codes[rows]]]
        level = pd.Series(known.admit(levels)[codes[rows]], index=review.items[rows])
        firsts = earlier.combine_first(level.groupby(level=0).first())
        if (differs := level.to_numpy() != firsts[level.index].to_numpy()).any():
            others = [each for each in known.items if each]
            raise self._error(review, at, rows[first(differs)], others, levels)
        self._seen[name] = known, firsts

    def _error(
        self, review: Review, at: int, row: int, levels: list[str], own: list[str] | None = None
    ) -> InputError:
        """`own` are the levels in this table, if `levels` are those of earlier ones too."""
        table, keys, title = review.table, review.keys, review.table.title(at)
        kept = next(level for level in levels if level)
        choices = {"keep one": keys.line("where", {title: kept})} if kept in (own or levels) else {}
        if self._may_split_items and not (table.stacked or table.is_journal):
            item = [*table.titles("item"), title]
            choices["make each its own item"] = keys.line("columns", {"item": item})
        if not table.is_journal:  # `columns` does not apply to one.
            choices["pool them, as for raters or runs"] = keys.line_ignoring(title)
        pooled = f"an item's readings would be pooled over {title} {show_some(levels, 3)}"
        return table.error(row, f"{pooled}. Say which is meant:", choices)


def _is_a_factor(review: Review, title: str, levels: list[str], codes: Integers) -> bool:
    """Whether items were measured at each level by design, and the levels shift the readings."""
    from scipy.special import chdtr, fdtrc

    groups = review.groups
    items, size = groups.max() + 1, len(levels)
    if size < 2 or items < 3 or all(titles.names_a(x, "repetition") for x in levels[:20]):
        return False
    pairs = grouped(groups, codes)
    in_pair, in_item, in_level = (np.bincount(x)[x] for x in (pairs, groups, codes))
    if not title and in_pair.max() == 1 and len(review.entries.row) == len(groups):
        return False  # Crowds' votes come like this: without a header, and one from each rater.
    # Pearson's χ² of items against levels. A design spreads them far more evenly than chance, and
    # a column that follows from the reading, such as a verdict, spreads them less evenly.
    chi2 = max(len(groups) * ((in_pair / in_item / in_level).sum() - 1), 0)
    freedom = (items - 1) * (size - 1)
    if chi2 > freedom / 2 or chdtr(freedom, chi2) > _CHANCE_OF_BALANCE:
        return False

    # The F test of levels, on rows' means less their items' means.
    row, value, units, _ = review.present
    sums = pd.DataFrame({"total": units * value, "units": units}).groupby(row).sum()
    mean, item, level = sums["total"] / sums["units"], groups[sums.index], codes[sums.index]
    if np.allclose(mean.groupby(level).transform("mean"), mean, rtol=1e-9, atol=0):
        return False  # It only restates the reading.
    residual = mean - mean.groupby(item).transform("mean")
    shift = residual.groupby(level).transform("mean")
    between, within = (shift**2).mean(), ((residual - shift) ** 2).mean()
    spare = len(mean) - items - size + 1
    if spare < 1 or between <= _LEAST_SHIFT**2 * np.cov(value, aweights=units, ddof=0):
        return False
    ratio = between / (size - 1) / max(within / spare, 1e-12 * between)
    return bool(fdtrc(size - 1, spare, ratio) < _CHANCE_OF_SHIFTS)
