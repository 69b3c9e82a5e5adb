"""The plan of a real experiment: its items, its question, and the budget."""

import inspect
import os
import pkgutil
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.experiment.approach import Approach
from pipeline.experiment.call_settings import CallSettings
from pipeline.experiment.plan_file import read_plan
from pipeline.experiment.settings import Common
from pipeline.models.catalogue import Limits
from pipeline.models.grid.questions.keys import QUESTIONS, checked_arms
from pipeline.models.interface import Model
from pipeline.tables.keys import KEYS, TableKeys
from pipeline.tables.readers import read_items
from pipeline.tables.sources import Source

_TABLE = (str, os.PathLike, pd.DataFrame)
# Each approach, and the keys that choose it. The last is the default.
_APPROACHES = {
    "arms:ArmsApproach": ("arms",),
    "threshold:ThresholdApproach": ("kind", "scale", *QUESTIONS),
    "two_group:TwoGroupApproach": ("prior",),
}


class Plan:
    """What `plan.yaml` holds. Every table may be a file's path or a DataFrame.

    It asks about the items' means, with `kind`, or tells two groups apart, with `prior`.

    Args:
        items: the items' names, or a table with `item` and whatever varies: prior fields,
            `max_units`, or the price of a reading that `columns.cost` names. Without it, the
            items are those that the readings name.
        kind: "binary", "count", "continuous", or "rating" with a `scale` such as (1, 5).
        above, below, between, outside: ask which means are there. A pilot with labels needs none.
        top, bottom: or ask for this many items with the highest means, or the lowest.
        bh: or ask for Benjamini-Hochberg's list at this level, where a mean is a p-value.
        arms: two names. The question is then about the first arm's mean less the second's.
        prior: `p`, `mu0`, `mu1`, `var0` and `var1`, wherever `items` does not give them.
        noise_var: the variance of one unit's reading. For two groups it is 1 by default.
        budget: total units, or with `columns.cost` their price. `size` and `decide` need neither
            this nor `stages`.
        loss: spend only what brings the expected loss down to this. `budget` is then the most.
        max_units: the most for one item, over all stages.
        fdr: measure for the longest list within this false discovery rate, and give that list.
        pilot: `readings` of replicates, and their `labels`, which two groups need.
        columns, where, missing, values, header, records, encoding: how to read the tables.
        accept: signs of a mistake in the tables that you have checked, and that are harmless.
        seed, concurrency, retries, timeout, units_per_call: how `conduct` calls its function: the
            root of each `rng`, the calls at once, the further tries of one that fails, the seconds
            that one may take, and the most units to ask of one.

    Raises:
        ValueError: naming the field, or the file and row, that is wrong.
    """

    def __init__(
        self,
        *,
        items: Source | Sequence[str] | None = None,
        kind: str | None = None,
        scale: Sequence[int] | None = None,
        above: float | None = None,
        below: float | None = None,
        between: Sequence[float] | None = None,
        outside: Sequence[float] | None = None,
        top: int | None = None,
        bottom: int | None = None,
        bh: float | None = None,
        arms: Sequence[str] | None = None,
        prior: Mapping[str, float] | None = None,
        noise_var: float | None = None,
        miss_cost: float = 1.0,
        budget: float | None = None,
        loss: float | None = None,
        stages: int | None = None,
        whole_units: bool = True,
        max_units: float | None = None,
        fdr: float | None = None,
        pilot: Mapping[str, Source] | Source | None = None,
        columns: Mapping[str, Any] | None = None,
        where: Mapping[str, Any] | None = None,
        missing: Any = None,
        values: Mapping[Any, float] | None = None,
        header: bool = True,
        records: str | None = None,
        encoding: str | None = None,
        accept: str | Sequence[str] | None = None,
        seed: int | None = None,
        concurrency: int | None = None,
        retries: int | None = None,
        timeout: float | None = None,
        units_per_call: int | None = None,
    ) -> None:
        given = dict(locals())
        self.budget = fields.optional(fields.number, "budget", budget, 0)
        self.stages = fields.optional(fields.whole, "stages", stages, 1, fields.MOST_STAGES)
        self.keys = TableKeys.checked(**{key: given[key] for key in KEYS})
        self.calling = CallSettings().but(**{key: given[key] for key in vars(CallSettings())})
        whole = fields.flag("whole_units", whole_units)
        cap = fields.optional(fields.number, "max_units", max_units, 1 if whole else 1e-9)
        limits = Limits(whole, cap, fields.optional(fields.fraction, "fdr", fdr))
        target = fields.optional(fields.positive, "loss", loss)
        cost, files = fields.positive("miss_cost", miss_cost), _pilot_files(pilot)
        if self.keys.names("arm") and arms is None:
            raise InputError(
                "columns.arm needs `arms`, the two names to compare, as in arms: [new, old]; to "
                "use the rows of one alone, give `where` instead"
            )
        if self.keys.names("cost") and not isinstance(items, _TABLE):
            raise InputError("columns.cost names a column of the items; give `items` as a table")
        table = pd.DataFrame() if items is None else _read_items(items, self.keys, given)
        if len(table) > fields.MOST_TESTS:
            raise InputError(f"items has {len(table):,} rows; the limit is {fields.MOST_TESTS:,}")
        self.items: list[str] | None = None if items is None else table["item"].tolist()
        self.common = Common(
            table, cost, limits, self.keys, files, target, checked_arms("arms", arms)
        )
        asked = (a for a, keys in _APPROACHES.items() if any(given[k] is not None for k in keys))
        approach = pkgutil.resolve_name(f"pipeline.experiment.{next(asked, [*_APPROACHES][-1])}")
        self._approach_to: Callable[[Common], Approach] = partial(approach, given)
        self._asked: Approach = self._approach_to(self.common)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Read a plan from YAML. The files that it names are looked for beside it."""
        given = read_plan(path, inspect.signature(cls).parameters)
        try:
            return cls(**given)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @property
    def question(self) -> dict[str, Any]:
        """What is asked, apart from of which items and at what cost."""
        return dict(self._asked.keys)

    def question_about(self, items: Collection[str]) -> dict[str, Any]:
        """The `question` if the plan had only these items. Each may have a prior of its own."""
        table = self.common.items
        table = table[table["item"].isin(items)].reset_index(drop=True)
        return dict(self._approach_to(replace(self.common, items=table)).keys)

    @cached_property
    def approach(self) -> Approach:
        """Asking for it may read the pilot."""
        return self._asked.suited_to_pilot()

    @cached_property
    def problem(self) -> Model:
        """The model before any reading."""
        return self.approach.model(len(self.items or [""]))


def _pilot_files(pilot: Any) -> tuple[Source, Source | None] | None:
    if pilot is None:
        return None
    node = {"readings": pilot} if isinstance(pilot, _TABLE) else pilot
    readings, labels = fields.section("pilot", node, ("readings", "labels")).values()
    if not isinstance(readings, _TABLE):
        raise InputError("pilot.readings must name a file")
    if labels is not None and not isinstance(labels, _TABLE):
        raise InputError("pilot.labels must name a file")
    return readings, labels


def _read_items(items: Any, keys: TableKeys, plan_keys: Collection[str]) -> pd.DataFrame:
    if isinstance(items, _TABLE):
        return read_items(items, keys, plan_keys)
    if not isinstance(items, Sequence | pd.Series | pd.Index | np.ndarray):
        raise InputError("items must name a table with a column `item`")
    # A list has no row of totals, so its last name is an item even if that is Total.
    return read_items(pd.DataFrame({"item": list(items)}), replace(keys, accept=("summary_row",)))
