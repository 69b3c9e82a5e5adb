"""Signs that a table of readings means something other than it says. Each could be innocent."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from pipeline.common.errors import InputError
from pipeline.tables import titles
from pipeline.tables.cells import Floats, Integers, as_text, first, show, show_some
from pipeline.tables.column import Column
from pipeline.tables.header import column_name, resembles
from pipeline.tables.keys import TableKeys
from pipeline.tables.notation import LOST_WORDS, Notation, Spec
from pipeline.tables.shapes import Entries
from pipeline.tables.table import Table

_IF_MEANT = "If not, list it under `columns.ignore`."


class Review:
    """Looks over one table, where `items` numbers each row's item from 0."""

    def __init__(
        self, table: Table, keys: TableKeys, entries: Entries, items: Integers, staged: bool
    ) -> None:
        self.table, self.keys, self.items, self.staged = table, keys, items, staged
        self.entries = entries
        self.present = entries.only(~np.isnan(entries.value))

    def warn(self) -> None:
        if not self.present.row.size:
            return
        self._units_copied_down()
        self._spread_without_units()
        self._more_ratings()
        # One notice for a column, and one of each kind for a table.
        columns = list(self.table.ignored)
        notices: list[Callable[[Column], bool]] = [
            self._more_replicates,
            self._count_of_replicates,
            self._failures_that_disagree,
            self._stages,
            self._mixed_conditions,
        ]
        for notice in notices:
            noticed = next((column for column in columns if notice(column)), None)
            columns = [column for column in columns if column is not noticed]

    @cached_property
    def _groups(self) -> Integers:
        """Numbers the rows by their item and stage together."""
        if "stage" not in self.table.columns:
            return self.items
        stages, stage = self.table["stage"].texts()
        return pd.factorize(self.items * len(stages) + stage)[0].astype(np.int64)

    @cached_property
    def _group_sizes(self) -> Integers:
        return np.bincount(self._groups).astype(np.int64)[self._groups]

    def _numbers(self, column: Column) -> Floats | None:
        lost = LOST_WORDS.union(code.casefold() for code in self.keys.missing)
        notation = Notation(self.table, {".", ","})
        try:
            return notation.parse([(column, Spec(lost=lost, words=True))])[0]
        except InputError:
            return None

    def _units_copied_down(self) -> None:
        row, _, units, squares = self.entries
        if "value" not in self.table.columns or not (units > 1).any():
            return
        sizes = self._group_sizes[row]
        shared = (sizes > 1) & (units > 1) & ~(squares > 0)  # An sd shows a real mean.
        copied = shared & (units == sizes)
        # Among real means, a few will have as many units as their item has rows.
        if 2 * copied.sum() > shared.sum():
            position = first(copied)
            self.table.warn(
                row[position],
                f"units is {sizes[position]} in each of this item's {sizes[position]} rows, so "
                f"they count as {sizes[position] ** 2} readings. Was it copied down beside each "
                "replicate? Then remove the column, or give one row with the mean.",
            )

    def _spread_without_units(self) -> None:
        columns = self.table.columns
        if "sd" not in columns or "units" in columns or len(columns.get("value", ())) != 1:
            return
        has_count = any(titles.is_count(column.title) for column in self.table.ignored)
        sd = self._numbers(self.table["sd"])
        if not has_count and sd is not None and (sd > 0).any() and self._group_sizes.max() == 1:
            self.table.warn(
                first(sd > 0),
                "the row has an sd but no units, so its value counts as one reading. "
                "If it is a mean, add a column `units` with the number of readings in it.",
            )

    def _more_ratings(self) -> None:
        used = [each.title for each in self.table.columns.get("counts", ())]
        stems = set(map(titles.series, used))
        meant = {*map(column_name, [*used, *self.keys.names("ignore")])}
        for title in self.table.header if len(stems) == 1 and None not in stems else ():
            if titles.series(title) in stems and column_name(title) not in meant:
                self.table.warn(
                    0,
                    f"the column {as_text(title)!r} is ignored, but looks like the count of a "
                    f"further rating. If so, add it to `columns.counts`. {_IF_MEANT}",
                )
                return

    def _failures_that_disagree(self, column: Column) -> bool:
        if column_name(column.title) != "failures" or "trials" not in self.table.columns:
            return False
        row, value, units, _ = self.present
        taken = np.bincount(row, units * (value == 0), len(self.table))
        given = self._numbers(column)
        if given is not None and (differs := np.abs(given - taken) > 0).any():
            position = first(differs)
            self.table.warn(
                position,
                f"failures is {given[position]:g}, but the trials less the successes are "
                f"{taken[position]:g}, and are used. If the other trials gave no reading, add "
                f"columns: {{successes: successes, failures: {column.title}}}. {_IF_MEANT}",
            )
        return True

    def _more_replicates(self, column: Column) -> bool:
        used = [each.title for each in self.table.columns.get("value", ())]
        if not (used and titles.is_replicate_of(column.title, used)):
            return False
        numbers = self._numbers(column)
        if numbers is None or not _on_one_scale(numbers[~np.isnan(numbers)], self.present.value):
            return False
        position = first(~np.isnan(numbers))
        if not column.title:
            self.table.warn(
                position,
                "a column without a title is ignored, but looks like further replicates. If so, "
                "give it a title and list it under `columns.value`. If not, remove it.",
            )
        else:
            header = (as_text(title).strip() for title in self.table.header)
            kin = (title for title in header if title and titles.is_replicate_of(title, used))
            meant = {*map(column_name, [*used, *self.keys.names("ignore")])}
            listed = [*used, *(title for title in kin if column_name(title) not in meant)]
            self.table.warn(
                position,
                f"the column {column.title!r} is ignored, but looks like further replicates. If "
                f"so, list them, as in columns: {{value: {listed}}}. {_IF_MEANT}",
            )
        return True

    def _count_of_replicates(self, column: Column) -> bool:
        columns = self.table.columns
        is_one_each = "units" not in columns and len(columns.get("value", ())) == 1
        if not (is_one_each and titles.is_count(column.title)):
            return False
        counts = self._numbers(column)
        if counts is None or (counts < 0).any() or not (counts > 1).any():
            return False
        if (counts % 1 > 0).any() and not resembles(column.title, ["units"]):
            return False
        # It may say how many readings the table itself has, or number them.
        held = np.bincount(self.entries.row, minlength=len(self.table))
        for groups in (self._groups, self.items):
            total = np.bincount(groups, held)[groups]
            place = pd.Series(groups).groupby(groups).cumcount().to_numpy()
            if any((counts == same).all() for same in (held, total, place, place + 1)):
                return False
        if len(counts) > 5 and counts[0] <= 1 and (np.diff(counts) == 1).all():
            return False
        self.table.warn(
            first(counts > 1),
            f"the column {column.title!r} is ignored, so each value counts as one reading. If it "
            f"is the number of readings in a mean, use it as 'units', with "
            f"columns: {{units: {column.title!r}}}. {_IF_MEANT}",
        )
        return True

    def _stages(self, column: Column) -> bool:
        if not self.staged or "stage" in self.table.columns or not titles.is_stage(column.title):
            return False
        if self._numbers(column) is None:
            return False
        _, codes = column.texts()
        if codes.any():
            self.table.warn(
                first(codes > 0),
                f"the column {column.title!r} is ignored, so the whole file is one stage. If it "
                f"numbers the stages, add columns: {{stage: {column.title!r}}}. {_IF_MEANT}",
            )
        return bool(codes.any())

    def _mixed_conditions(self, column: Column) -> bool:
        """Items measured under each of a few conditions, such as two models, are pooled."""
        title = column.title
        is_named = titles.suggests(title, "condition")
        if not is_named and (titles.suggests(title, "repetition") or titles.is_stage(title)):
            return False
        levels, codes = column.texts()
        if not 1 < len(levels) <= self._group_sizes.max():
            return False
        pairs = pd.factorize(self._groups * len(levels) + codes)[0]
        rows_alike = np.bincount(pairs)[pairs]
        if is_named:
            is_mixed = bool(np.mean(rows_alike < self._group_sizes) > 0.5)
        else:
            # A column that follows from the reading, such as a verdict, is not crossed evenly.
            is_crossed = np.mean(rows_alike * len(levels) == self._group_sizes) > 0.9
            is_mixed = bool(is_crossed) and self._levels_differ(codes)
        if is_mixed:
            self.table.warn(
                first(codes > 0),
                f"an item's readings are pooled over {title} {show_some(levels, 3)}. To keep one, "
                f"add where: {{{title}: {show(levels[0])}}}. To keep them apart, name {title!r} "
                "too under `columns.item`. To pool them, list it under `columns.ignore`.",
            )
        return is_mixed

    def _levels_differ(self, codes: Integers) -> bool:
        """Whether, within items, a level's readings stand out by far more than chance."""
        row, value, units, _ = self.present
        groups, level = self._groups[row], codes[row]
        means = np.bincount(groups, units * value)[groups] / np.bincount(groups, units)[groups]
        for code in range(codes.max() + 1):
            own = level == code
            weights = np.bincount(groups[own], units[own])
            sums = np.bincount(groups[own], (units * (value - means))[own])
            shifts = sums[weights > 0] / weights[weights > 0]
            if shifts.size >= 10:
                least = max(8 * shifts.std() / np.sqrt(shifts.size), 0.15 * value.std())
                if abs(shifts.mean()) > least:
                    return True
        return False


def _on_one_scale(other: Floats, values: Floats) -> bool:
    if not other.size or np.array_equal(other, values):
        return False
    if min(other.size, values.size) < 10:  # too few to tell, so the title decides
        return True
    (low, high), (other_low, other_high) = (np.quantile(x, [0.05, 0.95]) for x in (values, other))
    return bool(other_low <= high and low <= other_high)
