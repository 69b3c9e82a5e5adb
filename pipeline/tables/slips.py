"""Signs that a table of readings means something other than it says.

Each could be innocent, but would change verdicts if not. So each is refused, with the line for
the plan that settles it either way.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from pipeline.tables import titles
from pipeline.tables.cells import Flags, Floats, Integers, first, grouped
from pipeline.tables.header import column_name
from pipeline.tables.notation import rough_numbers
from pipeline.tables.shapes import Entries
from pipeline.tables.table import Table

_FEWEST_IN_A_COPY = 5  # distinct readings


def with_units_of_next(table: Table) -> Table:
    """`ignore: [units]`, given for another table, must leave a filled-in `next` its units."""
    ignored, start = table.keys.names("ignore"), [t for t in table.header[:3] if t != "arm"][:2]
    others = tuple(title for title in ignored if column_name(title) != "units")
    if start != ["item", "units"] or others == ignored or len(table.titles("value")) != 1:
        return table
    rows = grouped(*(table[role].codes for role in ("item", "arm") if role in table))
    units = rough_numbers(table, table.header.index("units"))
    if (np.bincount(rows) > 1).any() or not (units > 1).any():
        return table
    table.warn(0, "units is used in spite of `ignore`, since this is the output of `next`.")
    columns = (*(dict(table.keys.columns) | {"ignore": others}).items(),)
    return replace(table, layout=replace(table.layout, keys=replace(table.keys, columns=columns)))


class Review:
    """One table of readings. `items` numbers each row's item, and each of its arms apart."""

    def __init__(self, table: Table, entries: Entries, items: Integers, batches: Integers) -> None:
        self.table, self.keys, self.entries, self.items = table, table.keys, entries, items
        self.present = entries.only(~np.isnan(entries.value))
        stages = table["stage"].texts()[1] if "stage" in table else np.zeros_like(items)
        self.groups = grouped(items, stages)  # an item in one stage
        self._batches, self._values = batches, table.titles("value")
        self._one_a_row = len(self._values) == 1 and "units" not in table
        self._one_a_row &= entries.row.size == len(table)

    def refuse_slips(self) -> None:
        if not self.present.row.size or self.table.is_journal or self.table.stacked:
            return
        self._units_copied_down()
        self._log_pasted_twice()
        checks = self._replicates, self._units, self._failures, self._stages, self._rating
        for at, check in product(self.table.ignored(), checks):
            check(at, self.table.header[at])
        self._spread_without_units()

    def _refuse_unused(self, at: list[int], rows: Flags, effect: str, **roles: object) -> None:
        """`rows` show that the columns hold what `roles` would make use of."""
        if rows.any():
            unused = list(map(self.table.title, at))
            choices = {"use it": self.keys.line("columns", roles)}
            choices["it holds something else"] = self.keys.line_ignoring(*unused)
            message = f"the column {unused[0]!r} is not used, {effect}. Say which is meant:"
            raise self.table.error(first(rows), message, choices)

    def _units_copied_down(self) -> None:
        row, _, units, squares = self.entries
        if not self._values or not (units > 1).any() or "repeated_units" in self.keys.accept:
            return
        for groups in (self.groups, grouped(self.groups, self._batches)):
            sizes = np.bincount(groups)[groups][row]
            shared = (sizes > 1) & (units > 1) & ~(squares > 0)  # An sd shows a real mean.
            copied = shared & ~np.isin(groups[row], groups[row][units != sizes])
            # Among real means, a few will have as many units as their item has rows.
            if 2 * copied.sum() > shared.sum():
                size = sizes[first(copied)]
                choices = {"each row is one reading": self.table.line_without("units")}
                choices["each row is a mean"] = self.keys.line("accept", ["repeated_units"])
                raise self.table.error(
                    row[first(copied)],
                    f"units is {size} in each of this item's {size} rows, so they would count as "
                    f"{size**2} readings. Was it copied down beside each replicate? Say which:",
                    choices,
                )

    def _log_pasted_twice(self) -> None:
        """Coarse readings can repeat by nature, so only those that mostly differ are judged."""
        table, (row, value, _, _) = self.table, self.entries
        if "repeated_rows" in self.keys.accept:
            return
        again = np.flatnonzero((self.groups[row] == self.groups[row[0]]) & (value == value[0]))
        for count in again[(row[again] > row[0]) & (2 * row[again] <= len(table))][:10]:
            size, columns = row[count], (table.load(at).codes for at in range(len(table.header)))
            is_fine = np.unique(value[:count]).size >= max(_FEWEST_IN_A_COPY, count / 2)
            if is_fine and all((codes[:size] == codes[size : 2 * size]).all() for codes in columns):
                raise table.error(
                    size,
                    f"the first {size:,} rows begin again here, so they would count twice. If one "
                    "log was exported twice, keep only the later export. Otherwise, say so:",
                    {"they were measured again": self.keys.line("accept", ["repeated_rows"])},
                )

    def _spread_without_units(self) -> None:
        table = self.table
        if "sd" in table and self._one_a_row and self.groups.max() + 1 == len(table):
            table.refuse(
                table["sd"],
                rough_numbers(table, "sd") > 0,
                "has no units beside it, so the value would count as one reading. If it is a mean, "
                "add a column `units` with the number of readings in it. Otherwise, say so:",
                {"it is one reading": table.line_without("sd")},
            )

    def _replicates(self, at: int, title: str) -> None:
        table, values = self.table, self._values
        if not (values and titles.is_replicate_of(title, values)):
            return
        # A column without a title matters after the values, as under a merged cell.
        if not (title or (any(table.header) and at > min(table.positions["value"]))):
            return
        filled = ~np.isnan(numbers := rough_numbers(table, at))
        if _on_one_scale(numbers[filled], self.present.value):
            later = [i for i in table.ignored() if i >= at and (table.header[i] or not title)]
            kin = [i for i in later if titles.is_replicate_of(table.header[i], values)]
            effect = "but looks like further replicates"
            self._refuse_unused(kin, filled, effect, value=[*values, *map(table.title, kin)])

    def _units(self, at: int, title: str) -> None:
        if not (self._one_a_row and titles.is_count(title)):
            return
        counts = rough_numbers(self.table, at)
        is_whole = not (counts % 1 > 0).any() or titles.resembles(title, ["units"])
        is_row_number = len(counts) > 5 and counts[0] <= 1 and (np.diff(counts) == 1).all()
        for groups in (self.groups, self.items):  # It may count the item's rows, or number them.
            place = pd.Series(groups).groupby(groups).cumcount().to_numpy()
            if any((counts == x).all() for x in (np.bincount(groups)[groups], place, place + 1)):
                return
        if is_whole and not is_row_number and not (counts < 0).any():
            effect = "so each value would count as one reading"
            self._refuse_unused([at], counts > 1, effect, units=title)

    def _failures(self, at: int, title: str) -> None:
        table, (row, value, units, _) = self.table, self.present
        if "trials" in table and column_name(title) == "failures":
            taken = np.bincount(row, units * (value == 0), len(table))
            differs = np.abs(rough_numbers(table, at) - taken) > 0
            effect = f"and is not the trials less the successes, {taken[first(differs)]:g}"
            roles = {"successes": table.titles("successes")[0], "failures": title, "trials": None}
            self._refuse_unused([at], differs, effect, **roles)

    def _stages(self, at: int, title: str) -> None:
        if "stage" not in self.table and self.table.layout.is_staged and titles.is_stage(title):
            stages = rough_numbers(self.table, at)
            effect = "so the whole file would be one stage"
            self._refuse_unused([at], stages > np.fmin.reduce(stages), effect, stage=title)

    def _rating(self, at: int, title: str) -> None:
        if {*map(titles.series, self.table.titles("counts"))} == {titles.series(title)} != {None}:
            counts = self.keys.settings["columns"]["counts"] | {"RATING": title}
            effect = "but looks like the count of a further rating"
            self._refuse_unused([at], rough_numbers(self.table, at) > 0, effect, counts=counts)


def _on_one_scale(other: Floats, values: Floats) -> bool:
    if not other.size or np.array_equal(other, values):
        return False
    if min(other.size, values.size) < 10:  # too few to tell, so the title decides
        return True
    (low, high), (other_low, other_high) = (np.quantile(x, [0.05, 0.95]) for x in (values, other))
    return bool(other_low <= high and low <= other_high)
