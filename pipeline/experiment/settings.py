"""The part of a plan that every model has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pipeline.models.catalogue import Limits
from pipeline.numerics.checks import Flags, Floats
from pipeline.tables.keys import TableKeys
from pipeline.tables.pilots import read_pilot
from pipeline.tables.readings import Readings
from pipeline.tables.sources import Source

_NO_CAP = 1e9  # For the items without a `max_units`, where others have one.


@dataclass(frozen=True, eq=False)
class Common:
    """`items` has no columns if the readings are to name them."""

    items: pd.DataFrame
    miss_cost: float
    limits: Limits
    keys: TableKeys
    pilot_files: tuple[Source, Source | None] | None
    target_loss: float | None = None
    arms: tuple[str, ...] = ()

    @property
    def costs(self) -> Floats | None:
        """The price of one reading of each item, if the budget is in a currency."""
        return self.items["cost"].to_numpy(float) if "cost" in self.items else None

    @property
    def max_units(self) -> Floats | float | None:
        """Each item's own, and otherwise the plan's."""
        if "max_units" not in self.items or self.items["max_units"].isna().all():
            return self.limits.max_units
        own = self.items["max_units"].to_numpy(float)
        return np.where(np.isnan(own), self.limits.max_units or _NO_CAP, own)

    @cached_property
    def pilot(self) -> tuple[Readings | None, Flags | None]:
        """Its readings and its labels, read when they are first needed."""
        if self.pilot_files is None:
            return None, None
        listed = list(self.items.get("item", ()))
        return read_pilot(*self.pilot_files, self.keys, listed=listed, arms=self.arms)
